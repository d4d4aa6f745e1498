//! `AdminChange`: one event for each resource that a request asks to change.

mod outcome;

use kwitness_events::{Action, AdminChange, Body, ChangeOutcome, ResourceType};
use serde_json::Value as Json;

use self::outcome::{Answers, conclude, each_resource};
use super::Session;
use super::exchange::Call;
use crate::api::{self, Change, DELETE_RECORDS, Entry, all_entries, config_resource};
use crate::audit::body;
use crate::authorization::screen::Denials;
use crate::clock::Now;
use crate::wire::{Value, View};

pub(super) fn has_effects(call: Call) -> bool {
    !call.api.changes.is_empty() || call.api.key() == DELETE_RECORDS
}

/// A change that was asked for, with the place of its entry in the request.
pub(super) struct Asked<'a> {
    change: &'static Change,
    index: usize,
    pub entry: Value<'a>,
    pub event: AdminChange,
}

impl Asked<'_> {
    /// The error code, if the policy took this entry out of the request.
    pub fn denial(&self, call: Call, denials: Option<&Denials>) -> Option<i16> {
        call.api.checks.iter().find_map(|check| denials?.code_of(check, self.entry))
    }
}

impl Session {
    /// Without a response the outcome is unknown, except for what the policy took out.
    pub(super) fn record_effects(
        &mut self,
        call: Call,
        request: View,
        response: Option<View>,
        denials: Option<&Denials>,
        now: Now,
    ) {
        if call.api.key() == DELETE_RECORDS {
            return self.record_deletes(call, request, response, denials, now);
        }
        let watch = self.watch.take_if(|watch| watch.is_of(call));
        let asked = self.changes_asked(call, request);
        if asked.is_empty() || self.is_routine_on_trail(&asked, request, now) {
            return;
        }
        let answers = response.map(|response| {
            Answers::new(call, response, |change, value| self.subject(change, value))
        });
        for asked in asked {
            let denial = asked.denial(call, denials);
            let Asked { change, index, entry, mut event } = asked;
            let answer = answers
                .as_ref()
                .map(|answers| answers.to(change, index, &self.subject(change, entry)));
            if let Some(top_code) = answers.as_ref().map(|answers| answers.top_code).or(denial) {
                conclude(&mut event, top_code, answer.as_deref().unwrap_or_default());
            }
            if let Some(watch) = &watch {
                watch.describe(entry, &mut event);
            }
            for event in each_resource(event, answer.as_deref().unwrap_or_default()) {
                self.recorder.record(now, Some(call.cause()), Body::AdminChange(Box::new(event)));
            }
        }
    }

