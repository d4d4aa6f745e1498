//! The events of Produce.

use std::sync::Arc;

use kwitness_events::{OffsetRange, Op, ResourceType, Topic, Violation, WriteOutcome};
use uuid::Uuid;

use super::exchange::Call;
use super::names::Names;
use super::response::Response;
use super::{Fault, Session};
use crate::audit::Transfer;
use crate::authorization::broker::shows_passing;
use crate::authorization::screen::Denials;
use crate::clock::Now;
use crate::wire::{TopicKey, TopicRef, batch, produce};

const TIMED_OUT: i16 = 7;
const TOPIC_DENIED: i16 = 29;
const TRANSACTION_DENIED: i16 = 53;
/// Errors that can come with the change already in the leader's log: an unexpected exception, a
/// change of leader, a timeout, too few replicas after the append, a failing disk.
pub(super) const MAY_HAVE_HAPPENED: [i16; 5] = [-1, 6, TIMED_OUT, 20, 56];

/// What a Produce request carried.
pub(super) struct Produced {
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
}

impl Produced {
    pub fn topics(&self) -> impl Iterator<Item = TopicRef<'_>> {
        self.entries.chunk_by(|a, b| a.topic == b.topic).map(|same| same[0].topic.as_ref())
    }

    pub fn remove(&mut self, denials: &Denials) {
        self.entries
            .retain(|sent| denials.code(ResourceType::Topic, sent.topic.as_ref()).is_none());
        self.transaction.take_if(|_| !self.entries.iter().any(|sent| sent.is_transactional));
    }

    pub fn unknown_ids(&self, names: &Names) -> Vec<Uuid> {
        let unknown = |topic| match topic {
            TopicRef::Id(id) if !names.knows(id) => Some(id),
            _ => None,
        };
        self.topics().filter_map(unknown).collect()
    }

    fn of_topic(&self, topic: TopicRef) -> &[Sent] {
        let from = &self.entries[self.entries.partition_point(|sent| sent.key().0 < topic)..];
        &from[..from.partition_point(|sent| sent.key().0 == topic)]
    }
}

impl Session {
    pub(super) fn scan_produce(
        &self,
        body: &[u8],
        version: i16,
        max_elements: usize,
    ) -> Result<Produced, Fault> {
        let mut entries = Vec::<Sent>::new();
        let request =
            produce::scan_request(body, version, max_elements, |topic, partition, records| {
                let topic =
                    match (entries.last().filter(|previous| previous.key().0 == topic), topic) {
                        (Some(previous), _) => previous.topic.clone(),
                        (None, TopicRef::Name(name)) => TopicKey::Name(self.names.intern(name)),
                        (None, TopicRef::Id(id)) => TopicKey::Id(id),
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
        entries.sort_unstable_by(|a, b| a.key().cmp(&b.key()));
        if entries.windows(2).any(|pair| pair[0].key() == pair[1].key()) {
            let detail =
                "a partition is listed twice, so the answer would not say which batch was written";
            return Err(Fault::new(Violation::DuplicatePartition, detail));
        }
        let is_transactional = entries.iter().any(|sent| sent.is_transactional);
        let transaction =
            is_transactional.then(|| request.transactional_id.map(|id| self.names.intern(id)));
        Ok(Produced { acks: request.acks, transaction, entries })
    }

    /// Returns whether the response may carry broker addresses.
    pub(super) fn record_produce(
        &mut self,
        call: Call,
        produced: &Produced,
        response: Response,
        now: Now,
    ) -> Result<bool, Fault> {
        // A response that turns out malformed must not have been believed in part.
        let may_have_addresses = produce::scan_response(response.body, call.version, |_| {})?;
        if !self.recorder.rules().is_enabled() {
            return Ok(may_have_addresses);
        }
        let mut current: Option<(TopicRef, Topic, &[Sent])> = None;
        let (mut transaction_verdict, mut decided) = (None, None);
        produce::scan_response(response.body, call.version, |answer| {
            let (_, topic, entries) = match &mut current {
                Some(current) if current.0 == answer.topic => current,
                other => other.insert((
                    answer.topic,
                    self.names.topic_with_id(answer.topic),
                    produced.of_topic(answer.topic),
                )),
            };
            let Some(sent) = find(entries, answer.partition) else { return };
            let verdict = match answer.code {
                TRANSACTION_DENIED => return transaction_verdict = Some(false),
                TOPIC_DENIED => Some(false),
                // INVALID_REQUIRED_ACKS is raised after the checks, as is a timeout.
                code => (shows_passing(code) || code == TIMED_OUT).then_some(true),
            };
            if let Some(is_allowed) = verdict.filter(|_| decided != Some(answer.topic)) {
                (transaction_verdict, decided) = (Some(true), Some(answer.topic));
                let decision = self.decision(Op::Write, ResourceType::Topic, Some(answer.topic));
                self.recorder.decision(now, call.cause(), is_allowed, decision);
            }
            if answer.code == 0 || MAY_HAVE_HAPPENED.contains(&answer.code) {
                let base_offset = (answer.code == 0).then_some(answer.base_offset);
                self.record_write(call, produced, (topic.clone(), sent), base_offset, now);
            }
        })?;
        if let (Some(is_allowed), Some(Some(id))) = (transaction_verdict, &produced.transaction) {
            let decision =
                self.decision(Op::Write, ResourceType::TransactionalId, Some(TopicRef::Name(id)));
            self.recorder.decision(now, call.cause(), is_allowed, decision);
        }
        Ok(may_have_addresses)
    }

    pub(super) fn record_unanswered_produce(&mut self, call: Call, produced: Produced, now: Now) {
        for sent in &produced.entries {
            self.record_write(
                call,
                &produced,
                (self.names.topic_with_id(sent.key().0), sent),
                None,
                now,
            );
        }
    }

    /// `base_offset` is known when the broker has acknowledged the write.
    fn record_write(
        &mut self,
        call: Call,
        produced: &Produced,
        (topic, sent): (Topic, &Sent),
        base_offset: Option<i64>,
        now: Now,
    ) {
        let transfer = Transfer {
            topic,
            partition: sent.partition,
            outcome: Some(
                base_offset.map_or(WriteOutcome::Unknown, |_| WriteOutcome::Acknowledged),
            ),
            on_behalf_of: produced.transaction.clone().flatten().filter(|_| sent.is_transactional),
            producer_id: sent.producer_id,
        };
        self.recorder.transfer(now, call.cause(), transfer, |moved| {
            if let Some(first) = base_offset.filter(|first| *first >= 0 && sent.span > 0) {
                moved
                    .offsets
                    .push(OffsetRange { first, last: first.saturating_add(sent.span - 1) });
            }
            moved.records += sent.records;
            moved.bytes += sent.bytes;
        });
    }
}

/// In a wide request the partitions usually have no gaps, which spares the search.
fn find(sorted: &[Sent], partition: i32) -> Option<&Sent> {
    let guess = sorted.get(partition.abs_diff(sorted.first()?.partition) as usize);
    let search =
        || sorted.get(sorted.binary_search_by_key(&partition, |sent| sent.partition).ok()?);
    guess.filter(|sent| sent.partition == partition).or_else(search)
}
