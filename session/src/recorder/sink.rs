//! Where finished events go: the rules set each one's level, and it waits here to be published.

use std::net::IpAddr;
use std::sync::Arc;

use kwitness_config::Level;
use kwitness_events::*;
use kwitness_protocol::key;

use super::cause::{Cause, ClientRole};
use super::window::Tally;
use crate::rules::Rules;
use crate::time::Now;

pub struct Sink {
    pub rules: Arc<Rules>,
    pub session: Arc<Session>,
    pub peer: IpAddr,
    /// That of the request being recorded.
    pub role: ClientRole,
    pub events: Vec<Event>,
    pub notes: unfinished::Notes,
}

impl Sink {
    pub fn record(&mut self, now: Now, cause: Option<Cause>, body: Body) {
        self.emit(now.wall, cause.map(Cause::into), None, body);
    }

    pub fn level_of(&self, now: Now, cause: Cause, body: Body) -> Level {
        self.rules.treatment(&self.event(now.wall, Some(cause.into()), None, body), self.peer).0
    }

    /// The event with its redaction, unless the rules leave it out.
    pub fn if_recorded(&self, now: Now, cause: Cause, body: Body) -> Option<Event> {
        let event = self.event(now.wall, Some(cause.into()), None, body);
        let (level, redaction) = self.rules.treatment(&event, self.peer);
        (level > Level::None).then(|| Event { redaction: redaction.clone(), ..event })
    }

    /// Whether this is the proxy's own emitter, at its own audit topic.
    pub fn is_own_delivery(&self, topic: Option<&str>) -> bool {
        self.role == ClientRole::OwnEmitter
            && topic.is_some_and(|topic| self.rules.is_own_topic(topic))
    }

    /// Whether this is traffic on an audit topic, whose events cause more of it.
    pub fn is_about_trail(&self, cause: Cause, topic: Option<&str>) -> bool {
        // Anyone can claim to be an emitter, and must not get out of strict delivery by it.
        let is_emitter = self.role == ClientRole::OtherEmitter
            && matches!(cause.key, key::PRODUCE | key::METADATA)
            && !self.rules.is_strict();
        topic.is_some_and(|topic| is_emitter || self.rules.is_trail_topic(topic))
    }

    pub fn emit_tally(&mut self, api: &'static str, tally: Tally, body: Body) {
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
