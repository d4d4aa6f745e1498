//! Appends frames to the queue's segments, and removes old segments.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::index::{Segment, Tip};
use super::{Frames, Index, Position, Storage};

/// The queue's only writer. It never holds the index's lock during I/O.
pub(crate) struct Writer {
    storage: Arc<dyn Storage>,
    index: Arc<Mutex<Index>>,
    segment_size: u64,
    open: Option<Segment>,
}

impl Writer {
    pub fn new(storage: Arc<dyn Storage>, index: Arc<Mutex<Index>>, segment_size: u64) -> Self {
        Self { storage, index, segment_size, open: None }
    }

    /// Readers see the frames once they are synced. After an error the call can be repeated.
    pub fn append(&mut self, frames: &mut Frames) -> io::Result<()> {
        let seqs = frames.seqs();
        let start = Position { run: self.index.lock().end().run, seq: seqs.start };
        let mut segment =
            self.open.take().unwrap_or(Segment { start, end_seq: seqs.start, length: 0 });
        let (name, bytes) = (segment.name(), frames.finish());
        let appended = match segment.length {
            0 => self.storage.create(&name),
            _ => Ok(()),
        };
        if let Err(error) = appended
            .and_then(|()| self.storage.append(&name, bytes))
            .and_then(|()| self.storage.sync(&name))
        {
            // After a failed sync the kernel may have dropped pages that it still shows, so this
            // file is never appended to again.
            let _ = match segment.length {
                0 => self.storage.remove(&name),
                length => self.storage.truncate(&name, length),
            };
            return Err(error);
        }
        let mut index = self.index.lock();
        if segment.length > 0 {
            index.segments.pop_back();
        }
        segment.length += bytes.len() as u64;
        segment.end_seq = seqs.end;
        index.segments.push_back(segment);
        index.advance(seqs.end, Tip::of(frames.last_lines()));
        self.open = Some(segment).filter(|segment| segment.length < self.segment_size);
        frames.clear();
        Ok(())
    }

    /// Gives up on frames that cannot be appended. Readers will find the gap.
    pub fn skip(&mut self, frames: &mut Frames) {
        self.open = None;
        self.index.lock().advance(frames.seqs().end, Tip::of(frames.last_lines()));
        frames.clear();
    }

    /// The oldest segment, unless it is still being appended to.
    pub fn removable(&self) -> Option<Segment> {
        let oldest = self.index.lock().oldest()?;
        self.open.is_none_or(|open| open.start != oldest.start).then_some(oldest)
    }

    /// `before_removal` runs when the index no longer has the segment, but the volume still does.
    pub fn remove_oldest(&mut self, before_removal: impl FnOnce()) {
        let Some(segment) = self.removable() else { return };
        self.index.lock().segments.pop_front();
        before_removal();
        if let Err(error) = self.storage.remove(&segment.name())
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!("cannot remove the journal segment {}: {error}", segment.name());
        }
    }
}
