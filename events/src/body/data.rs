//! The events for records that are read, written and deleted, and for transactions.

use std::sync::Arc;

use uuid::Uuid;

use super::resource::HasResource;
use crate::declare::{enums, fields};
use crate::{Offsets, Op, ResourceType, Timestamp};

fields! {
    /// A topic. It has its name unless the proxy could not resolve its id.
    #[derive(Eq, Hash)]
    pub struct Topic {
        /// The topic's name. Absent only if the proxy could not resolve `topicId` to a name.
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
        /// The offset ranges of the complete record batches that were delivered. They include a
        /// batch that starts before the fetch offset, and batches of aborted transactions. Offsets
        /// that were read twice are listed twice.
        pub offsets: Offsets,
        /// The offset range of a batch that was truncated, or of a compressed message set from
        /// before Kafka 0.11, whose first offset is not visible. The client may have been able to
        /// read some of these records.
        #[serde(default, skip_serializing_if = "Offsets::is_empty")]
        pub partial_offsets: Offsets,
        /// The number of records in the complete batches. On a compacted topic it can be less than
        /// the number of offsets.
        pub records: u64,
        /// The size of the complete batches, in bytes.
        pub bytes: u64,
        /// The share group.
        pub group_id: Option<Arc<str>>,
        /// The offsets that the share group member acquired. The batches that it received can
        /// contain other offsets too.
        #[serde(default, skip_serializing_if = "Offsets::is_empty")]
        pub acquired_offsets: Offsets,
    }

    pub struct Write {
        #[serde(flatten)]
        pub topic: Topic,
        /// The partition.
        pub partition: i32,
        /// The offsets that the broker acknowledged. If the broker recognized the request as a
        /// retry, these are the offsets of the original write.
        #[serde(default, skip_serializing_if = "Offsets::is_empty")]
        pub offsets: Offsets,
        /// The number of records sent.
        pub records: u64,
        /// The size of the batches sent, in bytes.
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
        /// The topic id, if the broker reported the same id just before and just after the
        /// deletion.
        pub topic_id: Option<Uuid>,
        /// The partition.
        pub partition: i32,
        /// Every record below this offset was deleted. If `outcome` is `unknown`, this is the
        /// offset that the client requested, and -1 means the end of the partition.
        pub before_offset: i64,
        /// Whether the broker confirmed the deletion.
        pub outcome: WriteOutcome,
    }

    pub struct AccessSummary {
        /// The virtual cluster that the client connected to.
        pub virtual_cluster: Option<String>,
        /// The client's address, without its port.
        pub peer_address: Option<String>,
        /// The client's principal. Absent if it is not known.
        pub principal: Option<String>,
        /// The client id. The client chooses it.
        pub client_id: Option<String>,
        /// The topic's name.
        pub topic_name: Option<String>,
        /// The topic id, if the events have no name for the topic.
        pub topic_id: Option<String>,
        /// `READ` or `WRITE`.
        pub op: Op,
        /// The sum of the events' `records`. It includes writes whose outcome is unknown.
        pub records: u64,
        /// The sum of the events' `bytes`.
        pub bytes: u64,
        /// The number of different partitions.
        pub partitions: u64,
        /// When the first read or write happened. `timestamp` is the time of the last.
        pub first_timestamp: Timestamp,
        /// The `seq` of the first event that it stands for. A summary with the same `processUuid` and
        /// `firstSeq` as another is a repeat.
        pub first_seq: u64,
        /// The `seq` of the last event that it stands for.
        pub last_seq: u64,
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

enums! {
    pub enum TransactionOutcome {
        /// The coordinator confirmed the commit.
        Committed,
        /// The coordinator confirmed the abort.
        Aborted,
        /// The producer asked to end the transaction, but no response shows whether it ended.
        Unknown,
    }

    pub enum WriteOutcome {
        /// The broker confirmed it.
        Acknowledged,
        /// It may have happened. The producer used acks=0, the request timed out, or the connection
        /// was lost.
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

impl HasResource for Read {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((ResourceType::Topic, self.topic.topic_name.as_deref().unwrap_or("")))
    }

    fn op(&self) -> Option<Op> {
        Some(Op::Read)
    }
}

impl HasResource for Write {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((ResourceType::Topic, self.topic.topic_name.as_deref().unwrap_or("")))
    }

    fn op(&self) -> Option<Op> {
        Some(Op::Write)
    }
}

impl HasResource for Delete {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((ResourceType::Topic, &self.topic_name))
    }

    fn op(&self) -> Option<Op> {
        Some(Op::Delete)
    }
}

impl HasResource for TransactionEnd {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((ResourceType::TransactionalId, &self.transactional_id))
    }

    fn op(&self) -> Option<Op> {
        Some(Op::Write)
    }
}

impl HasResource for AccessSummary {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((ResourceType::Topic, self.topic_name.as_deref().unwrap_or("")))
    }

    fn op(&self) -> Option<Op> {
        Some(self.op)
    }
}
