//! The events of DeleteRecords.
//!
//! The request names its topics, and neither it nor its answer has their ids. So the proxy asks for
//! the ids just before and just after it. Ids are never reused, so one that is the same both times
//! is that of the topic that lost its records.

use std::collections::VecDeque;

use foldhash::HashMap;
use kwitness_events::{Body, Delete, WriteOutcome};
use kwitness_protocol::{Field, TopicRef, View, key};
use uuid::Uuid;

use super::writes::MAY_HAVE_HAPPENED;
use crate::call::Call;
use crate::context::Context;
use crate::denials::Denials;
use crate::in_flight::Relayed;
use crate::internal_request::InternalRequest;

type Ids = HashMap<String, Uuid>;

#[derive(Default)]
pub struct Deletions {
    /// An older broker would close the connection if it were asked for ids.
    broker_has_ids: bool,
    /// For each request in flight, in order.
    before: VecDeque<Ids>,
    /// For the request whose answer is next.
    confirmed: Ids,
}

impl Deletions {
    pub fn note_that_broker_has_ids(&mut self) {
        self.broker_has_ids = true;
    }

    /// The request to send just before `relayed`, if that deletes records.
    pub fn ask_before(&self, cx: &Context, relayed: &Relayed) -> Option<InternalRequest> {
        let is_needed = relayed.call.key() == key::DELETE_RECORDS
            && cx.recorder.rules().is_enabled()
            && self.broker_has_ids;
        is_needed.then(|| ask_for_ids(relayed))?
    }

    pub fn before(&mut self, metadata: View) {
        self.before.push_back(ids(metadata));
    }

    pub fn after(&mut self, metadata: View) {
        let (before, mut after) = (self.before.pop_front().unwrap_or_default(), ids(metadata));
        after.retain(|name, id| before.get(name) == Some(id));
        self.confirmed = after;
    }

    /// Without a response, every deletion asked for may have happened.
    pub fn record(
        &mut self,
        cx: &mut Context,
        call: Call,
        request: View,
        response: Option<View>,
        denials: Option<&Denials>,
    ) {
        let ids = std::mem::take(&mut self.confirmed);
        let answers: Option<foldhash::HashMap<_, _>> =
            response.map(|response| partitions(response).collect());
        for (key, asked) in partitions(request).collect::<indexmap::IndexMap<_, _>>() {
            let (offset, outcome) = match answers.as_ref().map(|answers| answers.get(&key)) {
                _ if denials.is_some_and(|denials| denials.has_topic(TopicRef::Name(key.0))) => {
                    continue;
                }
                Some(Some(answer)) if answer.error_code() == 0 => {
                    (answer.int(Field::LowWatermark), WriteOutcome::Acknowledged)
                }
                Some(Some(answer)) if !MAY_HAVE_HAPPENED.contains(&answer.error_code()) => continue,
                _ => (asked.int(Field::Offset), WriteOutcome::Unknown),
            };
            let delete = Delete {
                topic_name: key.0.into(),
                topic_id: ids.get(key.0).copied(),
                partition: key.1,
                before_offset: offset.unwrap_or(-1),
                outcome,
            };
            cx.record(call, Body::Delete(delete));
        }
    }
}

fn ids(metadata: View) -> Ids {
    let found = metadata.each(Field::Topics).filter(|topic| topic.error_code() == 0);
    found
        .filter_map(|topic| Some((topic.text(Field::Name)?.into(), topic.uuid(Field::TopicId)?)))
        .collect()
}

/// Asks for the ids of the topics that go to the broker.
pub fn ask_for_ids(relayed: &Relayed) -> Option<InternalRequest> {
    let names = relayed.request()?.each(Field::Topics).filter_map(|topic| topic.text(Field::Name));
    let is_forwarded = |name: &&str| {
        relayed.denials.as_ref().is_none_or(|denials| !denials.has_topic(TopicRef::Name(name)))
    };
    Some(InternalRequest::topic_ids(names.filter(is_forwarded).collect()))
}

fn partitions<'a>(message: View<'a>) -> impl Iterator<Item = ((&'a str, i32), View<'a>)> {
    message.each(Field::Topics).flat_map(|topic| {
        let name = topic.text(Field::Name).unwrap_or_default();
        topic.each(Field::Partitions).map(move |partition| {
            ((name, partition.int(Field::PartitionIndex).unwrap_or(-1) as i32), partition)
        })
    })
}
