//! An archive in a folder. `object_store` could do this too, but it does not sync what it writes.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;

use super::backend::{Backend, Gone, Listed, Unavailable};

/// Files are written here, and then get their name.
const STAGING: &str = "_tmp";
/// A staged file of this age has no writer any more.
const ABANDONED: Duration = Duration::from_secs(3600);

/// Whether the folder has an archive's folders in it.
pub fn is_archive(path: &Path) -> bool {
    fs::read_dir(path).into_iter().flatten().flatten().any(|entry| {
        let name = entry.file_name();
        let is_ours = [STAGING, "_index", "_retention"].iter().any(|own| name == *own);
        (is_ours || name.as_encoded_bytes().starts_with(b"date=")) && entry.path().is_dir()
    })
}

pub(super) struct Folder(pub PathBuf);

fn explain(error: io::Error) -> anyhow::Error {
    if error.kind() == ErrorKind::NotFound {
        Gone.into()
    } else {
        Unavailable(error.to_string()).into()
    }
}

/// Creates the folder and its parents so that they survive a power cut.
fn create_durably(folder: &Path) -> io::Result<()> {
    if folder.as_os_str().is_empty() || folder.is_dir() {
        return Ok(());
    }
    let parent = folder.parent().unwrap_or(folder);
    create_durably(parent)?;
    fs::create_dir_all(folder)?;
    File::open(parent.join("."))?.sync_all()
}

impl Folder {
    pub fn prepare(&self) -> anyhow::Result<()> {
        create_durably(&self.0.join(STAGING))
            .with_context(|| format!("cannot write to {}", self.0.display()))
    }

    fn walk(&self, folder: &str, found: &mut Vec<Listed>) -> io::Result<()> {
        let entries = match fs::read_dir(self.0.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound && !folder.is_empty() => {
                return Ok(());
            }
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let path = if folder.is_empty() { name } else { format!("{folder}/{name}") };
            let kind = entry.file_type()?;
            // The depth is limited because a symbolic link can lead in a circle.
            let is_folder = kind.is_dir() || kind.is_symlink() && entry.path().is_dir();
            if !is_folder || path.matches('/').count() > 4 {
                found.push(Listed { path, size: None });
            } else if path != STAGING && path != "lost+found" && !path.starts_with('.') {
                self.walk(&path, found)
                    .map_err(|error| io::Error::other(format!("{path}: {error}")))?;
            }
        }
        Ok(())
    }
}

impl Backend for Folder {
    fn list(&self, folder: &str) -> anyhow::Result<Vec<Listed>> {
        let mut found = Vec::new();
        self.walk(folder, &mut found)?;
        Ok(found)
    }

    fn size(&self, path: &str) -> anyhow::Result<u64> {
        Ok(fs::metadata(self.0.join(path)).map_err(explain)?.len())
    }

    fn read(&self, path: &str, range: Option<Range<u64>>) -> anyhow::Result<Bytes> {
        let read = || {
            let Some(range) = range else { return fs::read(self.0.join(path)) };
            let (mut file, length) = (File::open(self.0.join(path))?, range.end - range.start);
            let mut bytes = Vec::with_capacity(length.min(64 << 20) as usize);
            file.seek(SeekFrom::Start(range.start.min(i64::MAX as u64)))?;
            file.take(length).read_to_end(&mut bytes)?;
            Ok(bytes)
        };
        Ok(read().map_err(explain)?.into())
    }

    fn create(&self, path: &str, bytes: Bytes) -> anyhow::Result<()> {
        let (staging, path) = (self.0.join(STAGING), self.0.join(path));
        let folder = path.parent().unwrap_or(&self.0);
        create_durably(&staging)?;
        let mut staged = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o640))
            .tempfile_in(staging)?;
        staged.as_file_mut().write_all(&bytes)?;
        staged.as_file().sync_all()?;
        create_durably(folder)?;
        match staged.persist_noclobber(&path) {
            Err(refused) if refused.error.kind() != ErrorKind::AlreadyExists => {
                Err(refused.error.into())
            }
            _ => Ok(File::open(folder)?.sync_all()?),
        }
    }

    fn delete(&self, path: &str) -> anyhow::Result<()> {
        let path = self.0.join(path);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => {
                // This succeeds only for the last file of a day.
                let _ = path.parent().map(fs::remove_dir);
                Ok(())
            }
        }
    }

    fn tidy(&self) {
        for entry in fs::read_dir(self.0.join(STAGING)).into_iter().flatten().flatten() {
            let age =
                entry.metadata().and_then(|found| found.modified()).map(|time| time.elapsed());
            if matches!(age, Ok(Ok(age)) if age > ABANDONED) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
