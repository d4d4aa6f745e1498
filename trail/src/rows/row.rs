//! One matching event, and the trait of whatever consumes such events.

use std::cell::OnceCell;
use std::ops::ControlFlow;

use kwitness_events::{Fields, Kind, Line, Timestamp};
use uuid::Uuid;

use crate::header::Header;

/// One event that matches the filter. It borrows from the source's buffer, so a sink copies what it
/// wants to keep. Its texts come from clients and are not escaped for any kind of output.
pub struct Row<'a> {
    json: &'a [u8],
    header: Header<'a>,
    /// The fields, if the scan has parsed them already.
    parsed: Option<&'a Fields<'a>>,
    parsed_on_demand: OnceCell<Box<Fields<'a>>>,
}

impl<'a> Row<'a> {
    pub(super) fn new(json: &'a [u8], header: Header<'a>, parsed: Option<&'a Fields<'a>>) -> Self {
        Self { json, header, parsed, parsed_on_demand: OnceCell::new() }
    }

    /// The process that emitted the event. Together with [`Self::seq`] it identifies the event.
    pub fn process(&self) -> Uuid {
        self.header.process
    }

    pub fn seq(&self) -> u64 {
        self.header.seq
    }

    /// The microseconds from the start of the process to the event.
    pub fn age_micros(&self) -> u64 {
        self.header.age_micros
    }

    /// When the event happened, or `None` if its `timestamp` is not a valid time.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.header.time()
    }

    /// Which event this is, or `None` if this release does not know its name.
    pub fn kind(&self) -> Option<Kind> {
        self.header.kind
    }

    /// The fields that are filtered on and displayed. Those that the event lacks are empty.
    pub fn fields(&self) -> &Fields<'a> {
        let parse = || Box::new(self.header.fields(self.json).unwrap_or_default());
        self.parsed.unwrap_or_else(|| self.parsed_on_demand.get_or_init(parse))
    }

    /// The whole event, with the struct of its kind. This is slower than [`Self::fields`], and it
    /// fails for an unknown kind or where an audit rule has omitted a required field.
    pub fn parse(&self) -> serde_json::Result<Line> {
        serde_json::from_slice(self.json)
    }

    /// The event's JSON, without a line break.
    pub fn json(&self) -> &'a [u8] {
        self.json
    }
}

/// Receives the rows of a [`Scan`](super::Scan). A closure that takes a [`Row`] is such a sink.
pub trait RowSink {
    /// Takes one row. After `Break`, the scan reads no further and gives no further row.
    fn row(&mut self, row: &Row) -> ControlFlow<()>;

    /// Whether the sink uses [`Row::fields`]. If so, the scan reports an event whose fields do not
    /// parse as unreadable. If not, it saves the parsing wherever the filter allows.
    fn needs_fields(&self) -> bool {
        true
    }

    /// Whether the sink needs the `prev` field in [`Row::json`]. An archive has to compute it from
    /// other events, and may leave it empty otherwise.
    fn needs_prev(&self) -> bool {
        true
    }

    /// Called when the source may take a while to give the next row.
    fn pause(&mut self) {}

    /// Asked for every event that is read, matching or not. It lets a deadline, or a user who has
    /// left, end a scan that is finding nothing.
    fn is_cancelled(&self) -> bool {
        false
    }
}

impl<F: FnMut(&Row) -> ControlFlow<()>> RowSink for F {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        self(row)
    }
}
