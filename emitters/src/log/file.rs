//! Appends to a log file, and follows its path when the file is rotated, moved or deleted.
//!
//! An open file that has been deleted still takes writes, which nobody will ever read. So the
//! emitter compares the path with the open file before each write, and looks again afterwards.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context as _;

use super::permissions::{self, Mode};
use super::rotation::Rotation;
use crate::{Batch, Delivery, Emitter};

/// Longer than any event.
const LONGEST_LINE: u64 = 4 << 20;
/// How long the emitter keeps writing to a file that was moved away before it creates a new one.
/// logrotate moves the file and then creates the new one itself, and must not find it there
/// already.
const MOVE_GRACE: Duration = Duration::from_secs(1);

pub(super) struct LogFile {
    path: PathBuf,
    /// `None` when it is to be opened again.
    file: Option<File>,
    /// The file that was open before. A new one gets its group and mode.
    predecessor: Option<Metadata>,
    /// When the open file was first seen to have been moved away.
    moved_at: Option<Instant>,
    rotation: Option<Rotation>,
    mode: Option<Mode>,
    syncs: bool,
    /// The bytes of the current batch that have been written. A batch can span a rotation.
    written: usize,
}

impl LogFile {
    pub fn open(
        path: &Path,
        rotation: Option<Rotation>,
        mode: Option<Mode>,
        syncs: bool,
    ) -> anyhow::Result<Self> {
        let file =
            open(path, mode, None).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            file: Some(file),
            predecessor: None,
            moved_at: None,
            rotation,
            mode,
            syncs,
            written: 0,
        })
    }

    fn write(&mut self, lines: &[u8], delivery: &Delivery) -> io::Result<()> {
        while let Some(rest @ [_, ..]) = lines.get(self.written..) {
            self.follow_path()?;
            let file = match &mut self.file {
                Some(file) => file,
                closed => closed.insert(open(&self.path, self.mode, self.predecessor.as_ref())?),
            };
            let before = file.metadata()?;
            // A file that was moved away is no longer the emitter's to rotate.
            let rotation = self.rotation.as_ref().filter(|_| self.moved_at.is_none());
            let part = rotation.map_or(rest, |rotation| rotation.fitting(&before, rest));
            if let (Some(rotation), []) = (rotation, part) {
                file.sync_data()?;
                rotation.rotate(&self.path)?;
                self.close();
                continue;
            }
            // Pipes and devices cannot be synced.
            let syncs = self.syncs && before.is_file();
            if let Err(error) =
                file.write_all(part).and_then(|()| if syncs { file.sync_data() } else { Ok(()) })
            {
                // These lines will be retried, so remove any part of them that was written.
                let _ = file.set_len(before.len());
                return Err(error);
            }
            if file.metadata()?.nlink() == 0 && is_at(&self.path, &before) != Some(true) {
                return Err(io::Error::other("it was deleted while it was being written"));
            }
            self.written += part.len();
            delivery.progressed();
        }
        self.written = 0;
        Ok(())
    }

    /// Closes the file if the path no longer leads to it.
    fn follow_path(&mut self) -> io::Result<()> {
        let Some(open) = self.file.as_ref().map(File::metadata) else { return Ok(()) };
        // A network file system answers with an error for a file that another host has deleted.
        let open = open.inspect_err(|_| self.file = None)?;
        match is_at(&self.path, &open) {
            Some(true) => self.moved_at = None,
            _ if open.nlink() == 0 => {
                tracing::warn!(
                    "{} was deleted, so the emitter creates it again",
                    self.path.display()
                );
                self.close();
            }
            None if self.moved_at.get_or_insert_with(Instant::now).elapsed() < MOVE_GRACE => {}
            _ => self.close(),
        }
        Ok(())
    }

    fn close(&mut self) {
        let closed = self.file.take().and_then(|file| file.metadata().ok());
        self.predecessor = closed.filter(Metadata::is_file).or(self.predecessor.take());
        self.moved_at = None;
    }
}

impl Emitter for LogFile {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        self.write(batch.lines(), delivery)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn reopen(&mut self) {
        self.close();
    }
}

/// Whether `path` leads to this file. `None` if it leads nowhere.
fn is_at(path: &Path, file: &Metadata) -> Option<bool> {
    let found = fs::metadata(path).ok()?;
    Some((found.dev(), found.ino()) == (file.dev(), file.ino()))
}

fn open(path: &Path, mode: Option<Mode>, predecessor: Option<&Metadata>) -> io::Result<File> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let is_new = !path.exists();
    let mut file = File::options().create(true).append(true).mode(0o600).open(path)?;
    if file.metadata()?.is_file() {
        if let Some(predecessor) = predecessor.filter(|_| is_new) {
            permissions::inherit(&file, predecessor);
        }
        if let Some(Err(error)) = mode.map(|mode| mode.apply(&file)) {
            tracing::warn!("cannot set the mode of {}: {error}", path.display());
        }
        mend_last_line(path, &mut file)?;
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
    }
    Ok(file)
}

/// Repairs a file that a crash left with an incomplete last line, which the next event would
/// otherwise be appended to. With a journal, the incomplete event is delivered again.
fn mend_last_line(path: &Path, file: &mut File) -> io::Result<()> {
    let (length, Ok(readable)) = (file.metadata()?.len(), File::open(path)) else { return Ok(()) };
    let mut last = [b'\n'];
    readable.read_at(&mut last, length.saturating_sub(1))?;
    if last == [b'\n'] {
        return Ok(());
    }
    let mut tail = vec![0; length.min(LONGEST_LINE) as usize];
    let start = length - tail.len() as u64;
    readable.read_exact_at(&mut tail, start)?;
    match &tail[memchr::memrchr(b'\n', &tail).map_or(0, |at| at + 1)..] {
        torn @ [b'{' | 0, ..] if serde_json::from_slice::<serde::de::IgnoredAny>(torn).is_err() => {
            tracing::warn!(
                "{} ends in {} bytes of a torn line, which are removed",
                path.display(),
                torn.len()
            );
            file.set_len(length - torn.len() as u64)
        }
        _ => file.write_all(b"\n"),
    }
}
