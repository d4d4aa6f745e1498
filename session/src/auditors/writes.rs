//! The events of Produce.
//!
//! The request says how many offsets each partition's batch takes, and the response gives the first
//! of them. So [`Produced`] keeps a few numbers for each partition until the response comes. The
//! response is found sound as a whole before any of it is believed.

use std::sync::Arc;

use kwitness_events::unfinished::{Flow, Moved};
use kwitness_events::{OffsetRange, Op, ResourceType, Violation, WriteOutcome};
use kwitness_protocol::produce::{self, Answer};
use kwitness_protocol::{Malformed, TopicKey, TopicRef, batch, code};
use smallvec::SmallVec;
use uuid::Uuid;

use super::decisions::shows_passing;
use crate::call::{Call, Request, Response};
use crate::context::Context;
use crate::denials::Denials;
use crate::fault::Fault;
use crate::topic_names::TopicNames;

/// Errors that can come with the change already in the leader's log.
pub const MAY_HAVE_HAPPENED: [i16; 5] = [
    code::UNKNOWN_SERVER_ERROR,
    code::NOT_LEADER_OR_FOLLOWER,
    code::REQUEST_TIMED_OUT,
    code::NOT_ENOUGH_REPLICAS_AFTER_APPEND,
    code::KAFKA_STORAGE_ERROR,
];

/// What a Produce request carried.
pub struct Produced {
    pub acks: i16,
    /// Set when a batch is transactional, which is when the broker checks the id.
    transaction: Option<Option<Arc<str>>>,
    /// Sorted by topic and partition.
    entries: Vec<Sent>,
}

struct Sent {
    topic: TopicKey,
    partition: i32,
    /// The number of offsets that the batches take.
    span: i64,
    records: u64,
    bytes: u64,
    /// From the first batch, which is the only one that a broker accepts.
    producer_id: Option<i64>,
    is_transactional: bool,
}

impl Sent {
    fn key(&self) -> (TopicRef<'_>, i32) {
        (self.topic.as_ref(), self.partition)
    }

    fn moved(&self, first: Option<i64>) -> Moved {
        let mut moved = Moved { records: self.records, bytes: self.bytes, ..Moved::default() };
        if let Some(first) = first.filter(|first| *first >= 0 && self.span > 0) {
            moved.offsets.push(OffsetRange { first, last: first.saturating_add(self.span - 1) });
        }
        moved
    }
}

