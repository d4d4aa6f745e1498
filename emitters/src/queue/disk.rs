//! The queue's storage in a journal folder, and read-only access to a journal for `query` and
//! `verify`.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::index::Segment;
use super::page_file::PageFile;
use super::reader::Scan;
use super::{Ledger, Position, Storage, WriteAhead, ledger};

pub(crate) struct Disk {
    folder: PathBuf,
    /// The file last appended to.
    open: Mutex<Option<(String, File)>>,
    /// The file last overwritten.
    pages: Mutex<Option<PageFile>>,
    /// Keeps other processes out of the journal. The kernel releases the lock even after a crash.
    _lock: Option<File>,
}

impl Disk {
    pub fn open(folder: &Path) -> io::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = private().write(true).create(true).truncate(false).open(folder.join("lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { _lock: Some(lock), ..Self::unlocked(folder) }),
            Err(TryLockError::WouldBlock) => Err(io::Error::other("another process has it open")),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn unlocked(folder: &Path) -> Self {
        Self { folder: folder.into(), open: Mutex::default(), pages: Mutex::default(), _lock: None }
    }

    fn with_open<T>(
        &self,
        name: &str,
        action: impl FnOnce(&mut File) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut open = self.open.lock();
        match &mut *open {
            Some((same, file)) if same == name => action(file),
            other => action(
                &mut other
                    .insert((
                        name.into(),
                        File::options().append(true).open(self.folder.join(name))?,
                    ))
                    .1,
            ),
        }
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(&self.folder)?.sync_all()
    }
}

fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.mode(0o600);
    options
}

impl Storage for Disk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        // A running proxy may delete a file after it was listed.
        let describe = |entry: fs::DirEntry| {
            Some((entry.file_name().into_string().ok()?, entry.metadata().ok()?.len()))
        };
        fs::read_dir(&self.folder)?.filter_map(|entry| entry.map(describe).transpose()).collect()
    }

    fn create(&self, name: &str) -> io::Result<()> {
        *self.open.lock() = None;
        private().write(true).create(true).truncate(true).open(self.folder.join(name))?;
        self.sync_folder()
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let draft = self.folder.join(name).with_extension("new");
        let mut file = private().write(true).create(true).truncate(true).open(&draft)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        fs::rename(draft, self.folder.join(name))?;
        self.sync_folder()
    }

    fn append(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.with_open(name, |file| file.write_all(bytes))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.with_open(name, |file| file.sync_data())
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        // `NotFound` means that the events are lost. A missing folder may only be an unmounted
        // volume, so it gets another error and is retried.
        let gone = |error| {
            if self.folder.exists() { error } else { io::Error::other("its folder is gone") }
        };
        let (mut file, mut bytes) =
            (File::open(self.folder.join(name)).map_err(gone)?, Vec::with_capacity(length));
        file.seek(SeekFrom::Start(offset))?;
        file.take(length as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.with_open(name, |file| file.set_len(length))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // Close the file first, or its disk space would not be freed.
        self.open.lock().take_if(|(open, _)| open == name);
        fs::remove_file(self.folder.join(name))
    }

    fn rename(&self, name: &str, to: &str) -> io::Result<()> {
        self.pages.lock().take_if(|file| file.name == name);
        fs::rename(self.folder.join(name), self.folder.join(to))?;
        self.sync_folder()
    }

    fn overwrite(&self, name: &str, offset: u64, pages: &[u8]) -> io::Result<()> {
        match &mut *self.pages.lock() {
            Some(file) if file.name == name => file.write(offset, pages),
            other => other.insert(PageFile::open(&self.folder, name)?).write(offset, pages),
        }
    }
}

pub fn is_journal(folder: &Path) -> bool {
    let is_ours = |name: &str| name == ledger::NAME || Segment::start_in(name).is_some();
    fs::read_dir(folder).is_ok_and(|mut entries| {
        entries.any(|entry| entry.is_ok_and(|entry| is_ours(&entry.file_name().to_string_lossy())))
    })
}

/// How many events of strict delivery the journal has only as notes. A proxy may be running.
pub fn unfinished_events(folder: &Path) -> io::Result<usize> {
    let end = Position { run: u64::MAX, seq: u64::MAX };
    let (_, events, _) = WriteAhead::recover(Arc::new(Disk::unlocked(folder)), end)?;
    Ok(events.len())
}

/// Calls `each` with the JSON lines of every frame in the journal, in order, until it returns
/// false. This changes nothing, so a proxy may be running.
///
/// Returns the number of damaged bytes that were skipped. A last write that is torn or still in
/// progress does not count as damage.
pub fn read_journal(folder: &Path, mut each: impl FnMut(&[u8]) -> bool) -> io::Result<u64> {
    let disk = Disk::unlocked(folder);
    let synced = Ledger::load(&disk)?.map(|ledger| ledger.index.segments).unwrap_or_default();
    let (mut files, mut damaged, mut goes_on) = (disk.list()?, 0, true);
    files.sort();
    for (name, length) in files.into_iter().filter(|(name, _)| Segment::start_in(name).is_some()) {
        let (mut sound, mut reached) = (
            0,
            synced
                .iter()
                .find(|segment| segment.name() == name)
                .map_or(0, |segment| segment.length),
        );
        let scanned = Scan::new(&disk, name, 0..length).each_frame(|frame, end| {
            (sound, reached) =
                (sound + (super::frame::HEADER + frame.lines.len()) as u64, reached.max(end));
            goes_on = each(frame.lines);
            goes_on
        });
        match scanned {
            _ if !goes_on => break,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            Err(_) => {}
            Ok(_) => damaged += reached - sound,
        }
    }
    Ok(damaged)
}
