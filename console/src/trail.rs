//! What the console shows.

use kwitness_archive::Snapshot;
use kwitness_events::chain::PublicKey;
use kwitness_trail::source::{Source, open_archive};

#[derive(Default)]
pub struct Trail {
    pub sources: Vec<Source>,
    /// The keys that seals are checked against.
    pub keys: Vec<PublicKey>,
    pub pseudonym_key: Option<Vec<u8>>,
    /// The arguments that name the sources, the keys and the pseudonym key on a command line.
    pub source_arguments: Vec<String>,
    pub key_arguments: Vec<String>,
    pub pseudonym_arguments: Vec<String>,
}

impl Trail {
    /// The trail, if it is one archive with more events than `limit`.
    pub(crate) fn archive_larger_than(&self, limit: u64) -> anyhow::Result<Option<Snapshot>> {
        let archive = Source::sole_archive(&self.sources).as_ref().map(open_archive).transpose()?;
        Ok(archive.filter(|archive| {
            archive.files.iter().map(|file| file.entry.rows()).sum::<u64>() > limit
        }))
    }
}
