//! The interface between a source and whatever reads it.

use std::ops::RangeInclusive;
use std::path::Path;

use kwitness_archive::{Order, Snapshot};
use kwitness_events::Timestamp;
use uuid::Uuid;

/// Receives what the sources hold.
pub trait Sink {
    /// Called when the next file, journal or stream begins. `is_ordered` says that it holds events
    /// in the order in which they were emitted.
    fn begin(&mut self, name: &str, is_ordered: bool);

    /// Takes one line, without its line break. Returning false ends the current file or stream.
    fn line(&mut self, line: &[u8]) -> bool;

    /// A last line that has no line break, and so may have been cut off.
    fn last_line(&mut self, line: &[u8]) {
        self.line(line);
    }

    /// The source has left these events out because they cannot match the filter that was given to
    /// [`read_filtered`](super::Source::read_filtered). They exist, so they are not a gap.
    fn skipped(&mut self, _events: Skipped) {}

    /// The source is an archive that holds these files. Returns how the sink wants its lines.
    fn outline(&mut self, _archive: &Snapshot) -> Order {
        Order::default()
    }

    /// A source that knows its size has read `done` of `total` events.
    fn progress(&mut self, _done: u64, _total: u64) {}

    /// Whether the sink wants nothing more. No further file or source is opened once this is true.
    fn is_done(&self) -> bool {
        false
    }

    /// The topic has lost its oldest records, so events up to this time may be missing.
    fn expired_until(&mut self, _time: Timestamp) {}

    /// A part of the source cannot be read.
    fn damage(&mut self, what: String);

    /// A file in a folder was ignored because it holds no events.
    fn passed_over(&mut self, _path: &Path) {}

    /// What follows comes from this line of the file. A line can hold several events, or a part of one.
    fn at_line(&mut self, _number: u64) {}

    /// The source holds something that is not an event.
    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::OtherOutput | Notice::Unfinished(_) => {}
            Notice::NotAnEvent { text, .. } => drop(self.line(text)),
            Notice::NoEvents(what) | Notice::UnreadableFile(what) => self.damage(what),
        }
    }
}

/// What a source holds besides events.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// A line that is to be expected in a shared log: one of the proxy's diagnostics, or the output
    /// of another program.
    OtherOutput,
    /// A line that does not belong in a trail, or an event that cannot be read.
    NotAnEvent { text: &'a [u8], may_hold_event: bool },
    /// The source that has just ended is not empty, yet gave no event. The text names it, and says
    /// what it seems to be.
    NoEvents(String),
    /// A file in a folder gave no event, but may hold events in a form that cannot be read.
    UnreadableFile(String),
    /// A journal has notes on reads and writes that are no events yet.
    Unfinished(String),
}

/// Consecutive events of one process that a source holds but did not deliver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Skipped {
    pub process: Uuid,
    pub seqs: RangeInclusive<u64>,
}
