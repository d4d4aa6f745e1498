//! Records a decision the first time that it is made, and counts its repeats.

use indexmap::map::Entry;
use kwitness_events::{Body, Decider, Decision, Op, Requested, ResourceType};

use super::{Cause, Recorder, Standing};
use crate::audit::window::Window;
use crate::clock::Now;

impl Recorder {
    pub fn decision(&mut self, now: Now, cause: Cause, is_allowed: bool, decision: Decision) {
        let topic = decision
            .resource_name
            .as_deref()
            .filter(|_| decision.resource_type == ResourceType::Topic);
        let is_about_trail = self.is_about_trail(cause, topic);
        if decision.resource_type == ResourceType::Topic {
            self.requested_topics.note(is_about_trail);
        }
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
        let window = match is_about_trail {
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
                self.decisions.weight.add([first.key().2.resource_name.as_deref()]);
                first.insert(Default::default());
                self.record(now, Some(cause), body);
                if self.decisions.weight.is_too_much() {
                    self.flush_decisions(None);
                }
            }
        }
    }

    /// In strict delivery, records what is about to go to the broker. A session's writes to one topic
    /// are announced once.
    pub fn requested(&mut self, now: Now, cause: Cause, requested: Requested) {
        if requested.op == Some(Op::Write) {
            if self.announced.weight.is_too_much() {
                self.announced = Window::default();
            }
            let name = requested.resource_name.as_deref();
            if self.is_exempt(name) || self.announced.entries.contains_key(&requested) {
                return;
            }
            self.announced.weight.add([name]);
            self.announced.entries.insert(requested.clone(), Default::default());
        }
        self.record(now, Some(cause), Body::OperationRequested(requested));
    }

    /// With `go_on`, decisions that keep repeating stay known, and so stay coalesced.
    pub(super) fn flush_decisions(&mut self, go_on: Option<Now>) {
        for (key, (tally, ())) in std::mem::take(&mut self.decisions).entries {
            if tally.count == 0 {
                continue;
            }
            self.emit_tally(key.0, tally, decision_body(key.1, key.2.clone()));
            if let Some(now) = go_on {
                let window = self.rules.decisions_window();
                self.decisions
                    .open(now, if window.is_zero() { self.rules.trail_window() } else { window });
                self.decisions.weight.add([key.2.resource_name.as_deref()]);
                self.decisions.entries.insert(key, Default::default());
            }
        }
    }
}

fn decision_body(is_allowed: bool, decision: Decision) -> Body {
    if is_allowed { Body::OperationAllowed(decision) } else { Body::OperationDenied(decision) }
}
