//! Records a decision the first time that it is made, and counts its repeats.

use std::time::Instant;

use indexmap::map::Entry;
use kwitness_events::{Body, Decider, Decision, Op, Requested, ResourceType};
use kwitness_protocol::key;

use super::cause::{Cause, ClientRole};
use super::sink::Sink;
use super::window::Window;
use crate::time::Now;

#[derive(Default)]
pub struct Decisions {
    seen: Window<(&'static str, bool, Decision), ()>,
    announced: Window<Requested, ()>,
    has_used_admin_rights: bool,
}

impl Decisions {
    pub fn due(&self) -> Option<Instant> {
        self.seen.due
    }

    pub fn forget_announcements(&mut self) {
        self.announced = Window::default();
    }

    pub fn add(
        &mut self,
        sink: &mut Sink,
        now: Now,
        cause: Cause,
        is_allowed: bool,
        decision: Decision,
    ) {
        let topic = decision
            .resource_name
            .as_deref()
            .filter(|_| decision.resource_type == ResourceType::Topic);
        let is_needed_by_emitter = match cause.key {
            key::PRODUCE | key::METADATA => sink.is_own_delivery(topic),
            key::INIT_PRODUCER_ID => {
                decision.op == Op::IdempotentWrite && sink.role == ClientRole::OwnEmitter
            }
            _ => false,
        };
        if !sink.rules.records_decision(is_allowed) || is_allowed && is_needed_by_emitter {
            return;
        }
        let is_admin = is_allowed
            && (decision.decided_by, decision.resource_type)
                == (Decider::Broker, ResourceType::Cluster)
            && matches!(decision.op, Op::Alter | Op::AlterConfigs | Op::ClusterAction);
        if is_admin && !std::mem::replace(&mut self.has_used_admin_rights, true) {
            return sink.record(
                now,
                Some(cause),
                Body::OperationAllowed(Decision { admin_like: true, ..decision }),
            );
        }
        let window = match sink.is_about_trail(cause, topic) {
            true => sink.rules.trail_window(),
            false => sink.rules.decisions_window(),
        };
        if window.is_zero() {
            return sink.record(now, Some(cause), decision_body(is_allowed, decision));
        }
        self.seen.open(now, window);
        match self.seen.entries.entry((cause.api, is_allowed, decision)) {
            Entry::Occupied(mut seen) => seen.get_mut().0.add(now.wall, cause.correlation_id),
            Entry::Vacant(first) => {
                let body = decision_body(is_allowed, first.key().2.clone());
                self.seen.weight.add([first.key().2.resource_name.as_deref()]);
                first.insert(Default::default());
                sink.record(now, Some(cause), body);
                if self.seen.weight.is_too_much() {
                    self.flush(sink, None);
                }
            }
        }
    }

    /// In strict delivery, records what is about to go to the broker. A session's writes to one topic
    /// are announced once.
    pub fn announce(&mut self, sink: &mut Sink, now: Now, cause: Cause, requested: Requested) {
        if requested.op == Some(Op::Write) {
            if self.announced.weight.is_too_much() {
                self.announced = Window::default();
            }
            let name = requested.resource_name.as_deref();
            if sink.is_own_delivery(name) || self.announced.entries.contains_key(&requested) {
                return;
            }
            self.announced.weight.add([name]);
            self.announced.entries.insert(requested.clone(), Default::default());
        }
        sink.record(now, Some(cause), Body::OperationRequested(requested));
    }

    /// With `go_on`, decisions that keep repeating stay known, and so stay coalesced.
    pub fn flush(&mut self, sink: &mut Sink, go_on: Option<Now>) {
        for (key, (tally, ())) in std::mem::take(&mut self.seen).entries {
            if tally.count == 0 {
                continue;
            }
            sink.emit_tally(key.0, tally, decision_body(key.1, key.2.clone()));
            if let Some(now) = go_on {
                let window = sink.rules.decisions_window();
                self.seen
                    .open(now, if window.is_zero() { sink.rules.trail_window() } else { window });
                self.seen.weight.add([key.2.resource_name.as_deref()]);
                self.seen.entries.insert(key, Default::default());
            }
        }
    }
}

fn decision_body(is_allowed: bool, decision: Decision) -> Body {
    if is_allowed { Body::OperationAllowed(decision) } else { Body::OperationDenied(decision) }
}
