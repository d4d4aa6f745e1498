//! The queue between the sequencer and the emitters. On disk it is the journal, whose format
//! `docs/journal.md` specifies.
//!
//! It is laid out like a Kafka partition. Events are grouped into checksummed frames, frames are
//! appended to segment files, and space is freed by deleting the oldest segment. A small file, the
//! ledger, lists the segments and each emitter's position. Without a journal, the same code runs on
//! files in memory.
//!
//! Invariants:
//! - There is one writer, and readers see a frame only after it has been synced.
//! - A file is never appended to again after a write or a sync to it has failed.
//! - The ledger may lag behind the segments. Recovery reads what it lacks from them.
//! - Damage costs only the frames that it touches, and a reader learns exactly which events it
//!   missed.

mod disk;
mod frame;
mod gaps;
mod index;
mod ledger;
mod page_file;
mod reader;
mod recovery;
mod storage;
mod tail;
#[cfg(test)]
mod tests;
mod write_ahead;
mod writer;

pub(crate) use disk::Disk;
pub use disk::{is_journal, read_journal, unfinished_events};
pub(crate) use frame::Frames;
pub(crate) use gaps::Gaps;
pub(crate) use index::{Gap, Index, Position};
pub(crate) use ledger::{Cursor, Ledger};
pub(crate) use reader::{Next, Reader};
pub(crate) use recovery::recover;
pub(crate) use storage::{Memory, Storage};
pub use tail::{JournalPart, JournalTail};
pub(crate) use write_ahead::WriteAhead;
pub(crate) use writer::Writer;
