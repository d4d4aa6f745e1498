//! The events of Fetch and ShareFetch. They come from the response alone, because a fetch session
//! delivers partitions that the request does not name.

use kwitness_events::{OffsetRange, Op, ResourceType};
use uuid::Uuid;

use super::exchange::{Call, Memo, Relayed};
use super::policy::Withheld;
use super::response::Response;
use super::{Fault, Session};
use crate::api::{CLUSTER_NAME, FETCH};
use crate::audit::{Moved, Transfer};
use crate::authorization::broker::shows_passing;
use crate::clock::Now;
use crate::wire::batch::{Batch, batches};
use crate::wire::fetch::{self, Partition, Summary};
use crate::wire::{Malformed, TopicRef};

const TOPIC_DENIED: i16 = 29;
const GROUP_DENIED: i16 = 30;
/// Raised for a fetch session's partition before it is checked.
const INCONSISTENT_TOPIC_ID: i16 = 103;

fn scan<'a>(
    call: Call,
    response: Response<'a>,
    each: impl FnMut(Partition<'a>),
) -> Result<Summary, Malformed> {
    match call.api.key() {
        FETCH => fetch::scan_fetch(response.body, call.version, each),
        _ => fetch::scan_share_fetch(response.body, each),
    }
}

impl Session {
    pub(super) fn unknown_ids_fetched(&self, call: Call, response: Response) -> Vec<Uuid> {
        let (mut ids, mut previous) = (Vec::new(), None);
        let _ = scan(call, response, |partition| {
            if let TopicRef::Id(id) = partition.topic
                && partition.code == 0
                && previous.replace(id) != Some(id)
                && !self.names.knows(id)
            {
                ids.push(id);
            }
        });
        ids
    }

    /// Returns whether the response may carry broker addresses, or `None` when it is withheld.
    pub(super) fn record_fetch(
        &mut self,
        relayed: &Relayed,
        response: Response,
        withheld: &mut Withheld,
        now: Now,
    ) -> Result<Option<bool>, Fault> {
        let call = relayed.call;
        if !self.is_attentive() {
            return Ok(Some(scan(call, response, |_| ())?.may_have_addresses));
        }
        // A response that turns out malformed is not delivered, so nothing of it may be recorded.
        let (mut soundness, mut has_records) = (Ok(()), false);
        let summary = scan(call, response, |partition| {
            has_records |= !partition.records.is_empty();
            soundness = soundness
                .and_then(|()| batches(partition.records).try_for_each(|batch| batch.map(drop)));
        })?;
        soundness?;
        if has_records && self.is_client_gone {
            // Recording a read that nobody is there to receive would be false.
            self.abort(now);
            return Ok(None);
        }

        let group = match &relayed.memo {
            Memo::ShareFetch { group } => group.clone(),
            _ => None,
        };
        if let Some(group) = group.as_deref().filter(|_| shows_passing(summary.code)) {
            let decision =
                self.decision(Op::Read, ResourceType::Group, Some(TopicRef::Name(group)));
            self.recorder.decision(now, call.cause(), summary.code != GROUP_DENIED, decision);
        }
        let is_from_replica = matches!(relayed.memo, Memo::Fetch { is_from_replica: true });
        let (mut decided, mut judged) = (None, (None, false));
        scan(call, response, |partition| {
            if judged.0 != Some(partition.topic) {
                judged = (
                    Some(partition.topic),
                    self.withholds(relayed, partition.topic, withheld, now),
                );
            }
            let is_withheld = judged.1;
            let (op, resource, entry) = match is_from_replica {
                true => (Op::ClusterAction, ResourceType::Cluster, TopicRef::Name(CLUSTER_NAME)),
                false => (Op::Read, ResourceType::Topic, partition.topic),
            };
            if let Some(is_allowed) = verdict(&partition, group.is_some())
                .filter(|_| summary.code == 0 && decided != Some(entry))
                // That the broker would have allowed a topic that the policy withholds is no news.
                .filter(|is_allowed| !(*is_allowed && is_withheld && !is_from_replica))
            {
                decided = Some(entry);
                self.recorder.decision(
                    now,
                    call.cause(),
                    is_allowed,
                    self.decision(op, resource, Some(entry)),
                );
            }
            if !is_withheld && batches(partition.records).flatten().any(holds_user_records) {
                let topic = self.names.topic_with_id(partition.topic);
                let transfer = Transfer {
                    topic,
                    partition: partition.index,
                    outcome: None,
                    on_behalf_of: group.clone(),
                    producer_id: None,
                };
                self.recorder.transfer(now, call.cause(), transfer, |moved| {
                    add_delivered(moved, &partition)
                });
            }
        })?;
        Ok(Some(summary.may_have_addresses))
    }
}

fn verdict(partition: &Partition, is_share: bool) -> Option<bool> {
    match partition.code {
        _ if [partition.code, partition.acknowledge_code].contains(&TOPIC_DENIED) => Some(false),
        // An entry that only answers an acknowledgement has code 0 whatever was decided.
        0 if is_share => (!partition.records.is_empty()).then_some(true),
        code => (shows_passing(code) && code != INCONSISTENT_TOPIC_ID).then_some(true),
    }
}

fn holds_user_records(batch: Batch) -> bool {
    !batch.is_control && batch.records > 0
}

fn add_delivered(moved: &mut Moved, partition: &Partition) {
    let mut next_offset = 0;
    for batch in batches(partition.records).flatten() {
        let span = OffsetRange { first: batch.first, last: batch.last };
        let earliest = std::mem::replace(&mut next_offset, batch.last.saturating_add(1));
        if !holds_user_records(batch) {
            continue;
        }
        if batch.hides_start && earliest < batch.first {
            moved.partial.push(OffsetRange { first: earliest, last: batch.first - 1 });
        }
        if batch.is_cut_off {
            moved.partial.push(span);
        } else {
            // The client has fetched again what was cut off before.
            moved.partial.pop_within(span);
            moved.offsets.push(span);
            moved.records += u64::from(batch.records);
            moved.bytes += batch.size as u64;
        }
    }
    partition.acquired().for_each(|(first, last)| moved.acquired.push(OffsetRange { first, last }));
}