    pub(super) fn changes_asked<'a>(&self, call: Call, request: View<'a>) -> Vec<Asked<'a>> {
        let mut asked = Vec::new();
        for change in call
            .api
            .changes
            .iter()
            .filter(|change| self.recorder.rules().is_enabled() && (change.applies)(&request))
        {
            for (index, entry) in all_entries(request, change.asked).into_iter().enumerate() {
                let Subject { resource, name, topic_id } = self.subject(change, entry);
                let event = AdminChange {
                    action: change.action,
                    op: call.api.checks.first().map(|check| check.op),
                    resource_type: resource,
                    resource_name: name,
                    topic_id,
                    outcome: ChangeOutcome::Unknown,
                    error: None,
                    validate_only: request.flag("validateOnly"),
                    admin_like: change.action == Action::CreateAcl
                        && entry.structure().is_some_and(grants_wide_power),
                    retention_ms: entry
                        .structure()
                        .filter(|_| change.action == Action::AlterConfig)
                        .and_then(new_retention),
                    request: Some(what_was_asked(request, entry, change)),
                    response: None,
                    before: None,
                    after: None,
                };
                asked.push(Asked { change, index, entry, event });
            }
        }
        asked
    }

    /// The resource of an entry. An entry of the request and its answer give the same.
    fn subject(&self, change: &Change, value: Value) -> Subject {
        let named = |resource, name: Option<String>| Subject { resource, name, topic_id: None };
        match (value.structure(), change.resource) {
            (Some(acl), ResourceType::Acl) => acl_subject(acl),
            (Some(quota), ResourceType::Quota) => {
                let part = |part: View| {
                    format!(
                        "{}={}",
                        part.text("entityType").unwrap_or_default(),
                        part.text("entityName").unwrap_or("<default>")
                    )
                };
                let mut parts: Vec<_> = quota.each("entity").map(part).collect();
                parts.sort();
                named(ResourceType::Quota, Some(parts.join(",")))
            }
            (Some(node), ResourceType::Broker) => named(
                ResourceType::Broker,
                ["brokerId", "controllerId", "voterId"]
                    .iter()
                    .find_map(|field| node.int(field))
                    .map(|id| id.to_string()),
            ),
            (Some(config), _) if change.action == Action::AlterConfig => named(
                config_resource(&config).unwrap_or(change.resource),
                config.text("resourceName").map(Into::into),
            ),
            (_, resource) => match api::entry(resource, value) {
                Some(Entry::Name(user)) if resource == ResourceType::User => {
                    named(resource, Some(format!("User:{user}")))
                }
                Some(entry) => {
                    let topic = self.names.topic(entry);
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

    /// A reader of the audit topic that commits without joining a group would feed itself with
    /// resets, so only one a minute is recorded.
    fn is_routine_on_trail(&mut self, asked: &[Asked], request: View, now: Now) -> bool {
        if !self.is_reset_on_trail(asked, request) {
            return false;
        }
        let is_routine = self.next_trail_reset > Some(now.instant);
        if !is_routine {
            self.next_trail_reset = Some(now.instant + self.recorder.rules().trail_window());
        }
        is_routine
    }

    pub(super) fn is_reset_on_trail(&self, asked: &[Asked], request: View) -> bool {
        let is_trail = |topic: View| {
            let name = api::entry(ResourceType::Topic, Value::Struct(topic))
                .and_then(|entry| self.names.topic(entry).topic_name);
            name.is_some_and(|name| self.recorder.rules().is_trail_topic(&name))
        };
        asked.iter().all(|asked| asked.event.action == Action::ResetOffsets)
            && request.each("topics").all(is_trail)
    }
}

#[derive(PartialEq, Eq, Hash)]
struct Subject {
    resource: ResourceType,
    name: Option<String>,
    topic_id: Option<uuid::Uuid>,
}

fn acl_subject(acl: View) -> Subject {
    use ResourceType::*;
    let resource = match acl.int("resourceType").or(acl.int("resourceTypeFilter")) {
        Some(code @ 2..=7) => {
            [Topic, Group, Cluster, TransactionalId, DelegationToken, User][code as usize - 2]
        }
        _ => Acl,
    };
    Subject {
        resource,
        name: acl.text("resourceName").or(acl.text("resourceNameFilter")).map(Into::into),
        topic_id: None,
    }
}

/// Alert rules cannot look into a list of settings, and this is the one that destroys data.
fn new_retention(resource: View) -> Option<i64> {
    let is_set = |config: &View| {
        matches!(config.text("name"), Some("retention.ms" | "log.retention.ms"))
            && config.int("configOperation").unwrap_or(0) == 0
    };
    resource.each("configs").filter(is_set).last()?.text("value")?.trim().parse().ok()
}

fn grants_wide_power(acl: View) -> bool {
    let word = |field| acl.int(field).and_then(|number| body::word(acl, field, number));
    let is_every_name =
        word("resourcePatternType") == Some("LITERAL") && acl.text("resourceName") == Some("*");
    word("permissionType") == Some("ALLOW")
        && (word("resourceType") == Some("CLUSTER") || is_every_name)
}

/// The entry, and the settings of the request that apply to all its entries.
fn what_was_asked(request: View, entry: Value, change: &Change) -> Json {
    let mut fields = match entry {
        Value::Struct(entry) => body::of_struct(entry),
        name => [("name".to_owned(), body::of_value(name))].into_iter().collect(),
    };
    if !change.asked.is_empty() {
        fields.extend(body::of_settings(request));
    }
    fields.into()
}
