use std::io;
use std::sync::Arc;

use kwitness_events::DropReason;
use parking_lot::Mutex;

use super::frame::{self, HEADER, Parsed};
use super::index::Segment;
use super::{Index, Position, Volume};
use crate::Batch;

const BATCH_BYTES: usize = 1 << 20;

/// One emitter's way through the queue.
pub(crate) struct Reader {
    volume: Arc<dyn Volume>,
    index: Arc<Mutex<Index>>,
    /// The segment last read, and the offset reached in it.
    place: Option<(Position, u64)>,
}

/// What comes next after a position.
pub(crate) enum Next {
    Batch(Batch, Position),
    /// Whatever lies before this position cannot be had.
    Skip(Position, DropReason),
    End,
}

impl Reader {
    pub fn new(volume: Arc<dyn Volume>, index: Arc<Mutex<Index>>) -> Self {
        Self { volume, index, place: None }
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
        let offset =
            self.place.filter(|(start, _)| *start == segment.start).map_or(0, |(_, offset)| offset);
        let mut scan = Scan::new(&*self.volume, segment.name(), offset..segment.length);
        let mut batch: Option<Batch> = None;
        let mut resumes_at = segment.end_seq;
        // Frames that a failed sync left beyond the segment's end are in the next one too.
        let reached = scan.each_frame(|frame, _| {
            let wanted = batch.as_ref().map_or(from.seq, Batch::end_seq);
            let is_full = batch
                .as_ref()
                .is_some_and(|batch| batch.lines.len() + frame.lines.len() > BATCH_BYTES);
            if frame.first_seq > wanted || frame.first_seq >= segment.end_seq || is_full {
                resumes_at = resumes_at.min(frame.first_seq);
                return false;
            }
            if frame.first_seq == wanted {
                let empty = || Batch {
                    process: frame.process,
                    first_seq: wanted,
                    count: 0,
                    lines: Vec::new(),
                    shape: None,
                    later: None,
                };
                let batch = batch.get_or_insert_with(empty);
                batch.count += frame.count;
                batch.lines.extend_from_slice(frame.lines);
            }
            true
        })?;
        self.place = Some((segment.start, reached));
        Ok(match batch {
            Some(batch) => {
                let after = Position { seq: batch.end_seq(), ..from };
                Next::Batch(batch, after)
            }
            None => Next::Skip(Position { seq: resumes_at, ..from }, DropReason::JournalDamaged),
        })
    }
}

/// Walks the sound frames in a part of a file, stepping over damage.
pub(super) struct Scan<'a> {
    volume: &'a dyn Volume,
    name: String,
    range: std::ops::Range<u64>,
}

impl<'a> Scan<'a> {
    pub fn new(volume: &'a dyn Volume, name: String, range: std::ops::Range<u64>) -> Self {
        Self { volume, name, range }
    }

    /// `take` gets each frame, and the offset after it. Stops before the first frame for which `take` says no, and returns the offset reached.
    pub fn each_frame(
        &mut self,
        mut take: impl FnMut(&frame::Frame, u64) -> bool,
    ) -> io::Result<u64> {
        let mut needed = 0;
        while !self.range.is_empty() {
            let left = (self.range.end - self.range.start) as usize;
            let asked = needed.max(BATCH_BYTES).min(left);
            let chunk = self.volume.read(&self.name, self.range.start, asked)?;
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
