//! The fields by which an event is ordered and de-duplicated, read without parsing all of it.

use std::sync::LazyLock;

pub(crate) use kwitness_archive::is_clock_sample;
use kwitness_events::{Fields, Kind, Scope, Stamp, Timestamp};
use memchr::memmem::Finder;
use uuid::Uuid;

#[derive(Clone, Copy)]
pub(crate) struct Header<'a> {
    pub process: Uuid,
    pub seq: u64,
    pub age_micros: u64,
    /// Always in the form that kwitness writes, so that timestamps can be compared as bytes.
    pub timestamp: &'a [u8],
    pub name: &'a str,
    /// `None` for an event from a later release.
    pub kind: Option<Kind>,
    /// If another tool rewrote the line: `timestamp` and `firstTimestamp` as kwitness writes them.
    normalized_times: Option<[&'a str; 2]>,
}

impl<'a> Header<'a> {
    /// Calls `then` with the header of `line`. Returns `None` if the line is not an event.
    #[inline]
    pub fn with<T>(line: &[u8], then: impl FnOnce(&Header) -> Option<T>) -> Option<T> {
        match Stamp::of(line).filter(|stamp| is_unchanged(line, stamp)) {
            Some(Stamp { process, seq, age_micros, timestamp, event: name, .. }) => {
                let kind = Kind::from_name(name);
                then(&Header {
                    process,
                    seq,
                    age_micros,
                    timestamp,
                    name,
                    kind,
                    normalized_times: None,
                })
            }
            None => with_parsed_header(line, then),
        }
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.kind == Some(kind)
    }

    pub fn time(&self) -> Option<Timestamp> {
        str::from_utf8(self.timestamp).ok()?.parse().ok()
    }

    /// Parses all of `line`, which is the line that this header came from.
    #[inline]
    pub fn fields(&self, line: &'a [u8]) -> Option<Fields<'a>> {
        let mut fields = Fields::parse(line).ok()?;
        if let Some([time, first_time]) = self.normalized_times {
            (fields.timestamp, fields.first_timestamp) = (time.into(), first_time.into());
        }
        Some(fields)
    }
}

/// Whether the line is exactly one event as kwitness writes it. A line that a crash cut off lacks
/// its end, or has the start of the next event in it.
fn is_unchanged(line: &[u8], stamp: &Stamp) -> bool {
    static LINE_START: LazyLock<Finder> = LazyLock::new(|| Finder::new("{\"timestamp\":"));
    line.ends_with(b"\"}")
        && LINE_START.find(stamp.rest).is_none()
        && (stamp.timestamp[10], stamp.timestamp[26]) == (b'T', b'Z')
}

/// The slow path, for a line that a SIEM or another tool may have reformatted.
fn with_parsed_header<T>(line: &[u8], then: impl FnOnce(&Header) -> Option<T>) -> Option<T> {
    let fields =
        Fields::parse(line).ok().filter(|fields| fields.seq > 0 && !fields.event.is_empty())?;
    let normalized = |time: &str| Some(time.parse::<Timestamp>().ok()?.to_string());
    let timestamp = normalized(&fields.timestamp)?;
    let first_timestamp = normalized(&fields.first_timestamp).unwrap_or_default();
    then(&Header {
        process: fields.process_uuid.parse().ok()?,
        seq: fields.seq,
        age_micros: fields.process_age_micros,
        timestamp: timestamp.as_bytes(),
        name: &fields.event,
        kind: fields.kind(),
        normalized_times: Some([&timestamp, &first_timestamp]),
    })
}

/// Whether a scan needs this event even if it does not match, so that no source may skip it.
/// Process events show restarts, crashes and declared gaps, and `AdminChange` shows that a topic
/// was deleted.
pub(crate) fn is_context_event(kind: Option<Kind>, seq: u64) -> bool {
    kind.is_some_and(|kind| kind.scope() == Scope::Process || kind == Kind::AdminChange)
        || is_clock_sample(kind, seq)
}
