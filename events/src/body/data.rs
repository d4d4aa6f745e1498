use std::sync::Arc;

use uuid::Uuid;

use super::{fields, words};
use crate::Offsets;

fields! {
    /// A topic, by name whenever a broker will tell it.
    #[derive(Eq, Hash)]
    pub struct Topic {
        /// The topic. Absent only when no broker would tell the name that belongs to `topicId`.
        pub topic_name: Option<Arc<str>>,
        /// The topic's id, when the request named the topic by it. A topic that is deleted and
        /// created again keeps its name, but gets a new id and starts again at offset 0.
        pub topic_id: Option<Uuid>,
    }

    pub struct Read {
        #[serde(flatten)]
        pub topic: Topic,
        /// The partition.
        pub partition: i32,
        /// The span of each whole data batch delivered, even one that starts before the offset
        /// asked for or belongs to an aborted transaction. Offsets read twice are listed twice.
        pub offsets: Offsets,
        /// The span of a batch that was cut off, or whose start is hidden by a compressed message
        /// set from before Kafka 0.11. Some of these records may have been readable.
        #[serde(default, skip_serializing_if = "Offsets::is_empty")]
        pub partial_offsets: Offsets,
        /// The records in the whole batches. Compaction makes it smaller than their span.
        pub records: u64,
        /// The size of the whole batches.
        pub bytes: u64,
        /// The share group.
        pub group_id: Option<Arc<str>>,
        /// The offsets that the share group member acquired. Its batches can hold more.
        #[serde(default, skip_serializing_if = "Offsets::is_empty")]
        pub acquired_offsets: Offsets,
    }

    pub struct Write {
        #[serde(flatten)]
        pub topic: Topic,
        /// The partition.
        pub partition: i32,
        /// The offsets that the broker acknowledged. A retry that it recognized repeats them.
        #[serde(default, skip_serializing_if = "Offsets::is_empty")]
        pub offsets: Offsets,
        /// The records sent.
        pub records: u64,
        /// The size of the batches sent.
        pub bytes: u64,
        /// The producer's transactional id. `TransactionEnd` says whether the transaction committed.
        pub transactional_id: Option<Arc<str>>,
        /// The producer id in the batches, for an idempotent or transactional producer.
        pub producer_id: Option<i64>,
        /// Whether the broker confirmed the write.
        pub outcome: WriteOutcome,
    }

    pub struct Delete {
        /// The topic.
        pub topic_name: Arc<str>,
        /// The topic's id, when the broker gave the same one just before and just after the deletion.
        pub topic_id: Option<Uuid>,
        /// The partition.
        pub partition: i32,
        /// Every record below this offset is gone. With the outcome `unknown` it is the offset
        /// asked for, where -1 means the end of the partition.
        pub before_offset: i64,
        /// Whether the broker confirmed the deletion.
        pub outcome: WriteOutcome,
    }

    pub struct TransactionEnd {
        /// The producer's transactional id.
        pub transactional_id: Arc<str>,
        /// The producer id, which the transaction's `Write` events also have.
        pub producer_id: i64,
        /// The producer epoch. In a coalesced event, that of the last commit.
        pub producer_epoch: i16,
        /// How the transaction ended.
        pub outcome: TransactionOutcome,
    }
}

words! {
    pub enum TransactionOutcome {
        /// The coordinator confirmed the commit.
        Committed,
        /// The coordinator confirmed the abort.
        Aborted,
        /// The producer asked to end the transaction, and no answer says whether it did end.
        Unknown,
    }

    pub enum WriteOutcome {
        /// The broker confirmed it.
        Acknowledged,
        /// It may have happened: acks=0, a timeout or a lost connection.
        Unknown,
    }
}

impl Topic {
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        Self { topic_name: Some(name.into()), topic_id: None }
    }

    pub fn unnamed(id: Uuid) -> Self {
        Self { topic_name: None, topic_id: Some(id) }
    }
}
