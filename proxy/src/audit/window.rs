//! Gathers repeats of one thing until a moment that they all share.

use std::hash::Hash;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use kwitness_events::{Coalesced, Timestamp};

use crate::clock::Now;

/// A window with this many entries is emptied early, so that clients cannot make it grow.
const MAX_ENTRIES: usize = 16_384;

pub(super) struct Window<K, V> {
    pub due: Option<Instant>,
    /// In the order of their first occurrence.
    pub entries: IndexMap<K, (Tally, V), foldhash::fast::RandomState>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub count: u64,
    first: Timestamp,
    pub last: Timestamp,
    pub correlation_id: i32,
}

impl Tally {
    pub fn add(&mut self, wall: Timestamp, correlation_id: i32) {
        if self.count == 0 {
            self.first = wall;
        }
        (self.count, self.last, self.correlation_id) = (self.count + 1, wall, correlation_id);
    }

    pub fn coalesced(&self) -> Option<Coalesced> {
        (self.count > 1).then_some(Coalesced { count: self.count, first_timestamp: self.first })
    }
}

impl<K, V> Default for Window<K, V> {
    fn default() -> Self {
        Self { due: None, entries: IndexMap::default() }
    }
}

impl<K: Hash + Eq, V> Window<K, V> {
    pub fn open(&mut self, now: Now, length: Duration) {
        self.due.get_or_insert_with(|| now.instant + length);
    }

    pub fn is_due(&self, now: Now) -> bool {
        self.due.is_some_and(|due| due <= now.instant)
    }

    pub fn is_crowded(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES
    }
}
