//! Reads a journal while a proxy writes to it, without changing it.
//!
//! The proxy deletes a segment as soon as its emitters are past it. The tail therefore opens each
//! segment when it first sees it, and can then read it to its end even after it has been deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::index::Segment;
use super::reader::Scan;

const MAX_OPEN_SEGMENTS: usize = 128;

/// A name and an inode. A segment whose first write failed is created again under the same name.
type SegmentFile = (String, u64);

pub struct JournalTail {
    folder: PathBuf,
    /// The segments that are being read, each with the offset after its last frame so far.
    open: BTreeMap<SegmentFile, (File, u64)>,
    /// The segments that have been read to their end and still exist.
    finished: BTreeSet<SegmentFile>,
    /// The process and the `seq` of the next event.
    next: Option<(Uuid, u64)>,
}

pub enum JournalPart<'a> {
    /// The JSON lines of one frame.
    Lines(&'a [u8]),
    /// Events that are damaged, or whose segment was deleted before the tail saw it.
    Missed { process: Uuid, first: u64, last: u64 },
}

impl JournalTail {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), open: BTreeMap::new(), finished: BTreeSet::new(), next: None }
    }

    /// Calls `each` with what has been added since the last call, in order, until it returns false.
    pub fn read(&mut self, mut each: impl FnMut(JournalPart) -> bool) -> io::Result<()> {
        let listed = self.list()?;
        self.finished.retain(|segment| listed.contains(segment));
        let is_new =
            |segment: &_| !self.finished.contains(segment) && !self.open.contains_key(segment);
        let mut unopened =
            listed.iter().filter(|segment| is_new(segment)).collect::<Vec<_>>().into_iter();
        loop {
            while self.open.len() < MAX_OPEN_SEGMENTS
                && let Some(segment) = unopened.next()
            {
                match File::open(self.folder.join(&segment.0)) {
                    Ok(file) => drop(self.open.insert(segment.clone(), (file, 0))),
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(error) => return Err(error),
                }
            }
            let Some(mut oldest) = self.open.first_entry() else { return Ok(()) };
            let (file, offset) = oldest.get_mut();
            let found = file.metadata()?;
            let mut goes_on = true;
            Scan::of_file(file, *offset..found.len()).each_frame(|frame, end| {
                let expected = match self.next {
                    Some((process, seq)) if process == frame.process => seq,
                    Some(_) => 1,
                    None => frame.first_seq,
                };
                let (process, last) = (frame.process, frame.first_seq.saturating_sub(1));
                goes_on = (last < expected
                    || each(JournalPart::Missed { process, first: expected, last }))
                    && each(JournalPart::Lines(frame.lines));
                let after = frame.first_seq.saturating_add(frame.count);
                (*offset, self.next) = (end, Some((process, expected.max(after))));
                goes_on
            })?;
            // Only the newest segment grows. A frame at its end that is cut off is tried again.
            let may_grow =
                found.nlink() > 0 && listed.last().is_none_or(|last| last == oldest.key());
            if may_grow || !goes_on {
                return Ok(());
            }
            self.finished.insert(oldest.remove_entry().0);
        }
    }

    fn list(&self) -> io::Result<BTreeSet<SegmentFile>> {
        let mut segments = BTreeSet::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let name = entry.file_name().into_string().ok();
            let name = name.filter(|name| Segment::start_in(name).is_some());
            segments.extend(name.map(|name| (name, entry.ino())));
        }
        Ok(segments)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::queue::Frames;

    fn frame(frames: &mut Frames) -> Vec<u8> {
        frames.push(|seq, out| writeln!(out, "{seq}").unwrap());
        let bytes = frames.finish().to_vec();
        frames.clear();
        bytes
    }

    #[test]
    fn reads_across_torn_frames_deleted_segments_and_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let path = |run: u64, seq: u64| folder.path().join(format!("{run:010}-{seq:020}.kwj"));
        let append = |path: PathBuf, bytes: &[u8]| {
            File::options().append(true).create(true).open(path).unwrap().write_all(bytes).unwrap();
        };
        let mut tail = JournalTail::new(folder.path());
        let mut read = || {
            let mut text = String::new();
            let note = |part: JournalPart| {
                text += &match part {
                    JournalPart::Lines(lines) => String::from_utf8_lossy(lines).replace('\n', " "),
                    JournalPart::Missed { first, last, .. } => format!("missed {first}-{last} "),
                };
                true
            };
            tail.read(note).unwrap();
            text
        };
        let mut frames = Frames::new(Uuid::from_u128(1), 1 << 14);
        let (first, second) = (frame(&mut frames), frame(&mut frames));
        append(path(1, 1), &[&first, &second[..41]].concat());
        assert_eq!((read(), read()), ("1 ".into(), "".into()));

        append(path(1, 1), &second[41..]);
        fs::remove_file(path(1, 1)).unwrap();
        append(path(1, 3), &frame(&mut frames));
        assert_eq!(read(), "2 3 ");

        frame(&mut frames);
        append(path(1, 5), &[&frame(&mut frames), &first[..20]].concat());
        append(path(2, 1), &frame(&mut Frames::new(Uuid::from_u128(2), 1 << 14)));
        assert_eq!((read(), read()), ("missed 4-4 5 1 ".into(), "".into()));
    }
}
