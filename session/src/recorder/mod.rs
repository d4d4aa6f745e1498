//! Makes the events of one session out of what the auditors report.
//!
//! Most reports repeat: a consumer fetches many times a second. Each kind has a coalescer that counts
//! repeats for a window of time, and then hands one event to the [`Sink`], which applies the rules.
//!
//! Invariants:
//! - Coalescing loses no offset and no count.
//! - An event has the identity under which it happened: before the principal, the client id or the
//!   rules change, every window is emptied.
//! - A client cannot make a window grow without bound. A full one is emptied early.

mod cause;
mod decisions;
mod repeats;
mod requested_topics;
mod sink;
mod transfers;
mod window;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use kwitness_config::Level;
use kwitness_events::unfinished::{Flow, Moved, Notes};
use kwitness_events::*;
use kwitness_protocol::{RequestHeader, key};

pub use self::cause::{Cause, ClientRole};
use self::decisions::Decisions;
use self::repeats::{Key, Repeats};
use self::requested_topics::RequestedTopics;
use self::sink::Sink;
use self::transfers::{Coalescing, Transfers};
use crate::rules::Rules;
use crate::time::Now;

/// Every event of a session repeats the client id, so its length is bounded.
const MAX_CLIENT_ID: usize = 1024;

/// All that an emitter needs in order to deliver.
const EMITTER_APIS: [i16; 7] = [
    key::PRODUCE,
    key::METADATA,
    key::API_VERSIONS,
    key::SASL_HANDSHAKE,
    key::SASL_AUTHENTICATE,
    key::CREATE_TOPICS,
    key::INIT_PRODUCER_ID,
];

pub struct Recorder {
    sink: Sink,
    client_id: Option<Arc<[u8]>>,
    transfers: Transfers,
    /// Reads and writes of audit topics, which have a longer window.
    trail_transfers: Transfers,
    decisions: Decisions,
    repeats: Repeats,
    requested_topics: RequestedTopics,
}

impl Recorder {
    pub fn new(rules: Arc<Rules>, session: Session, peer: IpAddr) -> Self {
        let session = Arc::new(session);
        Self {
            sink: Sink {
                rules,
                session,
                peer,
                role: ClientRole::Client,
                events: Vec::new(),
                notes: Notes::default(),
            },
            client_id: None,
            transfers: Transfers::default(),
            trail_transfers: Transfers::default(),
            decisions: Decisions::default(),
            repeats: Repeats::default(),
            requested_topics: RequestedTopics::default(),
        }
    }

    pub fn rules(&self) -> &Arc<Rules> {
        &self.sink.rules
    }

    /// Takes over the rules of a reload, and returns whether they are new. What was coalesced so
    /// far is emitted by the old rules, but no real name comes out once pseudonyms are on.
    pub fn follow(&mut self, rules: &Arc<Rules>) -> bool {
        if Arc::ptr_eq(rules, &self.sink.rules) {
            return false;
        }
        self.flush();
        if let Some(pseudonyms) = rules.pseudonyms() {
            for event in &mut self.sink.events {
                let omit = event.redaction.as_ref().map(|old| old.omit.clone()).unwrap_or_default();
                event.redaction =
                    Some(Arc::new(Redaction { omit, pseudonyms: Some(pseudonyms.clone()) }));
            }
        }
        self.sink.rules = rules.clone();
        true
    }

    pub fn peer(&self) -> IpAddr {
        self.sink.peer
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.sink.session
    }

    /// Changes who the session is. What was coalesced so far is emitted under the old identity.
    pub fn update(&mut self, change: impl FnOnce(&mut Session)) {
        let mut session = Session::clone(&self.sink.session);
        change(&mut session);
        if session != *self.sink.session {
            self.flush();
            self.sink.session = Arc::new(session);
        }
    }

    /// Whether `frame` is one that an emitter needs to get through while the queue is full.
    pub fn role_of_request(&self, frame: &[u8]) -> ClientRole {
        RequestHeader::read(frame).map_or(ClientRole::Client, |header| self.role_of_header(&header))
    }

    pub(crate) fn role_of_header(&self, header: &RequestHeader) -> ClientRole {
        self.role_of(header.client_id.filter(|_| EMITTER_APIS.contains(&header.key)))
    }

    fn role_of(&self, client_id: Option<&[u8]>) -> ClientRole {
        match client_id.filter(|id| (self.rules().emitters().is_client_id)(id)) {
            Some(id) if self.rules().is_own_emitter(id) => ClientRole::OwnEmitter,
            Some(_) => ClientRole::OtherEmitter,
            None => ClientRole::Client,
        }
    }

    pub(crate) fn client_id(&self) -> Option<Arc<[u8]>> {
        self.client_id.clone()
    }

    pub(crate) fn set_client_id(&mut self, client_id: Option<&[u8]>) {
        if self.client_id.as_deref() == client_id {
            return;
        }
        self.client_id = client_id.map(Into::into);
        self.sink.role = self.role_of(client_id);
        // An emitter's id is the key to its exemption, and the trail has many readers.
        let shown = match self.sink.role {
            ClientRole::Client => client_id.map(String::from_utf8_lossy),
            _ => Some(self.rules().emitters().shown_client_id.into()),
        };
        let shown = shown.map(|id| text::clipped(&id, MAX_CLIENT_ID).into());
        self.update(|session| session.client_id = shown);
    }

    /// Records something that is never coalesced.
    pub fn record(&mut self, now: Now, cause: Option<Cause>, body: Body) {
        self.sink.record(now, cause, body);
    }

    /// The level at which an event would be recorded.
    pub(crate) fn level_of(&self, now: Now, cause: Cause, body: Body) -> Level {
        self.sink.level_of(now, cause, body)
    }

