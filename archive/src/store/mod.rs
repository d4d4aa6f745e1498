//! Where an archive's files are: in a folder or in a bucket. Paths are relative to the archive.

mod backend;
mod folder;
mod s3;

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use self::backend::Backend;
pub(crate) use self::backend::{Gone, Listed, Unavailable};
use self::folder::Folder;
pub use self::folder::is_archive;
use self::s3::Bucket;
pub use self::s3::S3Settings;

#[derive(Clone, Debug)]
pub enum Location {
    Folder(PathBuf),
    S3 { bucket: String, prefix: String, settings: Box<S3Settings> },
}

impl Location {
    /// Parses a path or `s3://BUCKET/PREFIX`.
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
                if bucket.is_empty() || !bucket.chars().all(is_name) {
                    return Err(format!(
                        "`{text}` does not start with the name of a bucket, as in s3://audit/kafka"
                    ));
                }
                let prefix = object_store::path::Path::parse(prefix.trim_matches('/'))
                    .map_err(|error| format!("`{text}` has an invalid prefix: {error}"))?;
                Ok(Self::S3 {
                    bucket: bucket.into(),
                    prefix: prefix.into(),
                    settings: Box::default(),
                })
            }
            Some((scheme, _)) if !scheme.contains('/') => Err(format!(
                "an archive is a folder or s3://BUCKET/PREFIX, and cannot be on {scheme}://"
            )),
            _ => Ok(Self::Folder(text.into())),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::S3 { bucket, prefix, .. } if prefix.is_empty() => write!(f, "s3://{bucket}"),
            Self::S3 { bucket, prefix, .. } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}

/// An open archive. Its calls block, and must not be made from an asynchronous task.
pub struct Store {
    location: Location,
    backend: Box<dyn Backend>,
}

impl Store {
    /// Touches neither the disk nor the network.
    pub fn open(location: &Location) -> anyhow::Result<Self> {
        let backend: Box<dyn Backend> = match location {
            Location::Folder(path) => Box::new(Folder(path.clone())),
            Location::S3 { bucket, prefix, settings } => {
                Box::new(Bucket::open(bucket, prefix, settings)?)
            }
        };
        Ok(Self { location: location.clone(), backend })
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Whether each read is a request that takes a while.
    pub fn is_remote(&self) -> bool {
        matches!(self.location, Location::S3 { .. })
    }

    /// Makes the folder of a new archive, so that readers find it before it has events.
    pub fn prepare(&self) -> anyhow::Result<()> {
        match &self.location {
            Location::Folder(path) => Folder(path.clone()).prepare(),
            Location::S3 { .. } => Ok(()),
        }
    }

    /// Makes one request that changes nothing.
    pub fn probe(&self) -> anyhow::Result<()> {
        self.list("_retention").map(drop)
    }

    /// The number of threads that keeps the cores busy.
    pub(crate) fn threads(&self) -> usize {
        (crate::cores() * if self.is_remote() { 4 } else { 1 }).min(16)
    }

    pub(crate) fn list(&self, folder: &str) -> anyhow::Result<Vec<Listed>> {
        let mut listing = self.backend.list(folder)?;
        listing.sort();
        Ok(listing)
    }

    pub(crate) fn size(&self, file: &Listed) -> anyhow::Result<u64> {
        file.size.map_or_else(|| self.backend.size(&file.path), Ok)
    }

    /// `None` if the file does not exist.
    pub fn read_if_there(&self, path: &str) -> anyhow::Result<Option<Bytes>> {
        match self.read(path) {
            Err(error) if error.is::<Gone>() => Ok(None),
            outcome => outcome.map(Some).map_err(|error| error.context(path.to_owned())),
        }
    }

    pub(crate) fn read(&self, path: &str) -> anyhow::Result<Bytes> {
        self.backend.read(path, None)
    }

    pub(crate) fn read_range(&self, path: &str, range: Range<u64>) -> anyhow::Result<Bytes> {
        let length = range.end.saturating_sub(range.start);
        anyhow::ensure!(length <= 1 << 30, "it is damaged");
        let bytes =
            if length == 0 { Bytes::new() } else { self.backend.read(path, Some(range))? };
        anyhow::ensure!(bytes.len() as u64 == length, "it is cut off");
        Ok(bytes)
    }

    pub(crate) fn create(&self, path: &str, bytes: Bytes) -> anyhow::Result<()> {
        let created = self.backend.create(path, bytes);
        created.map_err(|error| error.context(format!("cannot write to {}", self.location)))
    }

    pub(crate) fn delete(&self, path: &str) -> anyhow::Result<()> {
        let deleted = self.backend.delete(path);
        deleted.map_err(|error| error.context(format!("cannot delete {}/{path}", self.location)))
    }

    pub(crate) fn tidy(&self) {
        self.backend.tidy();
    }
}
