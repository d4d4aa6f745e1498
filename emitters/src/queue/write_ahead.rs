//! The files in which strict delivery keeps the notes on events that are still being coalesced.
//! `docs/journal.md` specifies them.
//!
//! Notes form one stream, and a position counts its bytes. A file is filled with zeros when it is made,
//! and is renamed to be used again, so that a sync changes none of the file system's metadata.
//!
//! Invariants:
//! - Before an event is appended to the journal, a note of its place there is synced. So recovery
//!   knows exactly which events the journal has, and neither loses nor repeats one.
//! - Files go oldest first, and only once every window that began in them has its events in the journal.
//! - A block has the number of its file, so what an earlier use has left is never read.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use kwitness_events::Event;
use kwitness_events::unfinished::{Notes, Replay};
use parking_lot::Mutex;
use uuid::Uuid;

use super::storage::PAGE;
use super::{Position, Storage};

const MAGIC: [u8; 4] = [0, b'K', b'N', 1];
const HEADER: usize = 28;
const FILE_SIZE: usize = if cfg!(test) { 4 * PAGE } else { 1 << 20 };
/// A thread that carries traffic syncs by itself while a sync takes less than this, which saves
/// waking two threads. On a slower disk it has better things to do than to wait.
const QUICK: Duration = Duration::from_millis(1);
/// A file gets this name before it is removed, because only renaming is durable.
const DISCARDED: &str = "discarded";

pub(crate) struct WriteAhead {
    storage: Arc<dyn Storage>,
    pending: Mutex<Pending>,
    /// Held during I/O.
    files: Mutex<Files>,
    synced: AtomicU64,
    is_quick: AtomicBool,
}

#[derive(Default)]
struct Pending {
    bytes: Vec<u8>,
    end: u64,
    /// Where each window began whose events are not all in the journal.
    windows: HashMap<Uuid, u64>,
}

#[derive(Default)]
struct Files {
    /// The number of each, and a position before which all its notes lie.
    all: VecDeque<(u64, u64)>,
    next_number: u64,
    /// Whether the last file may be written to.
    is_open: bool,
    /// Where its last page starts, and what that page has so far.
    offset: usize,
    page: Vec<u8>,
    /// The notes after `synced`. They stay the same until a write of them succeeds.
    block: Vec<u8>,
}

impl WriteAhead {
    /// Also returns the events that a journal that ends at `end` lacks, and their notes.
    pub fn recover(
        storage: Arc<dyn Storage>,
        end: Position,
    ) -> io::Result<(Self, Vec<Event>, Notes)> {
        let mut found: Vec<_> = storage
            .list()?
            .into_iter()
            .filter_map(|(name, length)| Some((number_in(&name)?, length)))
            .collect();
        found.sort_unstable();
        let (mut replay, mut files, mut reached) = (Replay::default(), Files::default(), None);
        for (number, length) in found {
            let (name, bytes) =
                (name_of(number), storage.read(&name_of(number), 0, length as usize)?);
            if bytes.starts_with(&MAGIC[..3]) && !bytes.starts_with(&MAGIC) {
                return Err(io::Error::other(format!("{name} was written by a newer release")));
            }
            for (start, notes) in blocks(&bytes, number) {
                match reached {
                    // A block whose sync failed was written again.
                    Some(reached) if start < reached => continue,
                    Some(reached) if start > reached => {
                        tracing::error!(
                            "the journal's notes are damaged before {name}, so reads and writes before the crash may be missing or repeated"
                        );
                    }
                    _ => {}
                }
                replay
                    .read(notes)
                    .map_err(|cause| io::Error::other(format!("{name} cannot be read: {cause}")))?;
                reached = Some(start + notes.len() as u64);
            }
            files.all.push_back((number, reached.unwrap_or(0)));
            files.next_number = number + 1;
        }
        let ((events, notes), end) = (replay.finish((end.run, end.seq)), reached.unwrap_or(0));
        let pending = Pending {
            bytes: Vec::new(),
            end,
            windows: notes.ended.iter().map(|window| (*window, 0)).collect(),
        };
        let (pending, files) = (Mutex::new(pending), Mutex::new(files));
        Ok((
            Self { storage, pending, files, synced: end.into(), is_quick: true.into() },
            events,
            notes,
        ))
    }

    /// Returns the position after these notes.
    pub fn add(&self, notes: &Notes) -> u64 {
        let pending = &mut *self.pending.lock();
        pending.windows.extend(notes.begun.iter().map(|window| (*window, pending.end)));
        pending.bytes.extend_from_slice(&notes.bytes);
        pending.end += notes.bytes.len() as u64;
        pending.end
    }

    pub fn is_synced(&self, position: u64) -> bool {
        self.synced.load(Ordering::Acquire) >= position
    }

    /// Syncs up to `position` if that promises to be quick. Returns whether it is synced.
    pub fn try_sync(&self, position: u64) -> bool {
        if self.is_quick.load(Ordering::Relaxed)
            && let Some(mut files) = self.files.try_lock_for(QUICK)
            && !self.is_synced(position)
            && self.take_block(&mut files)
            && files.has_room()
        {
            // The sequencer will meet the error too, and report it.
            let _ = self.write_block(&mut files);
        }
        self.is_synced(position)
    }

