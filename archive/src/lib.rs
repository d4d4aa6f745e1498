//! The archive: a trail as Parquet files in a folder or on S3. `docs/archive-format.md` specifies it.
//!
//! The crate has layers, each of which uses only those before it:
//! - `rows` splits a JSON line into columns, and puts it together again byte for byte.
//! - `index` describes what each row group holds, so that a reader can skip it.
//! - `file` writes, reads and inspects one Parquet file.
//! - `store` lists, reads and creates files, in a folder or in a bucket.
//! - [`Snapshot`] is what an archive holds at one moment, and `read` selects events from it.
//! - [`Writer`] adds events, and [`compact`] merges files and removes old days.
//!
//! Invariants:
//! - A file never changes. Its name ends with a hash of its bytes.
//! - A file is deleted only after its events are in another file, or after retention has left a mark.
//! - The list of files decides what the archive holds. An index only saves reading them.

mod compaction;
mod file;
mod index;
mod indexing;
mod name;
mod parallel;
mod read;
mod retention;
mod rows;
mod seq_set;
mod snapshot;
mod store;
#[cfg(test)]
mod tests;
mod time;
mod writer;

pub use compaction::{Compaction, Step, compact};
pub use file::{Inspection, SealedLine, inspect};
pub use index::{FileEntry, GroupEntry, IndexHasher, Key, Run, is_clock_sample};
pub use name::FileName;
pub use parallel::{cores, in_order};
pub use read::{LineSink, Order, Selected, TextTest, Wanted};
pub use retention::RetentionMark;
pub use rows::{Column, LineTable, Table};
pub use seq_set::SeqSet;
pub use snapshot::{ArchiveFile, Snapshot};
pub use store::{Location, S3Settings, Store, is_archive};
pub use time::Day;
pub use writer::{Pushed, Writer};

/// The version of the format of the files, the index and the retention marks.
pub const FORMAT_VERSION: u32 = 1;
