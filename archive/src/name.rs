//! The names of the Parquet files.

use std::fmt;

use kwitness_events::chain;
use uuid::Uuid;

use crate::Day;

/// `date=DAY/PROCESS-FIRST-LAST-HASH.parquet`. A file holds events of one process and one day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileName {
    pub day: Day,
    pub process: Uuid,
    /// The lowest and the highest `seq`. Events between them may be in other files.
    pub first_seq: u64,
    pub last_seq: u64,
    pub hash: u64,
}

/// The first eight bytes of the SHA-256 digest.
pub(crate) fn content_hash(bytes: &[u8]) -> u64 {
    chain::digest(bytes)[..8].iter().fold(0, |hash, byte| hash << 8 | u64::from(*byte))
}

impl FileName {
    /// `None` unless the path is spelled exactly as kwitness spells it.
    pub fn parse(path: &str) -> Option<Self> {
        let (day, file) = path.strip_prefix("date=")?.split_once('/')?;
        let (process, rest) = file.strip_suffix(".parquet")?.split_at_checked(36)?;
        let mut numbers = rest.split('-').skip(1);
        let name = Self {
            day: day.parse().ok()?,
            process: process.parse().ok()?,
            first_seq: numbers.next()?.parse().ok()?,
            last_seq: numbers.next()?.parse().ok()?,
            hash: u64::from_str_radix(numbers.next()?, 16).ok()?,
        };
        (name.to_string() == path).then_some(name)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.process == other.process
            && self.first_seq <= other.last_seq
            && other.first_seq <= self.last_seq
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { day, process, first_seq, last_seq, hash } = self;
        write!(f, "date={day}/{process}-{first_seq:012}-{last_seq:012}-{hash:016x}.parquet")
    }
}
