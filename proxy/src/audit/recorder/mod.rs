//! Makes the events of one session.

mod decisions;
mod repeats;
mod requested_topics;
mod transfers;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use kwitness_config::Level;
use kwitness_emitters::Context;
use kwitness_events::*;

use self::repeats::Repeats;
use self::requested_topics::{RequestedTopics, is_emitters};
use self::transfers::Transfers;
pub use self::transfers::{Moved, Transfer};
use super::Rules;
use super::window::{Tally, Window};
use crate::clock::Now;

/// Every event of a session repeats it, so its length is bounded.
const MAX_CLIENT_ID: usize = 1024;

/// The request that something happened in.
#[derive(Clone, Copy)]
pub struct Cause {
    pub api: &'static str,
    pub correlation_id: i32,
}

impl From<Cause> for RequestRef {
    fn from(cause: Cause) -> Self {
        Self { api: cause.api.into(), correlation_id: cause.correlation_id }
    }
}

/// What a client id says of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Client,
    /// It looks like another proxy's emitter. Anyone can claim that, so it exempts nothing.
    OtherEmitter,
    OwnEmitter,
}

pub struct Recorder {
    rules: Arc<Rules>,
    session: Arc<Session>,
    peer: IpAddr,
    has_used_admin_rights: bool,
    client_id: Option<Arc<[u8]>>,
    standing: Standing,
    /// For ordinary topics, and for audit topics.
    transfers: [Transfers; 2],
    decisions: Window<(&'static str, bool, Decision), ()>,
    announced: Window<Requested, ()>,
    repeats: Option<Box<Repeats>>,
    requested_topics: RequestedTopics,
    events: Vec<Event>,
}

impl Recorder {
    pub fn new(rules: Arc<Rules>, session: Session, peer: IpAddr) -> Self {
        Self {
            rules,
            session: Arc::new(session),
            peer,
            has_used_admin_rights: false,
            client_id: None,
            standing: Standing::Client,
            transfers: Default::default(),
            decisions: Window::default(),
            announced: Default::default(),
            repeats: None,
            requested_topics: RequestedTopics::default(),
            events: Vec::new(),
        }
    }

    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// Takes over the rules of a reload, and returns whether they are new. What was gathered so
    /// far is emitted by the old rules, but no real name comes out once pseudonyms are on.
    pub fn follow(&mut self, rules: &Arc<Rules>) -> bool {
        if Arc::ptr_eq(rules, &self.rules) {
            return false;
        }
        self.flush();
        if let Some(pseudonyms) = rules.pseudonyms() {
            for event in &mut self.events {
                let omit = event.redaction.as_ref().map(|old| old.omit.clone()).unwrap_or_default();
                event.redaction =
                    Some(Arc::new(Redaction { omit, pseudonyms: Some(pseudonyms.clone()) }));
            }
        }
        self.rules = rules.clone();
        true
    }

    pub fn peer(&self) -> IpAddr {
        self.peer
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }

    /// Changes who the session is. What was gathered so far is emitted under the old name.
    pub fn update(&mut self, change: impl FnOnce(&mut Session)) {
        let mut session = Session::clone(&self.session);
        change(&mut session);
        if session != *self.session {
            self.flush();
            self.session = Arc::new(session);
        }
    }

    pub fn standing_of(&self, client_id: Option<&[u8]>) -> Standing {
        match client_id.filter(|id| Context::is_client_id(id)) {
            Some(id) if self.rules.is_own_emitter(id) => Standing::OwnEmitter,
            Some(_) => Standing::OtherEmitter,
            None => Standing::Client,
        }
    }

    pub fn client_id(&self) -> Option<Arc<[u8]>> {
        self.client_id.clone()
    }

