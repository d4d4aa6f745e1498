//! Lists topics, and reads the offsets and the batch headers of their partitions. The records in a
//! response are never decoded, and are dropped with it.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use kwitness_protocol::batch::{self, Batch};
use kwitness_protocol::{Draft, Field, Value, View, code, key};
use uuid::Uuid;

use super::Admin;
use super::client::entry;

const EARLIEST: i64 = -2;
const LATEST: i64 = -1;
const ATTEMPTS: usize = 5;
/// A guess that errs low, so that a fetch seldom reaches past the offsets that are wanted.
const BYTES_PER_OFFSET: i64 = 32;

pub struct TopicInfo {
    pub name: String,
    pub id: Option<Uuid>,
    pub is_internal: bool,
    pub logs: Vec<Log>,
}

/// One partition, and where it is.
pub struct Log {
    pub topic: String,
    pub index: i32,
    leader: i32,
}

/// A batch, with its lowest and highest timestamp in milliseconds if it has any.
pub type Header = (Batch, Option<(i64, i64)>);

impl Admin {
    /// Every topic that the client may describe.
    pub async fn topics(&mut self) -> anyhow::Result<Vec<TopicInfo>> {
        let all = |layout| {
            Draft::new(layout)
                .set(Field::Topics, Value::Null)
                .set(Field::AllowAutoTopicCreation, Value::Bool(false))
        };
        let (_, answer) = self.call(None, (key::METADATA, 4..=12), all).await?;
        let response = answer.view()?;
        ensure!(
            self.cluster.topology.learn_metadata(response, Instant::now()),
            "the cluster lists no brokers"
        );
        let mut topics: Vec<_> = response.each(Field::Topics).map(topic_info).collect();
        topics.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(topics)
    }

    pub async fn first_offset(&mut self, log: &mut Log) -> anyhow::Result<i64> {
        self.offset_at(log, EARLIEST).await?.context("the broker gives no first offset")
    }

    /// The high watermark.
    pub async fn end_offset(&mut self, log: &mut Log) -> anyhow::Result<i64> {
        self.offset_at(log, LATEST).await?.context("the broker gives no end offset")
    }

    /// The first offset with at least this timestamp.
    pub async fn offset_at(&mut self, log: &mut Log, millis: i64) -> anyhow::Result<Option<i64>> {
        let (topic, index) = (log.topic.clone(), log.index);
        let request = |layout| {
            let topics = entry(layout, Field::Topics);
            let partition = entry(topics.layout(), Field::Partitions)
                .set_int(Field::PartitionIndex, index)
                .set_int(Field::Timestamp, millis);
            let topics = topics
                .set(Field::Name, Value::Text(&topic))
                .set_structs(Field::Partitions, vec![partition]);
            Draft::new(layout)
                .set_int(Field::ReplicaId, -1)
                .set_structs(Field::Topics, vec![topics])
        };
        let read = |partition: View| Ok(partition.int(Field::Offset).filter(|offset| *offset >= 0));
        self.ask_leader(log, (key::LIST_OFFSETS, 1..=7), Field::Topics, request, read).await
    }

    /// The first batches from `offsets.start` on. `None` if retention has removed that offset.
    pub async fn headers(
        &mut self,
        log: &mut Log,
        offsets: &std::ops::Range<i64>,
    ) -> anyhow::Result<Option<Vec<Header>>> {
        let (topic, index) = (log.topic.clone(), log.index);
        // A broker sends the first batch whatever the limit is.
        let limit =
            (offsets.end - offsets.start - 1).saturating_mul(BYTES_PER_OFFSET).clamp(1, 1 << 20);
        let request = |layout| {
            let topics = entry(layout, Field::Topics);
            let partition =
                entry(topics.layout(), Field::Partitions).set_int(Field::Partition, index);
            let partition = partition
                .set_int(Field::FetchOffset, offsets.start)
                .set_int(Field::PartitionMaxBytes, limit);
            let topics = topics
                .set(Field::Topic, Value::Text(&topic))
                .set_structs(Field::Partitions, vec![partition]);
            Draft::new(layout).set_structs(Field::Topics, vec![topics])
        };
        let read = |partition: View| {
            let (mut bytes, mut headers) = (partition.bytes(Field::Records), Vec::new());
            for batch in batch::batches(bytes) {
                let batch = batch.context("a batch is malformed")?;
                headers.push((batch, batch::timestamps(bytes)));
                bytes = bytes.get(batch.size..).unwrap_or_default();
            }
            Ok((partition.error_code() == code::NONE).then_some(headers))
        };
        self.ask_leader(log, (key::FETCH, 4..=12), Field::Responses, request, read).await
    }

    /// Follows a leader that moves. `topics` is the response's list of them.
    async fn ask_leader<'a, T>(
        &mut self,
        log: &mut Log,
        api: (i16, std::ops::RangeInclusive<i16>),
        topics: Field,
        request: impl Fn(&'static kwitness_protocol::Layout) -> Draft<'a>,
        read: impl Fn(View) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let mut attempts = 0;
        loop {
            let failure = match self.call(Some(log.leader), api.clone(), &request).await {
                Err(error) => error,
                Ok((_, answer)) => {
                    let partition = answer
                        .view()?
                        .each(topics)
                        .flat_map(|topic| topic.each(Field::Partitions))
                        .next();
                    let partition = partition.context("the broker's answer lacks the partition")?;
                    match partition.error_code() {
                        code::NONE | code::OFFSET_OUT_OF_RANGE => return read(partition),
                        code::TOPIC_AUTHORIZATION_FAILED => bail!("it needs READ on the topic"),
                        other => anyhow::anyhow!(code::name(other)),
                    }
                }
            };
            attempts += 1;
            if attempts == ATTEMPTS {
                return Err(failure);
            }
            tokio::time::sleep(Duration::from_millis(100 << attempts)).await;
            let mut all = self.topics().await?.into_iter().flat_map(|topic| topic.logs);
            *log = all
                .find(|other| other.topic == log.topic && other.index == log.index)
                .context("the topic has been deleted")?;
        }
    }
}

fn topic_info(topic: View) -> TopicInfo {
    let name = topic.text(Field::Name).unwrap_or_default();
    let log = |partition: View| {
        let number = |field| partition.int(field).unwrap_or(-1) as i32;
        Log {
            topic: name.into(),
            index: number(Field::PartitionIndex),
            leader: number(Field::LeaderId),
        }
    };
    let mut logs: Vec<_> = topic.each(Field::Partitions).map(log).collect();
    logs.sort_by_key(|log| log.index);
    TopicInfo {
        name: name.into(),
        id: topic.uuid(Field::TopicId),
        is_internal: topic.flag(Field::IsInternal),
        logs,
    }
}