    /// Records reads or writes: what moved, for each partition.
    pub(crate) fn transfers(
        &mut self,
        now: Now,
        cause: Cause,
        flow: Flow,
        parts: impl Iterator<Item = (i32, Moved)>,
    ) {
        let (sink, topic) = (&mut self.sink, flow.topic.topic_name.as_deref());
        let is_trail = sink.is_about_trail(cause, topic);
        self.requested_topics.note(is_trail);
        if !sink.rules.is_enabled() || flow.outcome.is_some() && sink.is_own_delivery(topic) {
            return;
        }
        let (transfers, window) = match is_trail {
            true => (&mut self.trail_transfers, sink.rules.trail_window()),
            false => (&mut self.transfers, sink.rules.offsets_window()),
        };
        let coalescing = Coalescing { window, is_noted: sink.rules.is_strict() && !is_trail };
        transfers.add(sink, (now, coalescing), (cause, flow), parts);
    }

    pub(crate) fn decision(
        &mut self,
        now: Now,
        cause: Cause,
        is_allowed: bool,
        decision: Decision,
    ) {
        if decision.resource_type == ResourceType::Topic {
            self.requested_topics
                .note(self.sink.is_about_trail(cause, decision.resource_name.as_deref()));
        }
        self.decisions.add(&mut self.sink, now, cause, is_allowed, decision);
    }

    /// In strict delivery, records what is about to go to the broker.
    pub(crate) fn announce(&mut self, now: Now, cause: Cause, requested: Requested) {
        self.decisions.announce(&mut self.sink, now, cause, requested);
    }

    /// Commits are coalesced like writes, except in strict delivery. Anything else comes at once, after
    /// what led up to it.
    pub(crate) fn transaction_end(&mut self, now: Now, cause: Cause, end: TransactionEnd) {
        let (transactional_id, producer_id) = (end.transactional_id.clone(), end.producer_id);
        let key = Key::Commit { transactional_id, producer_id };
        let (window, sink) = (self.rules().offsets_window(), &mut self.sink);
        if end.outcome == TransactionOutcome::Committed
            && !window.is_zero()
            && !sink.rules.is_strict()
        {
            return self.repeats.count(sink, (now, window), cause, key, Body::TransactionEnd(end));
        }
        self.transfers.flush(sink);
        self.repeats.flush_one(sink, cause, key);
        sink.record(now, Some(cause), Body::TransactionEnd(end));
    }

    pub(crate) fn listed(&mut self, now: Now, cause: Cause, listed: ResourcesListed) {
        if !(cause.key == key::METADATA && self.sink.role == ClientRole::OwnEmitter) {
            let (key, window) = (Key::Listing(listed.clone()), self.rules().decisions_window());
            self.repeats.first_then_count(
                &mut self.sink,
                (now, window),
                cause,
                key,
                Body::ResourcesListed(listed),
            );
        }
    }

    /// For an offset commit from outside the group that only moves known partitions forward.
    pub(crate) fn routine_commit(&mut self, now: Now, cause: Cause, change: AdminChange) {
        let (group, error) = (change.resource_name.clone(), change.error.clone());
        let key = Key::OffsetCommit { group, outcome: change.outcome, error };
        let (window, body) = (self.rules().trail_window(), Body::AdminChange(Box::new(change)));
        self.repeats.count(&mut self.sink, (now, window), cause, key, body);
    }

    /// Call it before the decisions of a request whose `Request` event will follow them.
    pub(crate) fn begin_request(&mut self) {
        self.requested_topics.forget();
    }

    /// A request about an audit topic would cause an event, and that event another request, so
    /// such requests are coalesced.
    pub(crate) fn request(&mut self, now: Now, cause: Cause, request: Box<RequestDetails>) {
        let (is_on_trail, is_own_delivery) = self.requested_topics.conclude(cause, self.sink.role);
        let (key, body) = (Key::Request { error_code: request.error_code }, Body::Request(request));
        let window = self.rules().trail_window();
        match is_on_trail {
            _ if is_own_delivery => {}
            true => self.repeats.first_then_count(&mut self.sink, (now, window), cause, key, body),
            false => self.record(now, Some(cause), body),
        }
    }

    /// When [`Self::tick`] next has something to do.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let due = [
            self.transfers.due(),
            self.trail_transfers.due(),
            self.decisions.due(),
            self.repeats.due(),
        ];
        due.into_iter().flatten().min()
    }

    /// Emits the windows that have ended.
    pub(crate) fn tick(&mut self, now: Now) {
        let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= now.instant);
        for transfers in [&mut self.transfers, &mut self.trail_transfers] {
            if is_due(transfers.due()) {
                transfers.flush(&mut self.sink);
            }
        }
        if is_due(self.decisions.due()) {
            self.decisions.flush(&mut self.sink, Some(now));
        }
        self.repeats.flush(&mut self.sink, Some(now));
    }

    /// Emits everything that is being coalesced.
    pub fn flush(&mut self) {
        self.decisions.forget_announcements();
        self.decisions.flush(&mut self.sink, None);
        self.transfers.flush(&mut self.sink);
        self.trail_transfers.flush(&mut self.sink);
        self.repeats.flush(&mut self.sink, None);
    }

    pub fn has_events(&self) -> bool {
        !self.sink.events.is_empty() || !self.sink.notes.is_empty()
    }

    /// The notes must be published together with the events.
    pub fn take_events_and_notes(&mut self) -> (Vec<Event>, Notes) {
        (std::mem::take(&mut self.sink.events), std::mem::take(&mut self.sink.notes))
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        self.take_events_and_notes().0
    }
}
