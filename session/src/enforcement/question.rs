//! What the filters ask of the policy.

use kwitness_events::{Op, ResourceType};
use kwitness_protocol::code;

use crate::api::{Alternative, Check, Entry};

/// May the client do `op` on this resource?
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

    pub fn of(check: &Check, entry: Entry<'a>) -> Self {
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

/// The error code that the client gets, unless the answer is yes. `None` is the answer about a topic id
/// whose name no broker will tell, which can be neither allowed nor denied.
pub fn code_for(answer: Option<bool>, denial: i16) -> Option<i16> {
    match answer {
        Some(true) => None,
        Some(false) => Some(denial),
        None => Some(code::UNKNOWN_TOPIC_ID),
    }
}