    /// Syncs all that has been added. After an error the call can be repeated.
    pub fn sync(&self) -> io::Result<()> {
        let end = self.pending.lock().end;
        while !self.is_synced(end) {
            let mut files = self.files.lock();
            if self.take_block(&mut files) {
                if !files.has_room() {
                    self.roll(&mut files)?;
                }
                self.write_block(&mut files)?;
            }
        }
        Ok(())
    }

    /// The events of these windows are in the journal.
    pub fn release(&self, windows: impl Iterator<Item = Uuid>) {
        let mut pending = self.pending.lock();
        for window in windows {
            pending.windows.remove(&window);
        }
    }

    /// Removes the files that are not needed, apart from the newest `spare` of them.
    pub fn tidy(&self, spare: usize) {
        let mut files = self.files.lock();
        while self.unneeded(&files) > spare
            && self.storage.rename(&name_of(files.all[0].0), DISCARDED).is_ok()
        {
            let _ = self.storage.remove(DISCARDED);
            files.all.pop_front();
            files.is_open &= !files.all.is_empty();
        }
    }

    fn unneeded(&self, files: &Files) -> usize {
        let needed_from = self.pending.lock().windows.values().copied().min().unwrap_or(u64::MAX);
        files.all.iter().take_while(|(_, end)| *end <= needed_from).count()
    }

    /// Returns whether there is something to write.
    fn take_block(&self, files: &mut Files) -> bool {
        if files.block.is_empty() {
            std::mem::swap(&mut files.block, &mut self.pending.lock().bytes);
        }
        !files.block.is_empty()
    }

    fn roll(&self, files: &mut Files) -> io::Result<()> {
        let number = files.next_number;
        (files.is_open, files.next_number) = (false, number + 1);
        let oldest = files
            .all
            .front()
            .filter(|_| self.unneeded(files) > 0)
            .map(|(oldest, _)| name_of(*oldest));
        match oldest.map(|oldest| self.storage.rename(&oldest, &name_of(number))) {
            Some(Ok(())) => drop(files.all.pop_front()),
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            gone => {
                self.storage.replace(&name_of(number), &vec![0; FILE_SIZE])?;
                files.all.pop_front_if(|_| gone.is_some());
            }
        }
        files.all.push_back((number, self.synced.load(Ordering::Relaxed)));
        (files.is_open, files.offset, files.page) = (true, 0, Vec::new());
        Ok(())
    }

    fn write_block(&self, files: &mut Files) -> io::Result<()> {
        let Files { all, is_open, offset, page, block, .. } = files;
        let (number, end) = all.back_mut().ok_or(io::ErrorKind::NotFound)?;
        let start = self.synced.load(Ordering::Relaxed);
        *end = start + block.len() as u64;
        push_block(page, (*number, start), block);
        let (length, began) = (page.len(), Instant::now());
        page.resize(length.next_multiple_of(PAGE), 0);
        // After a failure, nothing is known about the file's contents.
        *is_open = false;
        self.storage.overwrite(&name_of(*number), *offset as u64, page)?;
        *is_open = true;
        self.is_quick.store(began.elapsed() < QUICK, Ordering::Relaxed);
        self.synced.store(*end, Ordering::Release);
        page.truncate(length);
        *offset += page.drain(..length - length % PAGE).len();
        block.clear();
        Ok(())
    }
}

impl Files {
    fn has_room(&self) -> bool {
        self.is_open && self.offset + self.page.len() + HEADER + self.block.len() <= FILE_SIZE
    }
}

fn name_of(number: u64) -> String {
    format!("notes-{number:020}.kwn")
}

fn number_in(name: &str) -> Option<u64> {
    name.strip_prefix("notes-")?.strip_suffix(".kwn")?.parse().ok()
}

fn push_block(out: &mut Vec<u8>, (file, start): (u64, u64), notes: &[u8]) {
    let at = out.len();
    for part in [
        &MAGIC[..],
        &file.to_be_bytes(),
        &[0; 4],
        &(notes.len() as u32).to_be_bytes(),
        &start.to_be_bytes(),
        notes,
    ] {
        out.extend_from_slice(part);
    }
    let checksum = crc32fast::hash(&out[at + 16..]);
    out[at + 12..at + 16].copy_from_slice(&checksum.to_be_bytes());
}

/// The position and the notes of each intact block.
fn blocks(mut bytes: &[u8], file: u64) -> impl Iterator<Item = (u64, &[u8])> {
    let mark = [&MAGIC[..], &file.to_be_bytes()].concat();
    std::iter::from_fn(move || {
        loop {
            bytes = &bytes[memchr::memmem::find(bytes, &mark)? + mark.len()..];
            let (checksum, checked) = bytes.split_first_chunk()?;
            let (length, rest) = checked.split_first_chunk()?;
            let (start, rest) = rest.split_first_chunk()?;
            if let Some((notes, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
                && crc32fast::hash(&checked[..12 + notes.len()]) == u32::from_be_bytes(*checksum)
            {
                bytes = rest;
                return Some((u64::from_be_bytes(*start), notes));
            }
        }
    })
}
