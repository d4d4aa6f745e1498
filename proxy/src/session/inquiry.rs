//! The proxy's own requests, sent on the client's connection and so with the client's rights. The
//! client never sees their answers.

use std::time::Instant;

use bytes::Bytes;
use kwitness_events::Party;
use uuid::Uuid;

use super::exchange::{Answered, Exchange, Lookup, Purpose};
use super::{Fault, Session};
use crate::api::{Api, METADATA};
use crate::clock::Now;
use crate::wire::{Draft, Layout, Outbox, RequestHeader, ResponseHeader, Value, View};

/// Answers are matched by order, so a client that uses the same id does no harm.
pub(super) const INQUIRY_ID: i32 = -0x6b77;
/// Every broker that takes topic ids takes them in this version of Metadata.
const BY_ID: i16 = 12;
/// The first version of Metadata whose answer has topic ids.
pub(super) const WITH_IDS: i16 = 10;
/// Every broker since 0.11 takes this one, the first in which auto-creation can be refused.
pub(super) const BY_NAME: i16 = 4;

pub struct Inquiry {
    pub frame: Outbox,
    pub answer: &'static Layout,
}

impl Inquiry {
    pub(super) fn new<'a>(
        key: i16,
        version: i16,
        fill: impl FnOnce(&'static Layout) -> Draft<'a>,
    ) -> Self {
        let (request, answer) = layouts(key, version);
        let mut frame = Outbox::default();
        fill(request).send(
            &RequestHeader::own(key, version, INQUIRY_ID, request.is_flexible()),
            &Bytes::new(),
            &mut frame,
        );
        Self { frame, answer }
    }

    /// Asks for the brokers, and for the names of these topics.
    pub fn metadata(mut ids: Vec<Uuid>) -> Self {
        ids.sort_unstable();
        ids.dedup();
        Self::new(METADATA, if ids.is_empty() { BY_NAME } else { BY_ID }, |layout| {
            let entry = |id| {
                Some(
                    Draft::new(layout.child("topics")?)
                        .set("topicId", Value::Uuid(id))
                        .set("name", Value::Null),
                )
            };
            Draft::new(layout)
                .set_structs("topics", ids.into_iter().filter_map(entry).collect())
                .set("allowAutoTopicCreation", Value::Bool(false))
        })
    }

    /// Has the broker create these topics, if it creates topics on demand.
    pub(super) fn auto_creation(names: Vec<&str>) -> Self {
        Self::of_names(BY_NAME, names, true)
    }

    /// Asks for the ids of these topics.
    pub(super) fn topic_ids(names: Vec<&str>) -> Self {
        Self::of_names(WITH_IDS, names, false)
    }

    fn of_names(version: i16, names: Vec<&str>, creates: bool) -> Self {
        Self::new(METADATA, version, |layout| {
            let entry =
                |name| Some(Draft::new(layout.child("topics")?).set("name", Value::Text(name)));
            Draft::new(layout)
                .set_structs("topics", names.into_iter().filter_map(entry).collect())
                .set("allowAutoTopicCreation", Value::Bool(creates))
        })
    }

    pub fn read<'a>(answer: &'static Layout, frame: &'a [u8]) -> Result<View<'a>, Fault> {
        Ok(View::check(answer, ResponseHeader::split(frame, answer.is_flexible())?.1, usize::MAX)?)
    }
}

pub(super) fn layouts(key: i16, version: i16) -> (&'static Layout, &'static Layout) {
    let message = Api::by_key(key).map(|api| api.message);
    message
        .and_then(|message| message.request(version).zip(message.response(version)))
        .expect("the proxy speaks only versions in its table")
}

impl Session {
    pub(super) fn inquire(&mut self, inquiry: Inquiry, purpose: Purpose) {
        self.to_broker.append(inquiry.frame);
        let sent = self.last_frame;
        self.awaiting.push_back(Exchange::Inquiry { answer: inquiry.answer, purpose, sent });
    }

    pub(super) fn inquiry_reply(
        &mut self,
        answer: View,
        purpose: Purpose,
        sent: Instant,
        now: Now,
    ) {
        if matches!(purpose, Purpose::NamesForRequest | Purpose::NamesForResponse) {
            self.setup.topology.learn_metadata(answer, sent);
        }
        match purpose {
            Purpose::NamesForRequest if self.is_astray() => {
                self.parked = None;
                let reason = "this is not the broker that the client asked for; the brokers' addresses are now known for its next attempt";
                self.end(Party::Proxy, reason, now.instant);
            }
            Purpose::NamesForRequest => self.resume_request(now),
            Purpose::NamesForResponse => self.resume_response(),
            Purpose::StateBefore => self.state_before(answer, now),
            Purpose::StateAfter => self.state_after(answer, now),
            Purpose::AutoCreation => {}
            Purpose::IdsBeforeDeletion => self.deletions.before(answer),
            Purpose::IdsAfterDeletion => {
                self.deletions.after(answer);
                self.resume_response();
            }
        }
    }

    pub(super) fn resume_request(&mut self, now: Now) {
        if let Some(frame) = self.parked.take() {
            self.judge(frame, false, now);
        }
    }

    pub(super) fn resume_response(&mut self) {
        if let Some(Answered::Relayed { lookup: lookup @ Lookup::Awaited, .. }) =
            self.answered.front_mut()
        {
            *lookup = Lookup::Done;
        }
    }

    fn is_astray(&mut self) -> bool {
        self.setup.unproven_route.take().is_some_and(|route| {
            !matches!(self.setup.topology.brokers(&*route.is_wanted).as_slice(), [(_, only)] if *only == route.connected_to)
        })
    }
}
