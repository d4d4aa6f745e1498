use kwitness_events::{Head, Line};
use uuid::Uuid;

/// Consecutive events of one process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub(crate) process: Uuid,
    pub(crate) first_seq: u64,
    pub(crate) count: u64,
    pub(crate) lines: Vec<u8>,
}

impl Batch {
    /// The events as JSON, each followed by a line break.
    pub fn json_lines(&self) -> &[u8] {
        &self.lines
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.lines).zip(self.first_seq..).map(move |(end, seq)| {
            let json = &self.lines[start..end];
            start = end + 1;
            Record { seq, json }
        })
    }

    pub(crate) fn last_line(&self) -> Option<&[u8]> {
        self.lines.strip_suffix(b"\n")?.rsplit(|&byte| byte == b'\n').next()
    }

    pub(crate) fn end_seq(&self) -> u64 {
        self.first_seq + self.count
    }
}

/// One event of a batch.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub seq: u64,
    /// The event as JSON, without a line break.
    pub json: &'a [u8],
}

impl<'a> Record<'a> {
    /// The few fields by which an event is counted and routed.
    pub fn head(&self) -> serde_json::Result<Head<'a>> {
        serde_json::from_slice(self.json)
    }

    /// The whole event, typed. It fails where a rule has omitted a field that the type requires.
    pub fn parse(&self) -> serde_json::Result<Line> {
        serde_json::from_slice(self.json)
    }
}
