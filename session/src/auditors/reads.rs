//! The events of Fetch and ShareFetch.
//!
//! They come from the response alone, because a fetch session delivers partitions that the request
//! does not name. The response is scanned once, into [`Fetched`], and all of it is found sound before
//! anything is recorded: a malformed response is not delivered, so it must leave no `Read`.

use std::sync::Arc;

use kwitness_events::unfinished::{Flow, Moved};
use kwitness_events::{OffsetRange, Op, ResourceType};
use kwitness_protocol::batch::batches;
use kwitness_protocol::fetch::{self, Partition, Summary};
use kwitness_protocol::{Malformed, TopicRef, code, key};
use smallvec::SmallVec;
use uuid::Uuid;

use super::decisions::shows_passing;
use crate::api::CLUSTER_NAME;
use crate::call::{Call, Response};
use crate::context::Context;
use crate::topic_names::TopicNames;

/// As whom a client fetches, which decides what the broker checks.
pub enum Reader {
    Consumer,
    /// A Fetch with a replica id. The broker checks CLUSTER_ACTION on the cluster, and not the topics.
    Replica,
    /// A ShareFetch, with its group.
    ShareGroup(Option<Arc<str>>),
}

/// A scanned Fetch or ShareFetch response.
pub struct Fetched<'a> {
    summary: Summary,
    partitions: SmallVec<[Partition<'a>; 4]>,
}

impl<'a> Fetched<'a> {
    /// Unless `keeps_partitions` is set, it only finds out whether there are addresses to rewrite.
    pub fn scan(response: &Response<'a>, keeps_partitions: bool) -> Result<Self, Malformed> {
        let mut partitions = SmallVec::<[Partition; 4]>::new();
        let keep = |partition| {
            if keeps_partitions {
                partitions.push(partition);
            }
        };
        let summary = match response.call.key() {
            key::FETCH => fetch::scan_fetch(response.body, response.call.version, keep)?,
            _ => fetch::scan_share_fetch(response.body, keep)?,
        };
        for partition in &partitions {
            batches(partition.records).try_for_each(|batch| batch.map(drop))?;
        }
        Ok(Self { summary, partitions })
    }

    pub fn may_have_addresses(&self) -> bool {
        self.summary.may_have_addresses
    }

    pub fn has_records(&self) -> bool {
        self.partitions.iter().any(|partition| !partition.records.is_empty())
    }

    /// A resumed fetch session can deliver topics that no request on this connection named.
    pub fn unknown_ids(&self, names: &TopicNames) -> Vec<Uuid> {
        self.by_topic()
            .filter(|partitions| partitions.iter().any(|partition| partition.code == code::NONE))
            .filter_map(|partitions| names.unknown_id(partitions[0].topic))
            .collect()
    }

    /// Records the broker's decisions and the reads. `is_withheld` is asked of each topic, and says
    /// whether the proxy's policy keeps it from the client.
    pub fn record(
        &self,
        cx: &mut Context,
        call: Call,
        reader: &Reader,
        mut is_withheld: impl FnMut(&mut Context, TopicRef) -> bool,
    ) {
        let group = if let Reader::ShareGroup(group) = reader { group.as_ref() } else { None };
        if let Some(group) = group.filter(|_| shows_passing(self.summary.code)) {
            let is_allowed = self.summary.code != code::GROUP_AUTHORIZATION_FAILED;
            cx.broker_decided(
                call,
                is_allowed,
                Op::Read,
                (ResourceType::Group, TopicRef::Name(group)),
            );
        }
        let mut decided = None;
        for partitions in self.by_topic() {
            let topic = partitions[0].topic;
            let is_withheld = is_withheld(cx, topic);
            let (op, resource) = match reader {
                Reader::Replica => {
                    (Op::ClusterAction, (ResourceType::Cluster, TopicRef::Name(CLUSTER_NAME)))
                }
                _ => (Op::Read, (ResourceType::Topic, topic)),
            };
            // That the broker would have allowed a topic that the policy withholds is no news.
            let is_news = |is_allowed: &bool| !(*is_allowed && is_withheld && op == Op::Read);
            if self.summary.code == code::NONE
                && decided != Some(resource)
                && let Some(is_allowed) = partitions
                    .iter()
                    .find_map(|partition| verdict(partition, group.is_some()).filter(is_news))
            {
                decided = Some(resource);
                cx.broker_decided(call, is_allowed, op, resource);
            }
            let mut parts = partitions.iter().filter_map(delivered).peekable();
            if !is_withheld && parts.peek().is_some() {
                let flow = Flow {
                    topic: cx.names.topic_with_id(topic),
                    outcome: None,
                    on_behalf_of: group.cloned(),
                    producer_id: None,
                };
                cx.recorder.transfers(cx.now, call.cause(), flow, parts);
            }
        }
    }

    fn by_topic(&self) -> impl Iterator<Item = &[Partition<'a>]> {
        self.partitions.chunk_by(|a, b| a.topic == b.topic)
    }
}

/// Whether a partition's entry shows the topic to be allowed or denied, if it shows either.
fn verdict(partition: &Partition, is_share: bool) -> Option<bool> {
    match partition.code {
        _ if [partition.code, partition.acknowledge_code]
            .contains(&code::TOPIC_AUTHORIZATION_FAILED) =>
        {
            Some(false)
        }
        // An entry that only answers an acknowledgement has code 0 whatever was decided.
        code::NONE if is_share => (!partition.records.is_empty()).then_some(true),
        // This is raised for a fetch session's partition before it is checked.
        code::INCONSISTENT_TOPIC_ID => None,
        other => shows_passing(other).then_some(true),
    }
}

/// `None` if the partition's entry holds no user's records.
fn delivered(partition: &Partition) -> Option<(i32, Moved)> {
    let (mut moved, mut next_offset) = (Moved::default(), 0);
    for batch in batches(partition.records).flatten() {
        let span = OffsetRange { first: batch.first, last: batch.last };
        let earliest = std::mem::replace(&mut next_offset, batch.last.saturating_add(1));
        if batch.is_control || batch.records == 0 {
            continue;
        }
        if batch.hides_start && earliest < batch.first {
            moved.partial.push(OffsetRange { first: earliest, last: batch.first - 1 });
        }
        if batch.is_cut_off {
            moved.partial.push(span);
        } else {
            moved.offsets.push(span);
            moved.records += u64::from(batch.records);
            moved.bytes += batch.size as u64;
        }
    }
    partition.acquired().for_each(|(first, last)| moved.acquired.push(OffsetRange { first, last }));
    (!moved.offsets.is_empty() || !moved.partial.is_empty()).then_some((partition.index, moved))
}
