//! The index: what each file and each row group holds.
//!
//! A *segment* describes any number of files. Its catalog has an entry for each file and row group.
//! Its postings list, for each principal, topic, action and partition, the row groups that have it.
//! Every Parquet file contains a segment about itself, and the segments in `_index/` are merged
//! from those. All of it is computed from the rows, so `verify` can compute it again and compare.

mod describe;
mod entry;
mod segment;

pub(crate) use self::describe::Describer;
pub use self::describe::is_clock_sample;
pub(crate) use self::entry::Posting;
pub use self::entry::{FileEntry, GroupEntry, IndexHasher, Key, Run};
pub(crate) use self::segment::{Catalog, SegmentBuilder};
