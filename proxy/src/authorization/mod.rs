//! Who may do what: the broker's decisions, as its answers show them, and the proxy's own policy.

pub mod amend;
pub mod broker;
mod policy;
mod refusal;
pub mod screen;
#[cfg(test)]
mod tests;

use kwitness_events::{Op, ResourceType};

pub use self::policy::{Policy, Ruling, Subject};
pub use self::refusal::transcode;
use crate::api::{Alternative, Entry};

const UNKNOWN_TOPIC_ID: i16 = 100;

/// May this be done?
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub op: Op,
    pub resource: ResourceType,
    pub entry: Entry<'a>,
    pub or: Option<Alternative>,
    /// What goes before the name of a `User` resource.
    pub principal_type: &'a str,
    /// Only a deny rule can make the answer no, and a yes is no decision.
    pub is_deny_rule_only: bool,
}

impl<'a> Question<'a> {
    pub fn new(op: Op, resource: ResourceType, entry: Entry<'a>) -> Self {
        Self { op, resource, entry, or: None, principal_type: "User", is_deny_rule_only: false }
    }

    fn of(check: &crate::api::Check, entry: Entry<'a>) -> Self {
        Self {
            op: check.op,
            resource: check.resource,
            entry,
            or: check.or,
            principal_type: "User",
            is_deny_rule_only: check.is_deny_rule_only,
        }
    }

    pub fn may_create(topic: Entry<'a>) -> Self {
        Self {
            or: Some(Alternative::OnCluster(Op::Create)),
            ..Self::new(Op::Create, ResourceType::Topic, topic)
        }
    }
}

/// A session's policy, as requests and responses meet it. Each answer is `None` for a topic id
/// whose name no broker will tell, which can be neither allowed nor denied.
pub trait Judge {
    /// Decides without an event, as for what a listing shows.
    fn peek(&mut self, question: Question) -> Option<bool>;

    /// Decides, and records the decision.
    fn decide(&mut self, question: Question) -> Option<bool>;

    /// Whether the session's principal is `User:` and this name.
    fn is_user(&self, name: &str) -> bool;
}

/// The error code that the client gets, unless the answer is yes.
fn code_for(answer: Option<bool>, denial: i16) -> Option<i16> {
    match answer {
        Some(true) => None,
        Some(false) => Some(denial),
        None => Some(UNKNOWN_TOPIC_ID),
    }
}
