//! The queue between the sequencer and the emitters: checksummed frames in segments on a volume.
//! On a disk it is the journal, whose format `docs/journal.md` specifies.

mod disk;
mod frame;
mod gaps;
mod index;
mod ledger;
mod reader;
mod recovery;
#[cfg(test)]
mod tests;
mod volume;
mod writer;

pub(crate) use disk::Disk;
pub use disk::{is_journal, read_journal};
pub(crate) use frame::Frames;
pub(crate) use gaps::Gaps;
pub(crate) use index::{Gap, Index, Position};
pub(crate) use ledger::{Bookmark, Ledger};
pub(crate) use reader::{Next, Reader};
pub(crate) use recovery::recover;
pub(crate) use volume::{Memory, Volume};
pub(crate) use writer::Writer;
