//! The records of the index. postcard encodes them by position, so any change here is a new format.

use std::hash::{BuildHasher, RandomState};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// What one Parquet file holds. Times are in microseconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileEntry {
    pub runs: Vec<Run>,
    /// The `processAgeMicros` of the last event.
    pub last_age: u64,
    /// When the process started, going by the first event.
    pub start_by_first: i64,
    /// The same, going by the events that [`is_clock_sample`](crate::is_clock_sample) picks.
    pub start_by_samples: Option<i64>,
    /// Whether the event before the first was in the archive when the file was written.
    pub has_predecessor: bool,
    pub has_pseudonymous_principals: bool,
    pub has_pseudonymous_addresses: bool,
    /// The lines that bear on every answer: start-ups, shutdowns, declared gaps and deletions of
    /// topics. Their `prev` is blank.
    pub context: Vec<String>,
    pub groups: Vec<GroupEntry>,
}

/// Consecutive events, with the timestamps of the first and the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Run {
    pub first: u64,
    pub last: u64,
    pub first_time: i64,
    pub last_time: i64,
}

/// What one row group holds. Each pair is a minimum and a maximum.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct GroupEntry {
    /// Where its bytes start and end in the file.
    pub bytes: (u64, u64),
    pub rows: u32,
    pub seqs: (u64, u64),
    pub ages: (u64, u64),
    pub times: (i64, i64),
    /// The earliest first occurrence of any event.
    pub began: i64,
    /// Whether a row is stored verbatim. The postings may then be incomplete.
    pub has_verbatim: bool,
    /// The number of rows of each event.
    pub events: SmallVec<[(Box<str>, u32); 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    Action(String),
    Principal(String),
    Topic(String),
    /// The topic is empty if the events name none.
    Partition(String, Option<i64>),
}

/// One row group that has a key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Posting {
    /// Counts the row groups of the segment's files.
    pub group: u32,
    pub rows: u32,
    /// For a partition: ranges that include every offset that the rows touch.
    pub offsets: SmallVec<[(i64, i64); 2]>,
}

impl FileEntry {
    pub fn seqs(&self) -> impl Iterator<Item = (u64, u64)> {
        self.runs.iter().map(|run| (run.first, run.last))
    }

    pub fn rows(&self) -> u64 {
        self.groups.iter().map(|group| u64::from(group.rows)).sum()
    }
}

impl GroupEntry {
    /// Whether it is a row group of `Read` and `Write`. All other events have row groups of their own.
    pub fn holds_transfers(&self) -> bool {
        self.events.first().is_some_and(|(event, _)| matches!(&**event, "Read" | "Write"))
    }
}

/// Reduces what an index says of one file to a number: the sum of the hashes of its entry and its
/// postings. The hash key is random, so a forged index cannot be made to give the right sum.
#[derive(Default)]
pub struct IndexHasher(RandomState);

impl IndexHasher {
    pub(crate) fn of_entry(&self, entry: &FileEntry) -> u64 {
        self.0.hash_one(entry)
    }

    /// `group` counts the row groups of the one file.
    pub(crate) fn of_posting(&self, key: &Key, group: u32, posting: &Posting) -> u64 {
        self.0.hash_one((key, group, posting.rows, &posting.offsets))
    }
}
