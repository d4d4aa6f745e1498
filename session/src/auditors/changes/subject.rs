//! The resource that an entry of an admin request, or of its response, is about.

use kwitness_events::{Action, ResourceType};
use kwitness_protocol::{Field, Value, View};

use crate::api::{self, Change, Entry, config_resource};
use crate::topic_names::TopicNames;

#[derive(PartialEq, Eq, Hash)]
pub struct Subject {
    pub resource: ResourceType,
    pub name: Option<String>,
    pub topic_id: Option<uuid::Uuid>,
}

/// The resource of an entry. An entry of the request and its answer give the same.
pub fn subject(names: &TopicNames, change: &Change, value: Value) -> Subject {
    let named = |resource, name: Option<String>| Subject { resource, name, topic_id: None };
    match (value.structure(), change.resource) {
        (Some(acl), ResourceType::Acl) => acl_subject(acl),
        (Some(quota), ResourceType::Quota) => {
            let part = |part: View| {
                format!(
                    "{}={}",
                    part.text(Field::EntityType).unwrap_or_default(),
                    part.text(Field::EntityName).unwrap_or("<default>")
                )
            };
            let mut parts: Vec<_> = quota.each(Field::Entity).map(part).collect();
            parts.sort();
            named(ResourceType::Quota, Some(parts.join(",")))
        }
        (Some(node), ResourceType::Broker) => named(
            ResourceType::Broker,
            [Field::BrokerId, Field::ControllerId, Field::VoterId]
                .iter()
                .find_map(|field| node.int(*field))
                .map(|id| id.to_string()),
        ),
        (Some(config), _) if change.action == Action::AlterConfig => named(
            config_resource(&config).unwrap_or(change.resource),
            config.text(Field::ResourceName).map(Into::into),
        ),
        (_, resource) => match api::entry(resource, value) {
            Some(Entry::Name(user)) if resource == ResourceType::User => {
                named(resource, Some(format!("User:{user}")))
            }
            Some(entry) => {
                let topic = names.topic(entry);
                Subject {
                    resource,
                    name: topic.topic_name.as_deref().map(Into::into),
                    topic_id: topic.topic_id,
                }
            }
            None => named(resource, None),
        },
    }
}

pub fn acl_subject(acl: View) -> Subject {
    use ResourceType::*;
    let resource = match acl.int(Field::ResourceType).or(acl.int(Field::ResourceTypeFilter)) {
        Some(code @ 2..=7) => {
            [Topic, Group, Cluster, TransactionalId, DelegationToken, User][code as usize - 2]
        }
        _ => Acl,
    };
    Subject {
        resource,
        name: acl.text(Field::ResourceName).or(acl.text(Field::ResourceNameFilter)).map(Into::into),
        topic_id: None,
    }
}
