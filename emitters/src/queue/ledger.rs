//! The journal's metadata file, which lists the segments and each emitter's position.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Gaps, Index, Position, Storage};

pub(super) const NAME: &str = "ledger";
const TITLE: &str = "kwitness-journal";
const VERSION: &str = "1";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Ledger {
    pub journal_id: Uuid,
    pub index: Index,
    pub emitters: BTreeMap<String, Cursor>,
}

/// One emitter's position in the queue, like a consumer group's committed offset.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Cursor {
    /// The first event that the emitter has neither delivered nor skipped as a gap.
    pub position: Position,
    /// The digest of the line before that, if it delivered that line.
    pub last_digest: Option<String>,
    pub gaps: Gaps,
}

impl Cursor {
    pub fn at(position: Position) -> Self {
        Self { position, last_digest: None, gaps: Gaps::default() }
    }
}

impl Ledger {
    pub fn save(&self, storage: &dyn Storage) -> io::Result<()> {
        let json = serde_json::to_string(self)?;
        storage.replace(
            NAME,
            format!("{TITLE} {VERSION} {:08x}\n{json}\n", crc32fast::hash(json.as_bytes()))
                .as_bytes(),
        )
    }

    /// Returns `None` if the ledger is missing or damaged. Recovery then rebuilds what it can from
    /// the segments.
    pub(super) fn load(storage: &dyn Storage) -> io::Result<Option<Self>> {
        let Some((_, length)) = storage.list()?.into_iter().find(|(name, _)| name == NAME) else {
            return Ok(None);
        };
        let bytes = storage.read(NAME, 0, length as usize)?;
        let text = String::from_utf8_lossy(&bytes);
        let (title, json) = text.trim_end().split_once('\n').unwrap_or_default();
        let ledger = match title.split(' ').collect::<Vec<_>>()[..] {
            [TITLE, VERSION, checksum]
                if checksum == format!("{:08x}", crc32fast::hash(json.as_bytes())) =>
            {
                serde_json::from_str(json).ok()
            }
            [TITLE, version, ..] if version != VERSION && version.parse::<u32>().is_ok() => {
                return Err(io::Error::other(format!(
                    "it has format version {version}, and this release reads version {VERSION}"
                )));
            }
            _ => None,
        };
        if ledger.is_none() {
            tracing::error!(
                "the journal's ledger is damaged: every emitter starts again from the oldest event that is kept"
            );
        }
        Ok(ledger)
    }
}
