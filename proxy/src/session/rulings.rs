//! Puts a session's questions to the proxy's policy, remembers the rulings, and records them.

use std::sync::Arc;

use foldhash::HashMap;
use kwitness_events::{Decider, Decision, Op, ResourceType};

use super::Session;
use super::exchange::Call;
use super::names::Names;
use super::response::decision;
use crate::api::Alternative;
use crate::audit::{Cause, Recorder};
use crate::authorization::{Judge, Policy, Question, Ruling, Subject};
use crate::clock::Now;

const MAX_CACHED: usize = 4096;

/// A policy, and what it has ruled for one identity.
pub(super) struct Rulings {
    policy: Arc<Policy>,
    made_for: (Arc<kwitness_events::Session>, bool),
    cache: HashMap<(Op, ResourceType, Option<Alternative>, Arc<str>), Ruling>,
}

impl Rulings {
    pub fn of(recorder: &Recorder) -> Option<Box<Self>> {
        let policy =
            recorder.rules().policies.get(recorder.session().virtual_cluster.as_deref()?)?.clone();
        Some(Box::new(Self {
            policy,
            made_for: (recorder.session().clone(), false),
            cache: HashMap::default(),
        }))
    }
}

pub(super) struct Bench<'s> {
    rulings: &'s mut Rulings,
    names: &'s Names,
    recorder: &'s mut Recorder,
    cause: Cause,
    now: Now,
}

impl Bench<'_> {
    fn rule(&mut self, question: Question) -> Option<(Decision, Ruling)> {
        let Question { op, resource, entry, or, principal_type, is_deny_rule_only } = question;
        let decision = decision(self.names, op, resource, Some(entry), principal_type);
        let name = decision.resource_name.clone()?;
        let Rulings { policy, made_for: (session, is_logging_in), cache } = &mut *self.rulings;
        let principal = session.principal.as_deref().filter(|_| !*is_logging_in);
        let subject = Subject { principal, groups: &session.groups, peer: self.recorder.peer() };
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        let ruling = match name.len() {
            ..256 => cache
                .entry((op, resource, or, name))
                .or_insert_with_key(|key| policy.rule(subject, op, resource, &key.3, or))
                .clone(),
            _ => policy.rule(subject, op, resource, &name, or),
        };
        // Only a deny rule leaves its name on a denial.
        let is_allowed = ruling.is_allowed || is_deny_rule_only && ruling.rule.is_none();
        Some((decision, Ruling { is_allowed, ..ruling }))
    }
}

impl Judge for Bench<'_> {
    fn peek(&mut self, question: Question) -> Option<bool> {
        if self.rulings.policy.is_enforced {
            Some(self.rule(question)?.1.is_allowed)
        } else {
            Some(true)
        }
    }

    fn decide(&mut self, question: Question) -> Option<bool> {
        let (policy_name, dry_run) =
            (Some(self.rulings.policy.name.clone()), !self.rulings.policy.is_enforced);
        let Some((decision, ruling)) = self.rule(question) else { return dry_run.then_some(true) };
        if ruling.is_allowed && question.is_deny_rule_only {
            return Some(true);
        }
        let decision = Decision {
            decided_by: Decider::Proxy,
            policy_name,
            matched_rule: ruling.rule,
            dry_run,
            ..decision
        };
        self.recorder.decision(self.now, self.cause, ruling.is_allowed, decision);
        Some(ruling.is_allowed || dry_run)
    }

    fn is_user(&self, name: &str) -> bool {
        let (session, is_logging_in) = &self.rulings.made_for;
        !is_logging_in
            && session.principal.as_deref().and_then(|principal| principal.strip_prefix("User:"))
                == Some(name)
    }
}

impl Session {
    pub(super) fn bench(&mut self, call: Call, now: Now) -> Option<Bench<'_>> {
        let rulings = self.rulings.as_deref_mut()?;
        // A login whose end cannot be seen may already have changed who the client is.
        let is_logging_in = self.login.is_opaque();
        if !Arc::ptr_eq(&rulings.made_for.0, self.recorder.session())
            || rulings.made_for.1 != is_logging_in
        {
            rulings.made_for = (self.recorder.session().clone(), is_logging_in);
            rulings.cache.clear();
        }
        Some(Bench {
            rulings,
            names: &self.names,
            recorder: &mut self.recorder,
            cause: call.cause(),
            now,
        })
    }

    pub(super) fn is_enforcing(&self) -> bool {
        self.rulings.as_ref().is_some_and(|rulings| rulings.policy.is_enforced)
    }
}
