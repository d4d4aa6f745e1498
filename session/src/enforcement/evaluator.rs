//! Puts a session's questions to the policy, caches the verdicts, and records the decisions.

use std::sync::Arc;

use foldhash::HashMap;
use kwitness_events::{Decider, Decision, Op, ResourceType, Session};

use super::question::Question;
use crate::api::Alternative;
use crate::call::Call;
use crate::context::Context;
use crate::policy::{Policy, Subject, Verdict};

const MAX_CACHED: usize = 4096;
const MAX_CACHED_NAME: usize = 255;

/// A policy, and its verdicts for one identity.
pub struct DecisionCache {
    pub policy: Arc<Policy>,
    session: Arc<Session>,
    /// A login whose end cannot be seen may already have changed who the client is.
    is_identity_unsettled: bool,
    verdicts: HashMap<(Op, ResourceType, Option<Alternative>, Arc<str>), Verdict>,
}

impl DecisionCache {
    pub fn new(policy: Arc<Policy>, session: Arc<Session>) -> Self {
        Self { policy, session, is_identity_unsettled: false, verdicts: HashMap::default() }
    }

    /// Forgets the verdicts if they were for another identity.
    pub fn follow(&mut self, session: &Arc<Session>, is_identity_unsettled: bool) {
        if !Arc::ptr_eq(&self.session, session)
            || self.is_identity_unsettled != is_identity_unsettled
        {
            (self.session, self.is_identity_unsettled) = (session.clone(), is_identity_unsettled);
            self.verdicts.clear();
        }
    }
}

/// The policy, while one request or response is being filtered. Each answer is `None` for a topic id
/// whose name no broker will tell.
pub struct PolicyEvaluator<'s> {
    pub cache: &'s mut DecisionCache,
    pub cx: &'s mut Context,
    pub call: Call,
}

impl PolicyEvaluator<'_> {
    /// Decides without an event, as for what a listing shows.
    pub fn peek(&mut self, question: Question) -> Option<bool> {
        match self.cache.policy.is_enforced {
            true => Some(self.evaluate(question)?.1.is_allowed),
            false => Some(true),
        }
    }

    /// Decides, and records the decision.
    pub fn decide(&mut self, question: Question) -> Option<bool> {
        let (policy_name, dry_run) =
            (Some(self.cache.policy.name.clone()), !self.cache.policy.is_enforced);
        let Some((decision, verdict)) = self.evaluate(question) else {
            return dry_run.then_some(true);
        };
        if verdict.is_allowed && question.is_deny_rule_only {
            return Some(true);
        }
        let decision = Decision {
            decided_by: Decider::Proxy,
            policy_name,
            matched_rule: verdict.rule,
            dry_run,
            ..decision
        };
        self.cx.recorder.decision(self.cx.now, self.call.cause(), verdict.is_allowed, decision);
        Some(verdict.is_allowed || dry_run)
    }

    /// Whether the session's principal is `User:` and this name.
    pub fn is_user(&self, name: &str) -> bool {
        let principal = self.cache.session.principal.as_deref();
        !self.cache.is_identity_unsettled
            && principal.and_then(|principal| principal.strip_prefix("User:")) == Some(name)
    }

    fn evaluate(&mut self, question: Question) -> Option<(Decision, Verdict)> {
        let Question { op, resource, entry, or, principal_type, is_deny_rule_only } = question;
        let decision = self.cx.decision(op, resource, Some(entry), principal_type);
        let name = decision.resource_name.clone()?;
        let DecisionCache { policy, session, is_identity_unsettled, verdicts } = &mut *self.cache;
        let principal = session.principal.as_deref().filter(|_| !*is_identity_unsettled);
        let subject = Subject { principal, groups: &session.groups, peer: self.cx.recorder.peer() };
        if verdicts.len() >= MAX_CACHED {
            verdicts.clear();
        }
        let verdict = match name.len() {
            ..=MAX_CACHED_NAME => verdicts
                .entry((op, resource, or, name))
                .or_insert_with_key(|key| policy.evaluate(subject, op, resource, &key.3, or))
                .clone(),
            _ => policy.evaluate(subject, op, resource, &name, or),
        };
        // Only a deny rule leaves its name on a denial.
        let is_allowed = verdict.is_allowed || is_deny_rule_only && verdict.rule.is_none();
        Some((decision, Verdict { is_allowed, ..verdict }))
    }
}
