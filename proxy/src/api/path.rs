//! Finds the entries of a message, and the resources that they name.

use kwitness_events::ResourceType;

use super::CLUSTER_NAME;
use crate::wire::{TopicRef, Value, View};

/// Dotted field names that lead to a message's entries. `a|b` is each of them that the version has,
/// and the empty path is the message itself.
pub type Path = &'static str;

/// A resource by name, or a topic by id.
pub type Entry<'a> = TopicRef<'a>;

/// The first step of a path, and the rest.
pub fn split(path: Path) -> (impl Iterator<Item = &'static str>, Path) {
    let (step, rest) = path.split_once('.').unwrap_or((path, ""));
    (step.split('|'), rest)
}

/// Gives `each` every entry at `path`.
pub fn entries<'a>(view: View<'a>, path: Path, each: &mut impl FnMut(Value<'a>)) {
    if path.is_empty() {
        return each(Value::Struct(view));
    }
    let (fields, rest) = split(path);
    for item in fields.flat_map(|field| view.get(field).items()) {
        match item {
            Value::Struct(inner) => entries(inner, rest, each),
            _ => each(item),
        }
    }
}

pub fn all_entries<'a>(view: View<'a>, path: Path) -> Vec<Value<'a>> {
    let mut all = Vec::new();
    entries(view, path, &mut |entry| all.push(entry));
    all
}

pub fn entry<'a>(resource: ResourceType, value: Value<'a>) -> Option<Entry<'a>> {
    if resource == ResourceType::Cluster {
        return Some(Entry::Name(CLUSTER_NAME));
    }
    let Value::Struct(view) = value else { return value.text().map(Entry::Name) };
    let named = |fields: &[&str]| fields.iter().find_map(|field| view.text(field)).map(Entry::Name);
    match resource {
        ResourceType::Topic => {
            match (named(&["name", "topic", "topicName"]), view.get("topicId")) {
                (None, Value::Uuid(id)) => Some(Entry::Id(id)),
                // A broker goes by the id, or refuses the entry. It never goes by the name beside it.
                (_, Value::Uuid(id)) if !id.is_nil() && view.layout().is_request() => {
                    Some(Entry::Id(id))
                }
                (Some(Entry::Name("")), Value::Uuid(id)) if !id.is_nil() => Some(Entry::Id(id)),
                (name, _) => name,
            }
        }
        ResourceType::Group => named(&["groupId", "key"]),
        ResourceType::TransactionalId => {
            named(&["transactionalId", "v3AndBelowTransactionalId", "key"])
        }
        ResourceType::User => named(&["ownerPrincipalName", "name", "user"]),
        _ => named(&["tokenId", "feature"]),
    }
}
