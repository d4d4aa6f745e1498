//! What a folder and a bucket have in common.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

/// One file in a listing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Listed {
    pub path: String,
    /// Present where the listing gives it for free.
    pub size: Option<u64>,
}

pub(super) trait Backend: Send + Sync {
    /// The files in and below a folder, or in the whole archive if `folder` is empty.
    fn list(&self, folder: &str) -> anyhow::Result<Vec<Listed>>;
    fn size(&self, path: &str) -> anyhow::Result<u64>;
    fn read(&self, path: &str, range: Option<Range<u64>>) -> anyhow::Result<Bytes>;
    /// Returns once the whole file is durable. It never replaces a file. A name ends with the hash of
    /// the contents, so if the file exists, the work is done.
    fn create(&self, path: &str, bytes: Bytes) -> anyhow::Result<()>;
    /// A file that is gone already is no error.
    fn delete(&self, path: &str) -> anyhow::Result<()>;
    /// Removes what killed writers have left behind.
    fn tidy(&self) {}
}

/// The error for a file that does not exist. Compaction may have replaced it.
#[derive(Debug)]
pub(crate) struct Gone;

impl fmt::Display for Gone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it does not exist")
    }
}

impl std::error::Error for Gone {}

/// The error for a file that cannot be fetched at the moment, which says nothing about its contents.
#[derive(Debug)]
pub(crate) struct Unavailable(pub String);

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unavailable {}
