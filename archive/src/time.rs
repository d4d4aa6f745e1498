//! Timestamps as events spell them, and the UTC days by which files are sorted into folders.

use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, date};
use kwitness_events::Timestamp;

const DAY_MICROS: i64 = 86_400_000_000;
const EPOCH: Date = date(1970, 1, 1);
/// The times that have a four-digit year. No other time is stored.
pub(crate) const TIMES: std::ops::Range<i64> = 0..2_932_896 * DAY_MICROS;

/// A day in UTC, counted from 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Day(i64);

impl Day {
    pub fn of(time: Timestamp) -> Self {
        Self(time.micros().clamp(TIMES.start, TIMES.end - 1) / DAY_MICROS)
    }

    pub fn start(self) -> Timestamp {
        Timestamp::from_micros(self.0 * DAY_MICROS)
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        EPOCH.saturating_add(jiff::SignedDuration::from_hours(self.0 * 24)).fmt(f)
    }
}

impl FromStr for Day {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, jiff::Error> {
        Ok(Self(text.parse::<Date>()?.duration_since(EPOCH).as_hours() / 24))
    }
}

/// Converts between microseconds and text. It remembers the last date, because nearly every time
/// has the same date as the one before.
pub(crate) struct TimeCodec {
    day: Day,
    date: [u8; 10],
}

impl Default for TimeCodec {
    fn default() -> Self {
        Self { day: Day(0), date: *b"1970-01-01" }
    }
}

impl TimeCodec {
    fn set_day(&mut self, day: Day) -> Option<()> {
        self.date = day.to_string().into_bytes().try_into().ok()?;
        self.day = day;
        Some(())
    }

    /// Accepts only the one spelling that [`Self::write`] gives.
    pub fn parse(&mut self, text: &[u8; 27]) -> Option<i64> {
        if text[..10] != self.date {
            self.set_day(str::from_utf8(&text[..10]).ok()?.parse().ok()?)?;
        }
        let number = |at: std::ops::Range<usize>, limit: i64| {
            let digit =
                |sum, byte: &u8| Some(sum * 10 + i64::from(char::from(*byte).to_digit(10)?));
            text[at].iter().try_fold(0, digit).filter(|number| *number < limit)
        };
        let seconds = (number(11..13, 24)? * 60 + number(14..16, 60)?) * 60 + number(17..19, 60)?;
        let micros = self.day.0 * DAY_MICROS + seconds * 1_000_000 + number(20..26, 1_000_000)?;
        let marks = [text[10], text[13], text[16], text[19], text[26]];
        (marks == *b"T::.Z" && text[..10] == self.date && TIMES.contains(&micros)).then_some(micros)
    }

    /// Appends the time in quotes. `micros` is within [`TIMES`].
    pub fn write(&mut self, micros: i64, out: &mut Vec<u8>) {
        let day = Day(micros / DAY_MICROS);
        if day != self.day {
            self.set_day(day);
        }
        let (seconds, fraction) =
            ((micros % DAY_MICROS / 1_000_000) as u32, (micros % 1_000_000) as u32);
        let mut text = *b"\"0000-00-00T00:00:00.000000Z\"";
        text[1..11].copy_from_slice(&self.date);
        for (at, pair) in [
            (12, seconds / 3600),
            (15, seconds / 60 % 60),
            (18, seconds % 60),
            (21, fraction / 10_000),
            (23, fraction / 100 % 100),
            (25, fraction % 100),
        ] {
            (text[at], text[at + 1]) = (b'0' + (pair / 10) as u8, b'0' + (pair % 10) as u8);
        }
        out.extend_from_slice(&text);
    }
}
