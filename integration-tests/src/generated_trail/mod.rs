//! Generates a sealed trail of any length from a seed, in constant memory.
//!
//! It simulates 200 principals on 50 topics with 1,000 partitions, and writes what the proxy would
//! record: one `Read` or `Write` for each session, partition and second, the decisions of each
//! minute, logins, and checkpoints. Rates differ between partitions by orders of magnitude and vary
//! over time. Sessions come and go, consumers lag and replay, and some partitions have two
//! producers whose batches interleave.
//!
//! The writes cover each partition from offset 0 without holes, and every offset that is read is
//! also written. To keep that true, the trail is tidier than a real one in these ways:
//! - A crash loses no event that was still being coalesced.
//! - There are no transactions, retries, truncated batches or writes with an unknown outcome.
//! - The sizes of a `Read` and a `Write` of the same offsets only roughly agree.

mod applications;
mod client;
mod cluster;
mod connection;
mod facts;
mod incidents;
mod proxy;
mod random;
mod simulation;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

use kwitness::events::Timestamp;
use kwitness::events::chain::{PublicKey, Signer, digest};
use openssl::pkey::{Id, PKey};

pub use self::facts::{Facts, RecordRead};

const SECOND: i64 = 1_000_000;

/// What to generate. The same options always give the same bytes.
#[derive(Clone, Debug)]
pub struct GeneratedTrail {
    pub seed: u64,
    /// Roughly how many events. [`Facts::events`] has the exact number.
    pub events: u64,
    pub start: Timestamp,
    /// The simulated clients cause about 4,000 events a second, so a higher rate has no effect. A
    /// lower one stretches the pauses between their bursts.
    pub events_per_second: f64,
    pub proxies: usize,
    /// How often one of the proxies shuts down and starts again.
    pub restarts: u64,
    /// How often one of the proxies crashes and starts again.
    pub crashes: u64,
    /// With a journal, each process continues the chain of the one before.
    pub has_journal: bool,
    /// Ids for [`Self::topics`], in place of random ones.
    pub topic_ids: Vec<uuid::Uuid>,
}

impl Default for GeneratedTrail {
    fn default() -> Self {
        Self {
            seed: 1,
            events: 10_000,
            start: "2026-03-01T18:00:00Z".parse().unwrap(),
            events_per_second: 5_000.0,
            proxies: 1,
            restarts: 0,
            crashes: 0,
            has_journal: true,
            topic_ids: Vec::new(),
        }
    }
}

impl GeneratedTrail {
    /// Calls `each` with the number of a proxy and its next line, including the line break. Every
    /// proxy ends with a sealed shutdown.
    pub fn generate(&self, each: impl FnMut(usize, &[u8]) -> io::Result<()>) -> io::Result<Facts> {
        assert!(self.proxies > 0 && self.events_per_second > 0.0, "{self:?}");
        simulation::run(self, each)
    }

    /// Writes the lines of all proxies, interleaved.
    pub fn write_to(&self, out: impl Write) -> io::Result<Facts> {
        let mut out = io::BufWriter::with_capacity(1 << 16, out);
        let facts = self.generate(|_, line| out.write_all(line))?;
        out.flush()?;
        Ok(facts)
    }

    pub fn to_bytes(&self) -> (Vec<u8>, Facts) {
        let mut bytes = Vec::new();
        let facts = self.write_to(&mut bytes).unwrap();
        (bytes, facts)
    }

    /// The key that all checkpoints are signed with. It follows from the seed.
    pub fn public_key(&self) -> PublicKey {
        hex::decode(self.signer().public_key()).unwrap().try_into().unwrap()
    }

    /// The contents of a file for `kwitness verify --key`.
    pub fn public_key_pem(&self) -> Vec<u8> {
        let key = PKey::public_key_from_raw_bytes(&self.public_key(), Id::ED25519).unwrap();
        key.public_key_to_pem().unwrap()
    }

    /// The name of each topic, and the number of its partitions.
    pub fn topics() -> Vec<(String, i32)> {
        let all = cluster::Topic::all(&mut fastrand::Rng::with_seed(0));
        all.iter().map(|topic| (topic.name.to_string(), topic.partitions.len() as i32)).collect()
    }

    fn signer(&self) -> Signer {
        Signer::from_seed(&digest(&self.seed.to_be_bytes()))
    }
}
