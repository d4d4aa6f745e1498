//! `AdminChange`: one event for each resource that a request asks to change.

mod outcome;

use kwitness_events::{Action, AdminChange, Body, ChangeOutcome, ResourceType};
use serde_json::Value as Json;

use self::outcome::{Answers, conclude, each_resource};
use super::Session;
use super::exchange::{Call, Memo, Relayed};
use super::listings::{is_listing, listed};
use super::transactions::transaction_end;
use crate::api::{
    self, Change, DELETE_RECORDS, END_TXN, Entry, OFFSET_COMMIT, all_entries, config_resource,
};
use crate::audit::{Recorder, body};
use crate::authorization::screen::Denials;
use crate::clock::Now;
use crate::membership::Member;
use crate::wire::{Value, View};

/// Whether the request can give an event that is neither a decision, a read nor a write.
pub(super) fn has_effects(call: Call, request: View) -> bool {
    call.api.changes.iter().any(|change| (change.applies)(&request))
        || matches!(call.api.key(), DELETE_RECORDS | END_TXN)
        || is_listing(call.api, request)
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
        relayed: &Relayed,
        request: View,
        response: Option<View>,
        denials: Option<&Denials>,
        now: Now,
    ) {
        let call = relayed.call;
        if call.api.key() == DELETE_RECORDS {
            return self.record_deletes(call, request, response, denials, now);
        }
        if call.api.key() == END_TXN
            && let Some(end) = transaction_end(request, response)
        {
            return self.recorder.transaction_end(now, call.cause(), end);
        }
        for listing in response.iter().flat_map(|response| listed(call.api, request, *response)) {
            self.recorder.listed(now, call.cause(), listing);
        }
        let watch = self.watch.take_if(|_| matches!(relayed.memo, Memo::Watched));
        let asked = self.changes_asked(call, request);
        if asked.is_empty() || self.is_own_departure(call, request) {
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
                .map(|answers| answers.to(change, index, entry, &self.subject(change, entry)));
            if let Some(top_code) = answers.as_ref().map(|answers| answers.top_code).or(denial) {
                conclude(&mut event, top_code, answer.as_deref().unwrap_or_default());
            }
            if let Some(watch) = &watch {
                watch.describe(entry, &mut event);
            }
            let is_refused =
                matches!(event.outcome, ChangeOutcome::Denied | ChangeOutcome::Failure);
            // A consumer that never got into its group says goodbye all the same.
            if call.api.proves_membership && event.outcome != ChangeOutcome::Success {
                continue;
            }
            if call.api.key() == OFFSET_COMMIT {
                let is_progress = self.commits.is_progress(request, is_refused);
                self.commits.note(request, is_refused);
                if is_progress {
                    return self.recorder.routine_commit(now, call.cause(), event);
                }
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

    /// Whether a request that looks like a change is a consumer's routine, before it is answered.
    pub(super) fn is_routine(&self, call: Call, request: View) -> bool {
        match call.api.key() {
            OFFSET_COMMIT => self.commits.is_progress(request, true),
            _ => self.is_own_departure(call, request),
        }
    }

    pub(super) fn confirm_membership(&mut self, request: View, response: View) {
        let given = response.text("memberId").filter(|id| !id.is_empty());
        // The coordinator also accepts a departure, from anyone who knows the member's id.
        if let Some(id) = given.or(request.text("memberId"))
            && request.int("memberEpoch").is_none_or(|epoch| epoch >= 0)
        {
            self.memberships.confirm(&member(&self.recorder, request, id));
        }
    }

    /// Whether the request takes nobody out of a group but the client itself.
    fn is_own_departure(&self, call: Call, request: View) -> bool {
        let is_own = |entry: View| {
            let id = entry.text("memberId").unwrap_or_default();
            self.memberships.is_confirmed(&member(&self.recorder, request, id))
        };
        call.api.changes.iter().any(|change| change.action == Action::RemoveMembers)
            && match request.layout().has("members") {
                true => request.each("members").all(is_own),
                false => is_own(request),
            }
    }
}

fn member<'a>(recorder: &'a Recorder, request: View<'a>, member_id: &'a str) -> Member<'a> {
    Member {
        group_id: request.text("groupId").unwrap_or_default(),
        member_id,
        principal: recorder.session().principal.as_deref(),
        client_id: recorder.session().client_id.as_deref(),
        peer: recorder.peer(),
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
