//! A set of repeats that are counted until one moment, and then emitted together.

use std::hash::Hash;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
pub use kwitness_events::unfinished::Tally;

use crate::time::Now;

/// A window is emptied early at this size, so that clients cannot make it grow.
const MAX_BYTES: usize = 8 << 20;
/// Roughly, and without its names.
const ENTRY_BYTES: usize = 400;

pub struct Window<K, V> {
    pub due: Option<Instant>,
    /// In the order of their first occurrence.
    pub entries: IndexMap<K, (Tally, V), foldhash::fast::RandomState>,
    pub weight: Weight,
}

/// The bytes that a window's entries take.
#[derive(Default)]
pub struct Weight(usize);

impl Weight {
    pub fn add<const N: usize>(&mut self, names: [Option<&str>; N]) {
        self.0 += ENTRY_BYTES + names.into_iter().flatten().map(str::len).sum::<usize>();
    }

    pub fn is_too_much(&self) -> bool {
        self.0 >= MAX_BYTES
    }
}

impl<K, V> Default for Window<K, V> {
    fn default() -> Self {
        Self { due: None, entries: IndexMap::default(), weight: Weight::default() }
    }
}

impl<K: Hash + Eq, V> Window<K, V> {
    pub fn open(&mut self, now: Now, length: Duration) {
        self.due.get_or_insert_with(|| now.instant + length);
    }
}
