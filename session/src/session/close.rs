//! How a session ends. The requests in flight get a little time, and those that stay unanswered are
//! recorded with an unknown outcome.

use std::time::{Duration, Instant};

use kwitness_events::{Party, Violation};
use kwitness_protocol::Outbox;

use super::Session;
use crate::auditors::requests;
use crate::fault::Fault;
use crate::in_flight::{Relayed, RequestKind};
use crate::lifecycle::Closer;
use crate::limits::Timeout;
use crate::time::Now;

/// The time for the broker's responses after the client has left, which tell what became of its
/// writes, and for the client to read the last responses after the broker has left.
const AFTER_CLOSE: Duration = Duration::from_secs(5);
/// The time for the responses to the requests that came before a bad one.
const AFTER_VIOLATION: Duration = Duration::from_secs(1);

impl Session {
    /// Takes no more requests. The first closer stands, and so does the earliest deadline.
    pub fn close(&mut self, closer: Closer, deadline: Instant) {
        self.lifecycle.close(closer, deadline);
    }

    pub fn violation(&mut self, sender: Party, fault: Fault, now: Now) {
        self.cx.now = now;
        fault.record(sender, &mut self.cx.recorder, now);
        self.close_within(Closer::Proxy(fault.close_reason()), AFTER_VIOLATION);
        if sender == Party::Broker {
            self.give_up_on_broker();
        }
    }

    pub fn client_closed(&mut self, reason: &str, now: Now) {
        self.close(Closer::Client(reason.into()), now.instant + AFTER_CLOSE);
    }

    pub fn broker_closed(&mut self, reason: &str, now: Now) {
        self.cx.now = now;
        self.authenticator.note_broker_close(&mut self.cx, self.in_flight.awaits_response());
        self.close_within(Closer::Broker(reason.into()), AFTER_CLOSE);
        self.in_flight.cancel_lookups();
        self.release_responses();
        self.give_up_on_broker();
    }

    /// Ends the session at once, for a caller that cannot do its errand or use its broker. The
    /// responses that are ready still go to the client.
    pub fn give_up(&mut self, closer: Closer, now: Now) {
        self.cx.now = now;
        self.close_within(closer, AFTER_VIOLATION);
        self.give_up_on_broker();
    }

    /// `None` until the session begins to close.
    pub fn closer(&self) -> Option<&Closer> {
        self.lifecycle.closer()
    }

    pub fn expects_responses(&self) -> bool {
        self.closer().is_none() || self.in_flight.awaits_response()
    }

    pub fn is_over(&self) -> bool {
        self.closer().is_some() && self.lifecycle.awaited().is_none() && self.in_flight.is_empty()
    }

    /// Whether the session ended with requests unanswered or responses unsent.
    pub fn was_cut_off(&self) -> bool {
        self.lifecycle.is_aborted()
    }

    /// Records what is still open, and says who ended the session and why.
    pub fn finish(&mut self, now: Now) -> (Party, String) {
        self.cx.now = now;
        self.give_up_on_broker();
        let (initiator, reason) =
            self.closer().cloned().unwrap_or(Closer::Proxy(String::new())).describe();
        self.authenticator.note_close(&mut self.cx, initiator, &reason);
        self.cx.recorder.flush();
        (initiator, reason)
    }

    pub(super) fn close_within(&mut self, closer: Closer, time: Duration) {
        self.close(closer, self.cx.now.instant + time);
    }

    pub(super) fn enforce_deadlines(&mut self) {
        let now = self.cx.now;
        let exceeded = |detail: String| Fault::new(Violation::LimitExceeded, detail);
        match self
            .limits
            .expired(self.authenticator.stage(), now.instant)
            .filter(|_| self.closer().is_none())
        {
            None => {}
            Some(Timeout::Login(limit) | Timeout::Idle(limit))
                if self.in_flight.awaits_response() =>
            {
                self.violation(Party::Broker, exceeded(format!("no answer within {limit}")), now)
            }
            Some(Timeout::Login(limit)) => {
                self.violation(Party::Client, exceeded(format!("no login within {limit}")), now)
            }
            // Clients leave connections unused all the time, so this is nobody's fault.
            Some(Timeout::Idle(limit)) => {
                self.close_within(Closer::Proxy(format!("idle for {limit}")), Duration::ZERO)
            }
        }
        if self.lifecycle.deadline().is_some_and(|deadline| deadline <= now.instant) {
            self.abort();
        }
    }

    pub(super) fn abort(&mut self) {
        self.lifecycle.abort();
        self.give_up_on_broker();
        self.in_flight.to_client = Outbox::default();
    }

    fn give_up_on_broker(&mut self) {
        self.lifecycle.take_held();
        for relayed in self.in_flight.abandon() {
            self.record_unanswered(relayed);
        }
    }

    pub(super) fn record_unanswered(&mut self, relayed: Relayed) {
        self.cx.recorder.set_client_id(relayed.client_id.as_deref());
        if let Some(request) = relayed.request() {
            self.record_effects(&relayed, request, None);
        }
        if let RequestKind::Produce(produced) = &relayed.kind {
            produced.record_unanswered(&mut self.cx, relayed.call);
        }
        if let Some(details) = relayed.details {
            requests::finish(&mut self.cx, relayed.call, details, None);
        }
    }
}
