//! One authorization check that a broker makes, and where its traces lie in the messages.

use kwitness_events::{Op, ResourceType};

use crate::wire::{TopicRef, Value, View};

pub const CLUSTER_NAME: &str = "kafka-cluster";

/// Dotted field names that lead to a message's entries. `a|b` is whichever the version has, and
/// the empty path is the message itself.
pub type Path = &'static str;

#[derive(Clone, Copy)]
pub struct Check {
    pub op: Op,
    pub resource: ResourceType,
    pub scope: Scope,
    /// The error code of a denial.
    pub denial: i16,
    /// Whether a request undergoes this check.
    pub applies: fn(&View) -> bool,
    /// Codes that can be raised ahead of the check, beyond those that can in any API.
    pub before: &'static [i16],
    /// When set, only these codes show that the check passed.
    pub proof: Option<&'static [i16]>,
    /// Gives the operations that a denial may have been about, when the answer does not say.
    pub ambiguity: fn(&View) -> Option<Vec<Op>>,
}

#[derive(Clone, Copy)]
pub enum Scope {
    /// A denial refuses the whole request. The path leads to the resources in the request.
    Whole(Path),
    /// Each entry of the request is decided by itself, and answered by an entry of the response.
    Each { asked: Path, answered: Path },
}

impl Check {
    pub(super) fn new(op: Op, resource: ResourceType, scope: Scope) -> Self {
        let denial = match resource {
            ResourceType::Topic => 29,
            ResourceType::Group => 30,
            ResourceType::Cluster => 31,
            ResourceType::TransactionalId => 53,
            ResourceType::DelegationToken | ResourceType::User => 65,
        };
        Self {
            op,
            resource,
            scope,
            denial,
            applies: |_| true,
            before: &[],
            proof: None,
            ambiguity: |_| None,
        }
    }

    pub(super) fn when(self, applies: fn(&View) -> bool) -> Self {
        Self { applies, ..self }
    }

    pub(super) fn denied_with(self, denial: i16) -> Self {
        Self { denial, ..self }
    }

    pub(super) fn ambiguous(self, ambiguity: fn(&View) -> Option<Vec<Op>>) -> Self {
        Self { ambiguity, ..self }
    }

    /// Where the request names the resources.
    pub fn asked(&self) -> Option<Path> {
        match self.scope {
            Scope::Whole(asked) | Scope::Each { asked, .. } => Some(asked),
        }
    }

    /// The resource that an entry names, unless the entry is none of this check's business.
    pub fn entry<'a>(&self, value: Value<'a>) -> Option<Entry<'a>> {
        let Value::Struct(view) = value else { return value.text().map(TopicRef::Name) };
        let named =
            |fields: &[&str]| fields.iter().find_map(|field| view.text(field)).map(TopicRef::Name);
        match self.resource {
            ResourceType::Cluster => Some(TopicRef::Name(CLUSTER_NAME)),
            ResourceType::Topic => {
                match (named(&["name", "topic", "topicName"]), view.uuid("topicId")) {
                    (None | Some(TopicRef::Name("")), Some(id)) => Some(TopicRef::Id(id)),
                    (name, _) => name,
                }
            }
            _ => named(&["groupId", "transactionalId"]),
        }
    }
}

/// A resource by name, or a topic by id.
pub type Entry<'a> = TopicRef<'a>;

/// Gives `each` every entry at `path`.
pub fn entries<'a>(view: View<'a>, path: &str, each: &mut impl FnMut(Value<'a>)) {
    if path.is_empty() {
        return each(Value::Struct(view));
    }
    let (step, rest) = path.split_once('.').unwrap_or((path, ""));
    for item in step.split('|').flat_map(|field| view.get(field).items()) {
        match item {
            Value::Struct(inner) => entries(inner, rest, each),
            _ => each(item),
        }
    }
}
