//! The marks that retention leaves, so that `verify` can tell it from a removal.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use kwitness_events::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::name::content_hash;
use crate::{FORMAT_VERSION, Store};

pub(crate) const FOLDER: &str = "_retention/";

/// What retention has removed so far. Each mark includes the ones before it, so only the last is read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RetentionMark {
    pub version: u32,
    /// The days before this time were removed.
    pub before: Timestamp,
    /// When that was done.
    pub at: Timestamp,
    /// The ranges of `seq` that were removed, for each process.
    pub removed: BTreeMap<Uuid, Vec<(u64, u64)>>,
}

impl RetentionMark {
    pub(crate) fn read(store: &Store, path: &str) -> anyhow::Result<Self> {
        let mark: Self = serde_json::from_slice(&store.read(path)?).context("it is damaged")?;
        ensure!(
            mark.version == FORMAT_VERSION,
            "it has format version {}, and this release reads version {FORMAT_VERSION}",
            mark.version
        );
        Ok(mark)
    }

    /// Stores it under a name that sorts after `previous`.
    pub(crate) fn write(&self, store: &Store, previous: Option<&str>) -> anyhow::Result<()> {
        let json = serde_json::to_vec(self)?;
        store.create(&next_path(FOLDER, previous, &json, "json"), json.into())
    }
}

/// `FOLDER/GENERATION-HASH.EXTENSION`, one generation after `previous`.
pub(crate) fn next_path(
    folder: &str,
    previous: Option<&str>,
    contents: &[u8],
    extension: &str,
) -> String {
    let generation =
        previous.and_then(|path| generation_of(folder, path)).map_or(1, |number| number + 1);
    format!("{folder}{generation:010}-{:016x}.{extension}", content_hash(contents))
}

/// `None` unless the path is one that [`next_path`] gives.
pub(crate) fn generation_of(folder: &str, path: &str) -> Option<u64> {
    let (generation, rest) = path.strip_prefix(folder)?.split_at_checked(10)?;
    let (hash, extension) = rest.strip_prefix('-')?.split_once('.')?;
    (hash.len() == 16 && matches!(extension, "json" | "kwi")).then(|| generation.parse().ok())?
}