    pub fn set_client_id(&mut self, client_id: Option<&[u8]>) {
        if self.client_id.as_deref() == client_id {
            return;
        }
        self.client_id = client_id.map(Into::into);
        self.standing = self.standing_of(client_id);
        // An emitter's id is a key to its proxy's exemption, and the trail has many readers.
        let is_secret = self.standing > Standing::Client;
        let shown = if is_secret {
            Some(Context::CLIENT_ID_PREFIX.into())
        } else {
            client_id.map(String::from_utf8_lossy)
        };
        let shown = shown.map(|id| text::clipped(&id, MAX_CLIENT_ID).into());
        self.update(|session| session.client_id = shown);
    }

    /// Records something that is never coalesced.
    pub fn record(&mut self, now: Now, cause: Option<Cause>, body: Body) {
        self.emit(now.wall, cause.map(Cause::into), None, body);
    }

    /// The level at which an event would be recorded.
    pub fn level_of(&self, now: Now, cause: Cause, body: Body) -> Level {
        self.rules.treatment(&self.event(now.wall, Some(cause.into()), None, body), self.peer).0
    }

    /// When [`Self::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        [
            self.transfers[0].due,
            self.transfers[1].due,
            self.decisions.due,
            self.repeats.as_ref().and_then(|repeats| repeats.due()),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn tick(&mut self, now: Now) {
        for index in 0..self.transfers.len() {
            if self.transfers[index].is_due(now) {
                self.flush_transfers(index);
            }
        }
        if self.decisions.is_due(now) {
            self.flush_decisions(Some(now));
        }
        self.flush_repeats(Some(now));
    }

    pub fn flush(&mut self) {
        self.announced = Window::default();
        self.flush_decisions(None);
        (0..self.transfers.len()).for_each(|index| self.flush_transfers(index));
        self.flush_repeats(None);
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    fn is_exempt(&self, topic: Option<&str>) -> bool {
        self.standing == Standing::OwnEmitter
            && topic.is_some_and(|topic| self.rules.is_own_topic(topic))
    }

    /// Call it before the decisions of a request whose `Request` event will follow them.
    pub fn begin_request(&mut self) {
        self.requested_topics.forget();
    }

    fn is_about_trail(&self, cause: Cause, topic: Option<&str>) -> bool {
        // Anyone can claim to be an emitter, and must not get out of strict delivery by it.
        let is_emitter = self.standing == Standing::OtherEmitter
            && is_emitters(cause)
            && !self.rules.is_strict();
        topic.is_some_and(|topic| is_emitter || self.rules.is_trail_topic(topic))
    }

    fn emit_tally(&mut self, api: &'static str, tally: Tally, body: Body) {
        let request = RequestRef { api: api.into(), correlation_id: tally.correlation_id };
        self.emit(tally.last, Some(request), tally.coalesced(), body);
    }

    fn emit(
        &mut self,
        timestamp: Timestamp,
        request: Option<RequestRef>,
        coalesced: Option<Coalesced>,
        body: Body,
    ) {
        let mut event = self.event(timestamp, request, coalesced, body);
        let (level, redaction) = self.rules.treatment(&event, self.peer);
        if let Body::AdminChange(change) = &mut event.body {
            change.retention_ms.take_if(|_| level < Level::Request);
            let bodies = [
                (Level::Request, &mut change.request),
                (Level::Response, &mut change.response),
                (Level::State, &mut change.before),
                (Level::State, &mut change.after),
            ];
            bodies
                .into_iter()
                .filter(|(needed, _)| level < *needed)
                .for_each(|(_, body)| *body = None);
        }
        if let Body::Request(details) = &mut event.body {
            details.request.take_if(|_| level < Level::Request);
            details.response.take_if(|_| level < Level::Response);
        }
        if level > Level::None {
            self.events.push(Event { redaction: redaction.clone(), ..event });
        }
    }

    fn event(
        &self,
        timestamp: Timestamp,
        request: Option<RequestRef>,
        coalesced: Option<Coalesced>,
        body: Body,
    ) -> Event {
        Event {
            timestamp,
            session: Some(self.session.clone()),
            request,
            coalesced,
            body,
            redaction: None,
        }
    }
}
