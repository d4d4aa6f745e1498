//! The queue between the sequencer and the emitters: checksummed frames in segments on a volume.

mod frame;
mod index;
mod reader;
mod volume;
mod writer;

pub(crate) use frame::Frames;
pub(crate) use index::{Gap, Index, Position};
pub(crate) use reader::{Next, Reader};
pub(crate) use volume::{Memory, Volume};
pub(crate) use writer::Writer;
