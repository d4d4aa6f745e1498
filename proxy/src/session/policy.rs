//! Applies the proxy's policy to a session's requests and responses.

use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use kwitness_events::Party;
use uuid::Uuid;

use super::exchange::{Call, Memo, Purpose, Relayed};
use super::inquiry::{BY_NAME, layouts};
use super::response::Response;
use super::{Fault, Inquiry, Session, request_events};
use crate::api::{Entry, METADATA, Scope, all_entries};
use crate::authorization::screen::{Screening, screen};
use crate::authorization::{Judge, Question, amend, transcode};
use crate::clock::Now;
use crate::wire::{Draft, Outbox, ResponseHeader, TopicKey, Value, View};

/// The topics of a fetch response that the client may not have, each with its error code.
pub(super) type Withheld = HashMap<TopicKey, i16>;

impl Session {
    /// Forwards as much of a request as the policy allows.
    pub(super) fn forward_by_policy(
        &mut self,
        mut relayed: Relayed,
        request: View,
        header: &[u8],
        frame: &Bytes,
        now: Now,
    ) {
        let (call, expects_answer) = (relayed.call, relayed.expects_answer());
        let screening = self
            .bench(call, now)
            .map(|mut bench| screen(call.api, request, call.response_layout, &mut bench));
        match screening.unwrap_or(Screening::Pass) {
            Screening::Pass => {
                self.ask_ids_before_deletion(&mut relayed);
                self.to_broker.push(frame.clone());
                return self.expect(relayed, now);
            }
            Screening::Refuse(answer) => {
                self.record_effects(
                    &relayed,
                    request,
                    View::check(call.response_layout, &answer.to_bytes(), usize::MAX).ok(),
                    None,
                    now,
                );
                if expects_answer {
                    self.answer(call, &answer, now);
                } else if let Some(details) = self.details.take() {
                    request_events::finish(&mut self.recorder, call, details, None, now);
                }
            }
            Screening::Trim(trimmed, denials) => {
                if let Memo::Produce(produced) = &mut relayed.memo {
                    produced.remove(&denials);
                }
                let withholds_creation = denials.withholds_creation;
                relayed.body = Some(without_records(request).to_bytes().into());
                relayed.denials = Some(Box::new(denials));
                self.ask_ids_before_deletion(&mut relayed);
                send_trimmed(
                    call,
                    &trimmed,
                    withholds_creation,
                    header,
                    frame,
                    &mut self.to_broker,
                );
                self.expect(relayed, now);
            }
        }
        if !expects_answer {
            self.end(
                Party::Proxy,
                "the policy denied a write with acks=0, which only a close can report",
                now.instant + Duration::from_secs(5),
            );
        }
    }

    /// Returns whether a topic in a fetch response is kept from the client, and notes it if so.
    pub(super) fn withholds(
        &mut self,
        relayed: &Relayed,
        topic: Entry,
        withheld: &mut Withheld,
        now: Now,
    ) -> bool {
        let (is_from_replica, is_decided) = match relayed.memo {
            Memo::Fetch { is_from_replica } => (is_from_replica, is_from_replica),
            _ => (false, true),
        };
        let code = self.bench(relayed.call, now).and_then(|mut bench| {
            amend::fetch_denial(topic, is_from_replica, is_decided, &mut bench)
        });
        withheld.extend(code.map(|code| (topic.into(), code)));
        code.is_some()
    }

    /// The body of a response without what the client may not see, where that takes a copy.
    pub(super) fn conceal(
        &mut self,
        relayed: &Relayed,
        response: View,
        withheld: &mut Withheld,
        now: Now,
    ) -> Option<Vec<u8>> {
        let request = relayed.request()?;
        if !matches!(relayed.memo, Memo::Nothing | Memo::Watched | Memo::Deletion) {
            let withheld =
                Some(std::mem::take(withheld)).filter(|withheld| !withheld.is_empty())?;
            return Some(
                amend::withhold_records(response, |topic| withheld.get(&topic.into()).copied())
                    .to_bytes(),
            );
        }
        let withholds_creation =
            relayed.denials.as_ref().is_some_and(|denials| denials.withholds_creation);
        let is_enforcing = self.is_enforcing();
        let mut bench = self.bench(relayed.call, now).filter(|_| is_enforcing)?;
        let concealed =
            amend::conceal(relayed.call.api, request, response, withholds_creation, &mut bench)
                .to_bytes();
        let missing = response
            .each("topics")
            .filter(|topic| withholds_creation && topic.error_code() == 3)
            .filter_map(|topic| topic.text("name"));
        let creatable: Vec<_> = missing
            .filter(|name| bench.peek(Question::may_create(Entry::Name(name))) == Some(true))
            .collect();
        if !creatable.is_empty() {
            self.inquire(Inquiry::auto_creation(creatable), Purpose::AutoCreation);
        }
        Some(concealed)
    }

    /// The topic ids in a listing that the policy cannot judge without their names.
    pub(super) fn unknown_ids_listed(&self, call: Call, response: Response) -> Vec<Uuid> {
        let mut ids = Vec::new();
        for check in
            call.api.checks.iter().filter(|_| self.is_enforcing() && call.api.key() != METADATA)
        {
            let (Scope::Listed(path), Ok(view)) = (check.scope, response.view(call)) else {
                continue;
            };
            ids.extend(all_entries(view, path).into_iter().filter_map(|value| {
                match check.entry(value) {
                    Some(Entry::Id(id)) if !self.names.knows(id) => Some(id),
                    _ => None,
                }
            }));
        }
        ids
    }
}

/// Before version 4, Metadata cannot refuse auto-creation, and version 0 cannot ask for no topics.
fn needs_newer_version(call: Call) -> bool {
    call.api.key() == METADATA && call.version < BY_NAME
}

fn send_trimmed(
    call: Call,
    trimmed: &Draft,
    withholds_creation: bool,
    header: &[u8],
    frame: &Bytes,
    to_broker: &mut Outbox,
) {
    let body = needs_newer_version(call).then(|| trimmed.to_bytes());
    let Some(Ok(old)) =
        body.as_ref().map(|body| View::check(call.request_layout, body, usize::MAX))
    else {
        return trimmed.send(header, frame, to_broker);
    };
    let newer = transcode(old, layouts(METADATA, BY_NAME).0)
        .set("allowAutoTopicCreation", Value::Bool(!withholds_creation));
    newer.send(&[&header[..2], &BY_NAME.to_be_bytes(), &header[4..]].concat(), frame, to_broker);
}

/// Undoes the change of version that a trimmed request may have needed.
pub(super) fn in_clients_version(relayed: &Relayed, frame: Bytes) -> Result<Bytes, Fault> {
    if relayed.denials.is_none() || !needs_newer_version(relayed.call) {
        return Ok(frame);
    }
    let newer = Inquiry::read(layouts(METADATA, BY_NAME).1, &frame)?;
    Ok(transcode(newer, relayed.call.response_layout)
        .to_frame(&ResponseHeader::own(relayed.call.correlation_id, false)))
}

fn without_records(request: View) -> Draft {
    let topics = request.each("topicData").map(|topic| {
        let partitions = topic
            .each("partitionData")
            .map(|partition| Draft::from(partition).set("records", Value::Null));
        Draft::from(topic).set_structs("partitionData", partitions.collect())
    });
    Draft::from(request).set_structs("topicData", topics.collect())
}
