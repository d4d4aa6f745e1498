use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context as _;

use super::rotation::Rotation;
use crate::{Batch, Delivery, Emitter};

/// Longer than any event.
const LONGEST_LINE: u64 = 4 << 20;

pub(super) struct LogFile {
    path: PathBuf,
    /// `None` when it is to be opened again.
    file: Option<File>,
    rotation: Option<Rotation>,
    syncs: bool,
    /// How much of the batch in hand is written, when it spans files.
    written: usize,
}

impl LogFile {
    pub fn open(path: &Path, rotation: Option<Rotation>, syncs: bool) -> anyhow::Result<Self> {
        let file = open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { path: path.into(), file: Some(file), rotation, syncs, written: 0 })
    }

    fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        while let Some(rest @ [_, ..]) = lines.get(self.written..) {
            let file = match &mut self.file {
                Some(file) => file,
                closed => closed.insert(open(&self.path)?),
            };
            let before = file.metadata()?;
            let part =
                self.rotation.as_ref().map_or(rest, |rotation| rotation.fitting(&before, rest));
            if let (Some(rotation), []) = (&self.rotation, part) {
                file.sync_data()?;
                self.file = None;
                rotation.rotate(&self.path)?;
                continue;
            }
            // Pipes and devices cannot be synced.
            let syncs = self.syncs && before.is_file();
            if let Err(error) =
                file.write_all(part).and_then(|()| if syncs { file.sync_data() } else { Ok(()) })
            {
                // These lines come again, so half of one must not stay.
                let _ = file.set_len(before.len());
                return Err(error);
            }
            self.written += part.len();
        }
        self.written = 0;
        Ok(())
    }
}

impl Emitter for LogFile {
    fn emit(&mut self, batch: &Batch, _: &Delivery) -> anyhow::Result<()> {
        self.write(batch.lines()).with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn reopen(&mut self) {
        self.file = None;
    }
}

fn open(path: &Path) -> io::Result<File> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let mut file = File::options().create(true).append(true).mode(0o600).open(path)?;
    if file.metadata()?.is_file() {
        mend_last_line(path, &mut file)?;
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
    }
    Ok(file)
}

/// A crash can leave half an event, which the next line would run into. A journal brings it again.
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