impl Produced {
    pub fn topics(&self) -> impl Iterator<Item = TopicRef<'_>> {
        self.entries.chunk_by(|a, b| a.topic == b.topic).map(|same| same[0].topic.as_ref())
    }

    pub fn remove(&mut self, denials: &Denials) {
        self.entries.retain(|sent| !denials.has_topic(sent.topic.as_ref()));
        self.transaction.take_if(|_| !self.entries.iter().any(|sent| sent.is_transactional));
    }

    pub fn unknown_ids(&self, names: &TopicNames) -> Vec<Uuid> {
        self.topics().filter_map(|topic| names.unknown_id(topic)).collect()
    }

    fn of_topic(&self, topic: TopicRef) -> &[Sent] {
        let from = &self.entries[self.entries.partition_point(|sent| sent.key().0 < topic)..];
        &from[..from.partition_point(|sent| sent.key().0 == topic)]
    }

    pub fn scan(request: Request, names: &TopicNames, max_elements: usize) -> Result<Self, Fault> {
        let (body, version) = (request.body, request.call.version);
        let (mut entries, mut ascends) = (Vec::<Sent>::new(), true);
        let request =
            produce::scan_request(body, version, max_elements, |topic, partition, records| {
                let previous = entries.last();
                let topic = match previous.filter(|previous| previous.key().0 == topic) {
                    Some(previous) => {
                        ascends &= previous.partition < partition;
                        previous.topic.clone()
                    }
                    None => {
                        ascends &= previous.is_none_or(|previous| previous.key().0 < topic);
                        match topic {
                            TopicRef::Name(name) => TopicKey::Name(names.intern(name)),
                            TopicRef::Id(id) => TopicKey::Id(id),
                        }
                    }
                };
                let mut sent = Sent {
                    topic,
                    partition,
                    span: 0,
                    records: 0,
                    bytes: records.len() as u64,
                    producer_id: None,
                    is_transactional: false,
                };
                // The broker refuses what is not a whole batch, and says so better than a close would.
                for (index, batch) in
                    batch::batches(records).flatten().filter(|batch| !batch.is_cut_off).enumerate()
                {
                    if index == 0 {
                        (sent.producer_id, sent.is_transactional) =
                            (batch.producer_id, batch.is_transactional);
                    }
                    sent.span += batch.last - batch.first + 1;
                    sent.records += u64::from(batch.records);
                }
                entries.push(sent);
            })?;
        if !ascends && !sort_without_repeats(&mut entries) {
            let detail =
                "a partition is listed twice, so the answer would not say which batch was written";
            return Err(Fault::new(Violation::DuplicatePartition, detail));
        }
        let is_transactional = entries.iter().any(|sent| sent.is_transactional);
        let transaction =
            is_transactional.then(|| request.transactional_id.map(|id| names.intern(id)));
        Ok(Self { acks: request.acks, transaction, entries })
    }

    /// Records the broker's decisions and the writes. Returns whether the response may carry broker
    /// addresses.
    pub fn record(&self, cx: &mut Context, response: &Response) -> Result<bool, Malformed> {
        let (call, is_enabled) = (response.call, cx.recorder.rules().is_enabled());
        let mut answers =
            SmallVec::<[Answer; 4]>::with_capacity(if is_enabled { self.entries.len() } else { 0 });
        let may_have_addresses = produce::scan_response(response.body, call.version, |answer| {
            if is_enabled {
                answers.push(answer);
            }
        })?;
        let mut transaction_verdict = None;
        for answers in answers.chunk_by(|a, b| a.topic == b.topic) {
            let asked = answers[0].topic;
            let (entries, mut is_decided) = (self.of_topic(asked), false);
            let answered = answers
                .iter()
                .filter_map(|answer| Some((find(entries, answer.partition)?, answer)));
            for (_, answer) in answered.clone() {
                let verdict = match answer.code {
                    code::TRANSACTIONAL_ID_AUTHORIZATION_FAILED => {
                        transaction_verdict = Some(false);
                        continue;
                    }
                    code::TOPIC_AUTHORIZATION_FAILED => Some(false),
                    // A Produce request times out only after the checks.
                    code::REQUEST_TIMED_OUT => Some(true),
                    other => shows_passing(other).then_some(true),
                };
                if let Some(is_allowed) = verdict.filter(|_| !is_decided) {
                    (transaction_verdict, is_decided) = (Some(true), true);
                    cx.broker_decided(call, is_allowed, Op::Write, (ResourceType::Topic, asked));
                }
            }
            let writes = answered.filter_map(|(sent, answer)| match answer.code {
                code::NONE => Some((sent, Some(answer.base_offset))),
                other => MAY_HAVE_HAPPENED.contains(&other).then_some((sent, None)),
            });
            self.record_writes(cx, call, asked, writes);
        }
        if let (Some(is_allowed), Some(Some(id))) = (transaction_verdict, &self.transaction) {
            cx.broker_decided(
                call,
                is_allowed,
                Op::Write,
                (ResourceType::TransactionalId, TopicRef::Name(id)),
            );
        }
        Ok(may_have_addresses)
    }

    /// Without a response, every write may have happened.
    pub fn record_unanswered(&self, cx: &mut Context, call: Call) {
        for same in self.entries.chunk_by(|a, b| a.topic == b.topic) {
            self.record_writes(
                cx,
                call,
                same[0].topic.as_ref(),
                same.iter().map(|sent| (sent, None)),
            );
        }
    }

    /// A write has its first offset if the broker has acknowledged it.
    fn record_writes<'a>(
        &self,
        cx: &mut Context,
        call: Call,
        topic: TopicRef,
        writes: impl Iterator<Item = (&'a Sent, Option<i64>)>,
    ) {
        let kind_of = |(sent, first): &(&Sent, Option<i64>)| {
            (first.is_some(), sent.is_transactional, sent.producer_id)
        };
        let mut writes = writes.peekable();
        while let Some(kind @ (is_acknowledged, is_transactional, producer_id)) =
            writes.peek().map(kind_of)
        {
            let flow = Flow {
                topic: cx.names.topic_with_id(topic),
                outcome: Some(if is_acknowledged {
                    WriteOutcome::Acknowledged
                } else {
                    WriteOutcome::Unknown
                }),
                on_behalf_of: self.transaction.clone().flatten().filter(|_| is_transactional),
                producer_id,
            };
            let alike = std::iter::from_fn(|| writes.next_if(|write| kind_of(write) == kind));
            let mut parts = alike.map(|(sent, first)| (sent.partition, sent.moved(first)));
            cx.recorder.transfers(cx.now, call.cause(), flow, &mut parts);
            parts.for_each(drop);
        }
    }
}

/// Returns whether no partition is listed twice.
fn sort_without_repeats(entries: &mut [Sent]) -> bool {
    entries.sort_unstable_by(|a, b| a.key().cmp(&b.key()));
    entries.is_sorted_by(|a, b| a.key() < b.key())
}

/// In a wide request the partitions usually have no gaps, which spares the search.
fn find(sorted: &[Sent], partition: i32) -> Option<&Sent> {
    let guess = sorted.get(partition.abs_diff(sorted.first()?.partition) as usize);
    let search =
        || sorted.get(sorted.binary_search_by_key(&partition, |sent| sent.partition).ok()?);
    guess.filter(|sent| sent.partition == partition).or_else(search)
}
