//! How a session ends. What is in flight gets a little time; what stays unanswered is recorded so.

use std::time::{Duration, Instant};

use kwitness_events::{Body, Party, ProtocolViolation, Violation};

use super::Session;
use super::exchange::{Answered, Call, Exchange, Lookup, Memo, Relayed};
use crate::audit::Cause;
use crate::clock::Now;
use crate::wire::{Malformed, Outbox};

/// For the broker's answers after the client has left, which tell what became of its writes, and
/// for the client to read the last answers after the broker has.
const AFTER_CLOSE: Duration = Duration::from_secs(5);
/// For the answers to the requests that came before a bad one.
const AFTER_VIOLATION: Duration = Duration::from_secs(1);

pub(super) struct Ending {
    pub initiator: Party,
    pub reason: String,
    pub deadline: Instant,
    pub is_aborted: bool,
}

/// Something that a peer must not send.
pub struct Fault {
    pub reason: Violation,
    pub detail: String,
    cause: Option<Cause>,
}

impl Fault {
    pub fn new(reason: Violation, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into(), cause: None }
    }

    pub(super) fn caused_by(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    pub(super) fn in_call(self, call: Call) -> Self {
        let detail = format!("{} v{}: {}", call.api.name(), call.version, self.detail);
        Self { detail, ..self }.caused_by(call.cause())
    }

    pub fn record(&self, sender: Party, recorder: &mut crate::audit::Recorder, now: Now) {
        let violation =
            ProtocolViolation { reason: self.reason, detail: self.detail.clone(), sender };
        recorder.record(now, self.cause, Body::ProtocolViolation(violation));
    }

    /// The `reason` of the connection's closing events.
    pub fn close_reason(&self) -> String {
        format!("protocol violation: {}", self.detail)
    }
}

impl From<Malformed> for Fault {
    fn from(malformed: Malformed) -> Self {
        let is_limit = malformed == Malformed::TooManyElements;
        Self::new(
            if is_limit { Violation::LimitExceeded } else { Violation::MalformedFrame },
            malformed.to_string(),
        )
    }
}

impl Session {
    /// Takes no more requests. The first reason stands, and the earliest deadline.
    pub fn end(&mut self, initiator: Party, reason: &str, deadline: Instant) {
        let first = || Ending { initiator, reason: reason.into(), deadline, is_aborted: false };
        let ending = self.ending.get_or_insert_with(first);
        ending.deadline = ending.deadline.min(deadline);
    }

    pub fn violation(&mut self, sender: Party, fault: Fault, now: Now) {
        fault.record(sender, &mut self.recorder, now);
        self.end(Party::Proxy, &fault.close_reason(), now.instant + AFTER_VIOLATION);
        if sender == Party::Broker {
            self.give_up_on_broker(now);
        }
    }

    pub fn client_closed(&mut self, reason: &str, now: Now) {
        self.is_client_gone = true;
        self.end(Party::Client, reason, now.instant + AFTER_CLOSE);
    }

    pub fn broker_closed(&mut self, reason: &str, now: Now) {
        self.note_broker_close(now);
        self.end(Party::Broker, reason, now.instant + AFTER_CLOSE);
        // No inquiry will be answered now, so what waits for one goes out as it is.
        for answered in &mut self.answered {
            if let Answered::Relayed { lookup, .. } = answered {
                *lookup = Lookup::Done;
            }
        }
        self.release(now);
        self.give_up_on_broker(now);
    }

    pub fn is_ending(&self) -> bool {
        self.ending.is_some()
    }

    pub fn expects_responses(&self) -> bool {
        self.ending.is_none() || !self.awaiting.is_empty()
    }

    pub fn is_over(&self) -> bool {
        self.ending.is_some()
            && self.awaiting.is_empty()
            && self.answered.is_empty()
            && self.parked.is_none()
            && self.to_broker.is_empty()
            && self.to_client.is_empty()
    }

    /// Whether the session ended with requests unanswered or answers unsent.
    pub fn was_cut_off(&self) -> bool {
        self.ending.as_ref().is_some_and(|ending| ending.is_aborted)
    }

    /// Records what is still open, and says who ended the session and why.
    pub fn finish(&mut self, now: Now) -> (Party, String) {
        self.give_up_on_broker(now);
        let (initiator, reason) = self
            .ending
            .take()
            .map_or((Party::Proxy, String::new()), |ending| (ending.initiator, ending.reason));
        let abandoned = self.login.fail(&match initiator {
            Party::Client => "the client abandoned the login".to_owned(),
            Party::Broker => "the broker closed the connection without an answer".to_owned(),
            Party::Proxy => format!("the proxy closed the connection: {reason}"),
        });
        self.conclude_login(abandoned, None, now);
        self.recorder.flush();
        (initiator, reason)
    }

    pub(super) fn abort(&mut self, now: Now) {
        if let Some(ending) = &mut self.ending {
            ending.is_aborted = true;
        }
        self.give_up_on_broker(now);
        self.to_client = Outbox::default();
    }

    fn give_up_on_broker(&mut self, now: Now) {
        (self.parked, self.to_broker) = (None, Outbox::default());
        for answered in std::mem::take(&mut self.answered) {
            if let Answered::Relayed { relayed, .. } = answered {
                self.record_unanswered(relayed, now);
            }
        }
        for exchange in std::mem::take(&mut self.awaiting) {
            if let Exchange::Relayed(relayed) = exchange {
                self.record_unanswered(relayed, now);
            }
        }
    }

    pub(super) fn record_unanswered(&mut self, mut relayed: Relayed, now: Now) {
        let call = relayed.call;
        self.recorder.set_client_id(relayed.client_id.as_deref());
        if let Some(request) = relayed.request() {
            self.record_effects(&relayed, request, None, relayed.denials.as_deref(), now);
        }
        let details = relayed.details.take();
        if let Memo::Produce(produced) = relayed.memo {
            self.record_unanswered_produce(call, produced, now);
        }
        if let Some(details) = details {
            super::request_events::finish(&mut self.recorder, call, details, None, now);
        }
    }
}
