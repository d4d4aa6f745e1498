//! The events that an emitter is given in one call.

use kwitness_events::{Head, Kind, Line};
use uuid::Uuid;

/// Events of one process, in the order of their `seq`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub(crate) process: Uuid,
    pub(crate) first_seq: u64,
    pub(crate) count: u64,
    pub(crate) lines: Vec<u8>,
    /// The size in the queue of these events, and of those that a filter has left out between them.
    pub(crate) queue_bytes: u64,
    /// Set if the emitter has an `events` filter or a `format` other than JSON.
    pub(crate) formatted: Option<Payloads>,
    /// A sample of later events, present only if the emitter asked for one. Sending them shows
    /// whether the destination refuses everything or only this batch. They are delivered again in
    /// their own batch.
    pub(crate) later: Option<Box<Batch>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Payloads {
    pub seqs: Vec<u64>,
    pub payloads: Vec<u8>,
    pub media_type: &'static str,
}

impl Batch {
    /// A batch of JSON lines whose `seq` need not be consecutive. `None` if there are none.
    pub(crate) fn of_lines(
        process: Uuid,
        seqs: Vec<u64>,
        lines: Vec<u8>,
        queue_bytes: u64,
    ) -> Option<Self> {
        let (first_seq, count) = (*seqs.first()?, seqs.len() as u64);
        let formatted =
            Some(Payloads { seqs, payloads: lines.clone(), media_type: "application/json" });
        Some(Self { process, first_seq, count, lines, queue_bytes, formatted, later: None })
    }

    /// The events in the emitter's format, each followed by a line break.
    pub fn lines(&self) -> &[u8] {
        self.formatted.as_ref().map_or(&self.lines, |formatted| &formatted.payloads)
    }

    /// The media type of one event in that format.
    pub fn media_type(&self) -> &'static str {
        self.formatted.as_ref().map_or("application/json", |formatted| formatted.media_type)
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut payloads = self
            .formatted
            .as_ref()
            .map(|formatted| formatted.seqs.iter().copied().zip(split(&formatted.payloads)));
        split(&self.lines).zip(self.first_seq..).map(move |(json, seq)| {
            let (seq, payload) = payloads.as_mut().and_then(Iterator::next).unwrap_or((seq, json));
            Record { seq, json, payload }
        })
    }

    /// The line with this `seq`, in a batch as the queue gives it.
    pub(crate) fn line_of(&self, seq: u64) -> Option<&[u8]> {
        split(&self.lines).nth(seq.checked_sub(self.first_seq)? as usize)
    }

    pub(crate) fn last_line(&self) -> Option<&[u8]> {
        self.lines.strip_suffix(b"\n")?.rsplit(|&byte| byte == b'\n').next()
    }

    pub(crate) fn end_seq(&self) -> u64 {
        self.first_seq + self.count
    }
}

fn split(lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', lines)
        .map(move |end| &lines[std::mem::replace(&mut start, end + 1)..end])
}

/// One event of a batch.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub seq: u64,
    /// The event as JSON, without a line break.
    pub json: &'a [u8],
    /// The event in the emitter's format.
    pub payload: &'a [u8],
}

impl<'a> Record<'a> {
    /// The few fields by which an event is counted and routed.
    pub fn head(&self) -> serde_json::Result<Head<'a>> {
        Head::parse(self.json)
    }

    /// Whether this is an `EventsDropped` or a `Checkpoint`. Reporting the loss of one of these
    /// would create another, without end.
    pub(crate) fn is_bookkeeping(&self) -> bool {
        let kinds = [Kind::EventsDropped.name(), Kind::Checkpoint.name()];
        self.head().is_ok_and(|head| kinds.contains(&head.event))
    }

    /// The whole event, typed. It fails where a rule has omitted a field that the type requires.
    pub fn parse(&self) -> serde_json::Result<Line> {
        serde_json::from_slice(self.json)
    }
}
