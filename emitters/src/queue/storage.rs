//! The file operations that the queue needs, and their implementation in memory.

use std::collections::HashMap;
use std::io;

use parking_lot::Mutex;

pub(super) const PAGE: usize = 4096;

/// Where the queue keeps its files.
pub(crate) trait Storage: Send + Sync {
    /// The name and length of each file.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Creates an empty file, replacing any file with that name.
    fn create(&self, name: &str) -> io::Result<()>;
    /// Replaces a file's content atomically and durably.
    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()>;
    /// A failure may leave any part of `bytes` written.
    fn append(&self, name: &str, bytes: &[u8]) -> io::Result<()>;
    /// Makes what was appended survive a power cut.
    fn sync(&self, name: &str) -> io::Result<()>;
    /// Up to `length` bytes; fewer only at the end of the file.
    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    fn truncate(&self, name: &str, length: u64) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Durably, and replacing any file with the new name.
    fn rename(&self, name: &str, to: &str) -> io::Result<()>;
    /// Writes whole pages of [`PAGE`] bytes, and syncs them. A failure may leave any of them written.
    fn overwrite(&self, name: &str, offset: u64, pages: &[u8]) -> io::Result<()>;
}

/// The storage of a proxy without a journal.
#[derive(Default)]
pub(crate) struct Memory(Mutex<HashMap<String, Vec<u8>>>);

impl Storage for Memory {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.0.lock().iter().map(|(name, bytes)| (name.clone(), bytes.len() as u64)).collect())
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.replace(name, &[])
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().insert(name.into(), bytes.into());
        Ok(())
    }

    fn append(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().get_mut(name).ok_or(io::ErrorKind::NotFound)?.extend_from_slice(bytes);
        Ok(())
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let files = self.0.lock();
        let rest = files
            .get(name)
            .ok_or(io::ErrorKind::NotFound)?
            .get(offset as usize..)
            .unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.0.lock().get_mut(name).ok_or(io::ErrorKind::NotFound)?.truncate(length as usize);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().remove(name);
        Ok(())
    }

    fn rename(&self, name: &str, to: &str) -> io::Result<()> {
        let bytes = self.0.lock().remove(name).ok_or(io::ErrorKind::NotFound)?;
        self.replace(to, &bytes)
    }

    fn overwrite(&self, name: &str, offset: u64, pages: &[u8]) -> io::Result<()> {
        let (mut files, end) = (self.0.lock(), offset as usize + pages.len());
        let file = files.get_mut(name).ok_or(io::ErrorKind::NotFound)?;
        file.resize(file.len().max(end), 0);
        file[offset as usize..end].copy_from_slice(pages);
        Ok(())
    }
}
