//! Reads batches from the queue, and reports the events that can no longer be read.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;

use kwitness_events::DropReason;
use parking_lot::Mutex;

use super::frame::{self, HEADER, Parsed};
use super::index::Segment;
use super::{Index, Position, Storage};
use crate::Batch;

const BATCH_BYTES: usize = 1 << 20;
/// One read also brings the frame that shows a batch to be full.
const READ_BYTES: usize = BATCH_BYTES + (48 << 10);

/// Reads the queue for one emitter.
pub(crate) struct Reader {
    storage: Arc<dyn Storage>,
    index: Arc<Mutex<Index>>,
    /// The segment last read, and the offset reached in it.
    last_read: Option<(Position, u64)>,
}

/// What comes next after a position.
pub(crate) enum Next {
    Batch(Batch, Position),
    /// The events before this position are lost, for this reason.
    Skip(Position, DropReason),
    End,
}

impl Reader {
    pub fn new(storage: Arc<dyn Storage>, index: Arc<Mutex<Index>>) -> Self {
        Self { storage, index, last_read: None }
    }

    pub fn next(&mut self, from: Position) -> io::Result<Next> {
        let (segment, end) = {
            let index = self.index.lock();
            (index.first_after(from), index.end())
        };
        let segment = match segment {
            Some(segment) if segment.start <= from => segment,
            Some(segment) => return Ok(Next::Skip(segment.start, DropReason::QueueFull)),
            None if from < end => return Ok(Next::Skip(end, DropReason::QueueFull)),
            None => return Ok(Next::End),
        };
        match self.read(segment, from) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let was_evicted =
                    self.index.lock().oldest().is_none_or(|oldest| oldest.start > segment.start);
                let reason =
                    if was_evicted { DropReason::QueueFull } else { DropReason::JournalDamaged };
                Ok(Next::Skip(segment.end(), reason))
            }
            outcome => outcome,
        }
    }

    fn read(&mut self, segment: Segment, from: Position) -> io::Result<Next> {
        let offset = self
            .last_read
            .filter(|(start, _)| *start == segment.start)
            .map_or(0, |(_, offset)| offset);
        let mut scan = Scan::new(&*self.storage, segment.name(), offset..segment.length);
        let mut batch: Option<Batch> = None;
        let mut resumes_at = segment.end_seq;
        // A failed sync can leave frames beyond the segment's end. They were written again to the
        // next segment, so they are ignored here.
        let reached = scan.each_frame(|frame, _| {
            let wanted = batch.as_ref().map_or(from.seq, Batch::end_seq);
            let is_full = batch
                .as_ref()
                .is_some_and(|batch| batch.lines.len() + frame.lines.len() > BATCH_BYTES);
            if frame.first_seq > wanted || frame.first_seq >= segment.end_seq || is_full {
                resumes_at = resumes_at.min(frame.first_seq);
                return false;
            }
            // An emitter that holds events back can have its position within a frame.
            let skipped = wanted - frame.first_seq;
            if skipped < frame.count {
                let mut ends = memchr::memchr_iter(b'\n', frame.lines);
                let start = skipped
                    .checked_sub(1)
                    .and_then(|last| ends.nth(last as usize))
                    .map_or(0, |end| end + 1);
                let empty = || Batch {
                    process: frame.process,
                    first_seq: wanted,
                    count: 0,
                    lines: Vec::with_capacity(
                        BATCH_BYTES.min(segment.length.saturating_sub(offset) as usize),
                    ),
                    queue_bytes: 0,
                    formatted: None,
                    later: None,
                };
                let batch = batch.get_or_insert_with(empty);
                batch.count += frame.count - skipped;
                batch.lines.extend_from_slice(&frame.lines[start..]);
                batch.queue_bytes += (HEADER + frame.lines.len() - start) as u64;
            }
            true
        })?;
        self.last_read = Some((segment.start, reached));
        Ok(match batch {
            Some(batch) => {
                let after = Position { seq: batch.end_seq(), ..from };
                Next::Batch(batch, after)
            }
            None => Next::Skip(Position { seq: resumes_at, ..from }, DropReason::JournalDamaged),
        })
    }
}

/// Iterates over the intact frames in a part of a file, and skips damaged bytes.
pub(super) struct Scan<'a> {
    read: ReadAt<'a>,
    range: std::ops::Range<u64>,
}

/// Reads up to a number of bytes from an offset.
type ReadAt<'a> = Box<dyn Fn(u64, usize) -> io::Result<Vec<u8>> + 'a>;

impl<'a> Scan<'a> {
    pub fn new(storage: &'a dyn Storage, name: String, range: std::ops::Range<u64>) -> Self {
        Self { read: Box::new(move |offset, length| storage.read(&name, offset, length)), range }
    }

    pub fn of_file(file: &'a File, range: std::ops::Range<u64>) -> Self {
        let read = move |offset, length| {
            let (mut file, mut bytes) = (file, Vec::with_capacity(length));
            file.seek(SeekFrom::Start(offset))?;
            file.take(length as u64).read_to_end(&mut bytes)?;
            Ok(bytes)
        };
        Self { read: Box::new(read), range }
    }

    /// Calls `take` with each frame and the file offset after it. Stops before the first frame for
    /// which `take` returns false, and returns the offset reached.
    pub fn each_frame(
        &mut self,
        mut take: impl FnMut(&frame::Frame, u64) -> bool,
    ) -> io::Result<u64> {
        let mut needed = 0;
        while !self.range.is_empty() {
            let left = (self.range.end - self.range.start) as usize;
            let asked = needed.max(READ_BYTES).min(left);
            let chunk = (self.read)(self.range.start, asked)?;
            if chunk.len() < asked {
                self.range.end = self.range.start + chunk.len() as u64;
            }
            let mut rest = chunk.as_slice();
            needed = 0;
            while !rest.is_empty() {
                let step = match frame::parse(rest) {
                    Parsed::Frame(frame)
                        if take(&frame, self.range.start + (HEADER + frame.lines.len()) as u64) =>
                    {
                        HEADER + frame.lines.len()
                    }
                    Parsed::Frame(_) => return Ok(self.range.start),
                    Parsed::Short(length) if self.range.start + length as u64 <= self.range.end => {
                        needed = length;
                        break;
                    }
                    Parsed::Short(_) | Parsed::Damaged => frame::skip_damage(rest),
                };
                rest = &rest[step..];
                self.range.start += step as u64;
            }
        }
        Ok(self.range.start)
    }
}
