//! Finds the entries of a message, and the resources that they name.

use kwitness_events::ResourceType;
use kwitness_protocol::{Field, TopicRef, Value, View};

/// The name that ACLs give the cluster.
pub const CLUSTER_NAME: &str = "kafka-cluster";

/// The steps that lead to a message's entries. A step lists the fields that it may take, since
/// versions differ.
pub type Path = &'static [&'static [Field]];

/// The path to the message itself.
pub const WHOLE: Path = &[];

/// Writes a [`Path`]: `path![Groups.Topics]`, or `path![Topics | TopicNames]`.
macro_rules! field_path {
    ($($($field:ident)|+).+) => {
        &[$(&[$(kwitness_protocol::Field::$field),+] as &[_]),+] as $crate::api::Path
    };
}
pub(crate) use field_path as path;

/// A resource by name, or a topic by id.
pub type Entry<'a> = TopicRef<'a>;

/// The first step of a path, and the rest.
pub fn split(path: Path) -> (impl Iterator<Item = Field>, Path) {
    let (step, rest) = path.split_first().map_or((&[][..], WHOLE), |(step, rest)| (*step, rest));
    (step.iter().copied(), rest)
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
    let named =
        |fields: &[Field]| fields.iter().find_map(|field| view.text(*field)).map(Entry::Name);
    match resource {
        ResourceType::Topic => {
            match (named(&[Field::Name, Field::Topic, Field::TopicName]), view.get(Field::TopicId))
            {
                (None, Value::Uuid(id)) => Some(Entry::Id(id)),
                // A broker goes by the id, or refuses the entry. It never goes by the name beside it.
                (_, Value::Uuid(id)) if !id.is_nil() && view.layout().is_request() => {
                    Some(Entry::Id(id))
                }
                (Some(Entry::Name("")), Value::Uuid(id)) if !id.is_nil() => Some(Entry::Id(id)),
                (name, _) => name,
            }
        }
        ResourceType::Group => named(&[Field::GroupId, Field::Key]),
        ResourceType::TransactionalId => {
            named(&[Field::TransactionalId, Field::V3AndBelowTransactionalId, Field::Key])
        }
        ResourceType::User => named(&[Field::OwnerPrincipalName, Field::Name, Field::User]),
        _ => named(&[Field::TokenId, Field::Feature]),
    }
}
