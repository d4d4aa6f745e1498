//! Makes the events of one session.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use indexmap::map::Entry;
use kwitness_config::Level;
use kwitness_emitters::Context;
use kwitness_events::*;

use super::Rules;
use super::window::{Tally, Window};
use crate::clock::Now;

/// An event with this many ranges is emitted early, which keeps every line short.
const MAX_RANGES: usize = 128;
const MAX_ANNOUNCED: usize = 4096;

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

/// What makes two movements of records the same, for coalescing.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Transfer {
    pub topic: Topic,
    pub partition: i32,
    /// `None` for a read.
    pub outcome: Option<WriteOutcome>,
    /// The share group of a read, or the transactional id of a write.
    pub on_behalf_of: Option<Arc<str>>,
}

#[derive(Default)]
pub struct Moved {
    pub offsets: Offsets,
    pub partial: Offsets,
    pub acquired: Offsets,
    pub records: u64,
    pub bytes: u64,
}

type Transfers = Window<(&'static str, Transfer), Moved>;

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
    announced: foldhash::HashSet<Requested>,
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
            events: Vec::new(),
        }
    }

    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// What was gathered so far is emitted by the old rules.
    pub fn set_rules(&mut self, rules: Arc<Rules>) {
        self.flush();
        self.rules = rules;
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
        self.update(|session| session.client_id = shown.map(Into::into));
    }

    /// Records something that is never coalesced.
    pub fn record(&mut self, now: Now, cause: Option<Cause>, body: Body) {
        self.emit(now.wall, cause.map(Cause::into), None, body);
    }

    /// The level at which an event would be recorded.
    pub fn level_of(&self, now: Now, cause: Cause, body: Body) -> Level {
        self.rules.treatment(&self.event(now.wall, Some(cause.into()), None, body), self.peer).0
    }

    pub fn decision(&mut self, now: Now, cause: Cause, is_allowed: bool, decision: Decision) {
        let topic = decision
            .resource_name
            .as_deref()
            .filter(|_| decision.resource_type == ResourceType::Topic);
        let is_needed_by_emitter = match cause.api {
            "Produce" | "Metadata" => self.is_exempt(topic),
            api => {
                api == "InitProducerId"
                    && decision.op == Op::IdempotentWrite
                    && self.standing == Standing::OwnEmitter
            }
        };
        if !self.rules.records_decision(is_allowed) || is_allowed && is_needed_by_emitter {
            return;
        }
        let is_admin = is_allowed
            && (decision.decided_by, decision.resource_type)
                == (Decider::Broker, ResourceType::Cluster)
            && matches!(decision.op, Op::Alter | Op::AlterConfigs | Op::ClusterAction);
        if is_admin && !std::mem::replace(&mut self.has_used_admin_rights, true) {
            return self.record(
                now,
                Some(cause),
                Body::OperationAllowed(Decision { admin_like: true, ..decision }),
            );
        }
        let window = match self.is_about_trail(topic) {
            true => self.rules.trail_window(),
            false => self.rules.decisions_window(),
        };
        if window.is_zero() {
            return self.record(now, Some(cause), decision_body(is_allowed, decision));
        }
        self.decisions.open(now, window);
        match self.decisions.entries.entry((cause.api, is_allowed, decision)) {
            Entry::Occupied(mut seen) => seen.get_mut().0.add(now.wall, cause.correlation_id),
            Entry::Vacant(first) => {
                let body = decision_body(is_allowed, first.key().2.clone());
                first.insert(Default::default());
                self.record(now, Some(cause), body);
                if self.decisions.is_crowded() {
                    self.flush_decisions(None);
                }
            }
        }
    }

    /// In strict delivery, records what is about to go to the broker. A session's writes to one topic
    /// are announced once.
    pub fn requested(&mut self, now: Now, cause: Cause, requested: Requested) {
        if requested.op == Some(Op::Write) {
            if self.announced.len() >= MAX_ANNOUNCED {
                self.announced.clear();
            }
            if self.is_exempt(requested.resource_name.as_deref())
                || !self.announced.insert(requested.clone())
            {
                return;
            }
        }
        self.record(now, Some(cause), Body::OperationRequested(requested));
    }

    /// Records a read or a write. `add` says what moved.
    pub fn transfer(
        &mut self,
        now: Now,
        cause: Cause,
        transfer: Transfer,
        add: impl FnOnce(&mut Moved),
    ) {
        let topic = transfer.topic.topic_name.as_deref();
        if !self.rules.is_enabled() || transfer.outcome.is_some() && self.is_exempt(topic) {
            return;
        }
        let is_trail = self.is_about_trail(topic);
        let length = if is_trail { self.rules.trail_window() } else { self.rules.offsets_window() };
        if length.is_zero() {
            let mut moved = Moved::default();
            add(&mut moved);
            return self.record(now, Some(cause), transfer_body(transfer, moved));
        }
        let window = &mut self.transfers[usize::from(is_trail)];
        window.open(now, length);
        let mut entry = match window.entries.entry((cause.api, transfer)) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => entry.insert_entry(Default::default()),
        };
        let (tally, moved) = entry.get_mut();
        tally.add(now.wall, cause.correlation_id);
        add(moved);
        if [&moved.offsets, &moved.partial, &moved.acquired]
            .iter()
            .any(|list| list.ranges().len() >= MAX_RANGES)
        {
            let ((api, transfer), (tally, moved)) = entry.swap_remove_entry();
            self.emit_tally(api, tally, transfer_body(transfer, moved));
        } else if window.is_crowded() {
            self.flush_transfers(usize::from(is_trail));
        }
    }

    /// When [`Self::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        [self.transfers[0].due, self.transfers[1].due, self.decisions.due]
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
    }

    pub fn flush(&mut self) {
        self.announced.clear();
        self.flush_decisions(None);
        (0..self.transfers.len()).for_each(|index| self.flush_transfers(index));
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

    fn is_about_trail(&self, topic: Option<&str>) -> bool {
        // Anyone can claim to be an emitter, and must not get out of strict delivery by it.
        let is_emitter = self.standing == Standing::OtherEmitter && !self.rules.is_strict();
        topic.is_some_and(|topic| is_emitter || self.rules.is_trail_topic(topic))
    }

    fn flush_transfers(&mut self, index: usize) {
        for ((api, transfer), (tally, moved)) in std::mem::take(&mut self.transfers[index]).entries
        {
            self.emit_tally(api, tally, transfer_body(transfer, moved));
        }
    }

    /// With `go_on`, decisions that keep repeating stay known, and so stay coalesced.
    fn flush_decisions(&mut self, go_on: Option<Now>) {
        for (key, (tally, ())) in std::mem::take(&mut self.decisions).entries {
            if tally.count == 0 {
                continue;
            }
            self.emit_tally(key.0, tally, decision_body(key.1, key.2.clone()));
            if let Some(now) = go_on {
                let window = self.rules.decisions_window();
                self.decisions
                    .open(now, if window.is_zero() { self.rules.trail_window() } else { window });
                self.decisions.entries.insert(key, Default::default());
            }
        }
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

fn decision_body(is_allowed: bool, decision: Decision) -> Body {
    if is_allowed { Body::OperationAllowed(decision) } else { Body::OperationDenied(decision) }
}

fn transfer_body(transfer: Transfer, moved: Moved) -> Body {
    let Transfer { topic, partition, outcome, on_behalf_of } = transfer;
    let Moved { offsets, partial, acquired, records, bytes } = moved;
    match outcome {
        Some(outcome) => Body::Write(Write {
            topic,
            partition,
            offsets,
            records,
            bytes,
            transactional_id: on_behalf_of,
            outcome,
        }),
        None => Body::Read(Read {
            topic,
            partition,
            offsets,
            partial_offsets: partial,
            records,
            bytes,
            group_id: on_behalf_of,
            acquired_offsets: acquired,
        }),
    }
}
