//! The topics and partitions of the simulated cluster.

use std::sync::Arc;

use fastrand::Rng;
use kwitness::events::Offsets;
use uuid::Uuid;

use super::random::Draw;

pub(super) const BROKERS: usize = 3;
/// How many topics have how many partitions.
const SIZES: [(usize, usize); 9] =
    [(6, 24), (1, 100), (2, 64), (3, 48), (6, 32), (16, 12), (5, 8), (2, 3), (9, 6)];
const DOMAINS: [&str; 10] = [
    "payments",
    "orders",
    "customers",
    "inventory",
    "shipping",
    "search",
    "clicks",
    "billing",
    "fraud",
    "devices",
];
const SUFFIXES: [&str; 5] = ["", ".events", ".changelog", ".enriched", ".retry"];
const BATCH_HEADER: u64 = 61;

pub(super) struct Topic {
    pub name: Arc<str>,
    pub id: Uuid,
    pub partitions: Vec<Partition>,
    pub is_deleted: bool,
    mean_record_size: f64,
}

#[derive(Default)]
pub(super) struct Partition {
    pub leader: usize,
    pub records_per_second: f64,
    /// The offsets before this one have been deleted.
    pub start: i64,
    pub end: i64,
    /// The first producer's latest window: its records, its batches and its time.
    pub latest_records: u64,
    pub latest_batches: u64,
    pub latest_time: i64,
    /// While a second producer is connected, the offsets that its open window holds.
    pub interleaved: Option<Offsets>,
}

impl Topic {
    pub fn all(rng: &mut Rng) -> Vec<Self> {
        let sizes = SIZES.iter().flat_map(|&(topics, size)| std::iter::repeat_n(size, topics));
        sizes.enumerate().map(|(number, size)| Self::new(number, size, rng)).collect()
    }

    fn new(number: usize, size: usize, rng: &mut Rng) -> Self {
        // The larger topics are the busier ones.
        let rate = rng.log_uniform(if size >= 24 { 2.0 } else { 0.05 }, 40.0 * size as f64);
        let partition = |index| Partition {
            leader: (number + index) % BROKERS,
            records_per_second: rate * rng.log_uniform(0.4, 2.5),
            ..Partition::default()
        };
        Self {
            partitions: (0..size).map(partition).collect(),
            name: [DOMAINS[number % 10], SUFFIXES[number / 10]].concat().into(),
            id: rng.uuid(),
            is_deleted: false,
            mean_record_size: rng.log_uniform(60.0, 4_000.0),
        }
    }

    /// The size of some batches. The more records there are, the closer it is to the mean.
    pub fn bytes(&self, records: u64, batches: u64, rng: &mut Rng) -> u64 {
        let spread = 0.05 + 0.8 / (records as f64).sqrt();
        batches * BATCH_HEADER + rng.around(records as f64 * self.mean_record_size, spread) as u64
    }
}
