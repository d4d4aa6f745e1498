//! The events of DeleteRecords.
//!
//! The request names its topics, and neither it nor its answer has their ids. So the proxy asks for
//! the ids just before and just after it. Ids are never reused, so one that is the same both times
//! is that of the topic that lost its records.

use std::collections::VecDeque;

use foldhash::HashMap;
use kwitness_events::{Body, Delete, ResourceType, WriteOutcome};
use uuid::Uuid;

use super::exchange::{Call, Memo, Purpose, Relayed};
use super::writes::MAY_HAVE_HAPPENED;
use super::{Inquiry, Session};
use crate::api::DELETE_RECORDS;
use crate::authorization::screen::Denials;
use crate::clock::Now;
use crate::wire::{TopicRef, View};

type Ids = HashMap<String, Uuid>;

#[derive(Default)]
pub(super) struct Deletions {
    /// An older broker would close the connection if it were asked for ids.
    pub broker_has_ids: bool,
    /// For each request in flight, in order.
    before: VecDeque<Ids>,
    /// For the request whose answer is next.
    confirmed: Ids,
}

impl Deletions {
    pub fn before(&mut self, metadata: View) {
        self.before.push_back(ids(metadata));
    }

    pub fn after(&mut self, metadata: View) {
        let (before, mut after) = (self.before.pop_front().unwrap_or_default(), ids(metadata));
        after.retain(|name, id| before.get(name) == Some(id));
        self.confirmed = after;
    }
}

fn ids(metadata: View) -> Ids {
    let found = metadata.each("topics").filter(|topic| topic.error_code() == 0);
    found.filter_map(|topic| Some((topic.text("name")?.into(), topic.uuid("topicId")?))).collect()
}

/// Asks for the ids of the topics that go to the broker.
pub(super) fn ids_of_deletion(relayed: &Relayed) -> Option<Inquiry> {
    let names = relayed.request()?.each("topics").filter_map(|topic| topic.text("name"));
    let is_forwarded = |name: &&str| {
        let denials = relayed.denials.as_ref();
        denials
            .is_none_or(|denials| denials.code(ResourceType::Topic, TopicRef::Name(name)).is_none())
    };
    Some(Inquiry::topic_ids(names.filter(is_forwarded).collect()))
}

impl Session {
    /// Call it just before a request goes to the broker.
    pub(super) fn ask_ids_before_deletion(&mut self, relayed: &mut Relayed) {
        if relayed.call.api.key() == DELETE_RECORDS
            && self.recorder.rules().is_enabled()
            && self.deletions.broker_has_ids
            && let Some(inquiry) = ids_of_deletion(relayed)
        {
            self.inquire(inquiry, Purpose::IdsBeforeDeletion);
            relayed.memo = Memo::Deletion;
        }
    }

    /// Without a response, every deletion asked for may have happened.
    pub(super) fn record_deletes(
        &mut self,
        call: Call,
        request: View,
        response: Option<View>,
        denials: Option<&Denials>,
        now: Now,
    ) {
        let ids = std::mem::take(&mut self.deletions.confirmed);
        let answers: Option<foldhash::HashMap<_, _>> =
            response.map(|response| partitions(response).collect());
        for (key, asked) in partitions(request).collect::<indexmap::IndexMap<_, _>>() {
            let (offset, outcome) = match answers.as_ref().map(|answers| answers.get(&key)) {
                _ if denials.is_some_and(|denials| {
                    denials.code(ResourceType::Topic, TopicRef::Name(key.0)).is_some()
                }) =>
                {
                    continue;
                }
                Some(Some(answer)) if answer.error_code() == 0 => {
                    (answer.int("lowWatermark"), WriteOutcome::Acknowledged)
                }
                Some(Some(answer)) if !MAY_HAVE_HAPPENED.contains(&answer.error_code()) => continue,
                _ => (asked.int("offset"), WriteOutcome::Unknown),
            };
            let delete = Delete {
                topic_name: key.0.into(),
                topic_id: ids.get(key.0).copied(),
                partition: key.1,
                before_offset: offset.unwrap_or(-1),
                outcome,
            };
            self.recorder.record(now, Some(call.cause()), Body::Delete(delete));
        }
    }
}

fn partitions<'a>(message: View<'a>) -> impl Iterator<Item = ((&'a str, i32), View<'a>)> {
    message.each("topics").flat_map(|topic| {
        let name = topic.text("name").unwrap_or_default();
        topic.each("partitions").map(move |partition| {
            ((name, partition.int("partitionIndex").unwrap_or(-1) as i32), partition)
        })
    })
}
