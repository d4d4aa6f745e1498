//! Answers who did what, from any source and with no database.

mod coverage;
mod filter;
mod output;
mod sorter;
mod summary;

use std::io::{self, Write};

use kwitness_events::{Fields, Stamp};
use uuid::Uuid;

use self::coverage::Coverage;
pub use self::filter::{Filter, Peer};
pub use self::output::Style;
use self::sorter::Sorter;
use self::summary::Summary;
use crate::source::Sink;

pub enum Answer {
    /// In the order of the trail, once everything has been read.
    Events,
    /// As they are read.
    EventsAsRead,
    Summary,
}

/// Give it every source, then call [`Self::finish`].
pub struct Query<W> {
    filter: filter::Prepared,
    coverage: Coverage,
    answer: Answer,
    sorter: Sorter,
    summary: Summary,
    style: Style,
    out: W,
    row: Vec<u8>,
    matches: u64,
    skipped: u64,
    warnings: Vec<String>,
    failure: Option<io::Error>,
}

/// Where an event stands in the trail.
#[derive(Clone, Copy)]
struct Place<'a> {
    process: Uuid,
    seq: u64,
    age_micros: u64,
    timestamp: &'a [u8],
    event: &'a str,
}

pub struct Outcome {
    pub matches: u64,
    /// What makes the answer less than complete.
    pub warnings: Vec<String>,
}

impl<W: Write> Query<W> {
    pub fn new(filter: Filter, answer: Answer, style: Style, out: W) -> Self {
        Self {
            coverage: Coverage::new(filter.since, filter.until),
            filter: filter.prepare(),
            answer,
            sorter: Sorter::default(),
            summary: Summary::default(),
            style,
            out,
            row: Vec::new(),
            matches: 0,
            skipped: 0,
            warnings: Vec::new(),
            failure: None,
        }
    }

    pub fn finish(mut self) -> io::Result<Outcome> {
        self.failure.map_or(Ok(()), Err)?;
        match self.answer {
            Answer::Summary => self.summary.write(self.style, &mut self.out)?,
            Answer::EventsAsRead if self.matches > 0 => {}
            Answer::Events | Answer::EventsAsRead => {
                self.out.write_all(self.style.header().as_bytes())?;
                let starts = self.coverage.starts();
                self.sorter.drain(
                    |process| starts.get(&process).copied().unwrap_or_default(),
                    |row| self.out.write_all(row),
                )?;
            }
        }
        self.out.flush()?;
        self.warnings.extend(
            (self.skipped > 0)
                .then(|| format!("skipped {} lines that are not events", self.skipped)),
        );
        self.warnings.extend(self.coverage.warnings());
        Ok(Outcome { matches: self.matches, warnings: self.warnings })
    }

    /// `None` when the line turns out to be no event.
    fn take(&mut self, line: &[u8], place: Place) -> Option<io::Result<()>> {
        let is_candidate = self.filter.may_match(line, place);
        let needs_fields = is_candidate
            && (self.filter.needs_fields()
                || self.style != Style::Json
                || matches!(self.answer, Answer::Summary));
        let fields = if needs_fields || Coverage::is_interested_in(place) {
            Some(Fields::parse(line).ok()?)
        } else {
            None
        };
        let is_new = self.coverage.see(place, fields.as_ref());
        if !is_new
            || !is_candidate
            || fields.as_ref().is_some_and(|fields| !self.filter.matches(fields))
        {
            return Some(Ok(()));
        }
        self.matches += 1;
        if let (Answer::Summary, Some(fields)) = (&self.answer, &fields) {
            self.summary.add(fields);
            return Some(Ok(()));
        }
        self.row.clear();
        self.style.write_row(line, fields.as_ref(), &mut self.row);
        Some(match self.answer {
            Answer::EventsAsRead => {
                let header = if self.matches == 1 { self.style.header() } else { String::new() };
                self.out
                    .write_all(&[header.as_bytes(), &self.row].concat())
                    .and_then(|()| self.out.flush())
            }
            _ => self.sorter.push(place.process, place.seq, place.age_micros, &self.row),
        })
    }

    /// For a line that a SIEM or a tool has written anew, or that holds the start of another.
    fn take_reformatted(&mut self, line: &[u8]) -> Option<io::Result<()>> {
        let fields =
            Fields::parse(line).ok().filter(|fields| fields.seq > 0 && !fields.event.is_empty())?;
        let timestamp = fields.timestamp.parse::<kwitness_events::Timestamp>().ok()?.to_string();
        let (process, seq, age_micros) =
            (fields.process_uuid.parse().ok()?, fields.seq, fields.process_age_micros);
        self.take(
            line,
            Place {
                process,
                seq,
                age_micros,
                timestamp: timestamp.as_bytes(),
                event: &fields.event,
            },
        )
    }
}

impl<W: Write> Sink for Query<W> {
    fn begin(&mut self, _: &str, _: bool) {}

    fn line(&mut self, line: &[u8]) -> bool {
        // A line that was cut and then run into has two starts, or lacks its end.
        let stamp = Stamp::of(line).filter(|stamp| self.filter.is_one_event(line, stamp.rest));
        let outcome = match stamp {
            Some(Stamp { process, seq, age_micros, timestamp, event, .. }) => {
                self.take(line, Place { process, seq, age_micros, timestamp, event })
            }
            None if line.trim_ascii().is_empty() => return true,
            None => self.take_reformatted(line),
        };
        match outcome {
            None => self.skipped += 1,
            Some(outcome) => self.failure = outcome.err().or(self.failure.take()),
        }
        self.failure.is_none()
    }

    fn expired_until(&mut self, time: kwitness_events::Timestamp) {
        self.coverage.expired_until(time);
    }

    fn damage(&mut self, what: String) {
        self.warnings.push(what);
    }

    fn passed_over(&mut self, path: &std::path::Path) {
        self.warnings.push(format!("{} holds no events and was passed over", path.display()));
    }
}
