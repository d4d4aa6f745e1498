//! Events that are still being coalesced. It is for kwitness's own crates, and can change in any release.
//!
//! In strict delivery a session writes [`Notes`] on what it adds to such events, and the notes are
//! synced to disk before the traffic passes. After a crash, [`Replay`] builds the events from them.

mod notes;
mod replay;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::notes::{Entry, Notes};
pub use self::replay::Replay;
use crate::{Body, Coalesced, Offsets, Read, Timestamp, Topic, Write, WriteOutcome};

/// What the reads or writes of one event have in common, apart from their partition.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Flow {
    pub topic: Topic,
    /// `None` for a read.
    pub outcome: Option<WriteOutcome>,
    /// The share group of a read, or the transactional id of a write.
    pub on_behalf_of: Option<Arc<str>>,
    pub producer_id: Option<i64>,
}

/// The order of its fields is a part of the format of the notes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Moved {
    pub offsets: Offsets,
    pub partial: Offsets,
    pub acquired: Offsets,
    pub records: u64,
    pub bytes: u64,
}

impl Moved {
    #[inline]
    pub fn add(&mut self, later: &Self) {
        for range in later.offsets.ranges() {
            // The client has fetched again what was cut off before.
            self.partial.pop_within(*range);
            self.offsets.push(*range);
        }
        later.partial.ranges().iter().for_each(|range| self.partial.push(*range));
        later.acquired.ranges().iter().for_each(|range| self.acquired.push(*range));
        self.records = self.records.saturating_add(later.records);
        self.bytes = self.bytes.saturating_add(later.bytes);
    }
}

impl Flow {
    pub fn body(self, partition: i32, moved: Moved) -> Body {
        let Self { topic, outcome, on_behalf_of, producer_id } = self;
        let Moved { offsets, partial, acquired, records, bytes } = moved;
        match outcome {
            Some(outcome) => Body::Write(Write {
                topic,
                partition,
                offsets,
                records,
                bytes,
                transactional_id: on_behalf_of,
                producer_id,
                outcome,
            }),
            None => Body::Read(Read {
                topic,
                partition,
                offsets,
                partial_offsets: partial,
                records,
                bytes,
                group_id: on_behalf_of,
                acquired_offsets: acquired,
            }),
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub count: u64,
    first: Timestamp,
    pub last: Timestamp,
    pub correlation_id: i32,
}

impl Tally {
    /// The period covers every occurrence, also when the wall clock steps back.
    #[inline]
    pub fn add(&mut self, wall: Timestamp, correlation_id: i32) {
        (self.first, self.last) = match self.count {
            0 => (wall, wall),
            _ => (self.first.min(wall), self.last.max(wall)),
        };
        (self.count, self.correlation_id) = (self.count + 1, correlation_id);
    }

    pub fn coalesced(&self) -> Option<Coalesced> {
        (self.count > 1).then_some(Coalesced { count: self.count, first_timestamp: self.first })
    }
}
