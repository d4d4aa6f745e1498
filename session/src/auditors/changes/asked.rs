//! The changes that a request asks for, each as an event that lacks only its outcome.

use kwitness_events::{Action, AdminChange, ChangeOutcome};
use kwitness_protocol::{Field, Value, View};
use serde_json::Value as Json;

use super::subject::{Subject, subject};
use crate::api::{Change, all_entries};
use crate::auditors::message_json;
use crate::call::Call;
use crate::context::Context;
use crate::denials::Denials;

pub struct Asked<'a> {
    pub change: &'static Change,
    /// The place of the entry in the request.
    pub index: usize,
    pub entry: Value<'a>,
    pub event: AdminChange,
}

impl Asked<'_> {
    /// The error code, if the policy took this entry out of the request.
    pub fn denial(&self, call: Call, denials: Option<&Denials>) -> Option<i16> {
        call.api.checks.iter().find_map(|check| denials?.code_of(check, self.entry))
    }
}

pub fn changes_asked<'a>(cx: &Context, call: Call, request: View<'a>) -> Vec<Asked<'a>> {
    let mut asked = Vec::new();
    for change in call
        .api
        .changes
        .iter()
        .filter(|change| cx.recorder.rules().is_enabled() && (change.applies)(&request))
    {
        for (index, entry) in all_entries(request, change.asked).into_iter().enumerate() {
            let Subject { resource, name, topic_id } = subject(&cx.names, change, entry);
            let event = AdminChange {
                action: change.action,
                op: call.api.checks.first().map(|check| check.op),
                resource_type: resource,
                resource_name: name,
                topic_id,
                outcome: ChangeOutcome::Unknown,
                error: None,
                validate_only: request.flag(Field::ValidateOnly),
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

/// Alert rules cannot look into a list of settings, and this is the one that destroys data.
fn new_retention(resource: View) -> Option<i64> {
    let is_set = |config: &View| {
        matches!(config.text(Field::Name), Some("retention.ms" | "log.retention.ms"))
            && config.int(Field::ConfigOperation).unwrap_or(0) == 0
    };
    resource.each(Field::Configs).filter(is_set).last()?.text(Field::Value)?.trim().parse().ok()
}

fn grants_wide_power(acl: View) -> bool {
    let word = |field| acl.int(field).and_then(|number| message_json::word(acl, field, number));
    let is_every_name = word(Field::ResourcePatternType) == Some("LITERAL")
        && acl.text(Field::ResourceName) == Some("*");
    word(Field::PermissionType) == Some("ALLOW")
        && (word(Field::ResourceType) == Some("CLUSTER") || is_every_name)
}

/// The entry, and the settings of the request that apply to all its entries.
fn what_was_asked(request: View, entry: Value, change: &Change) -> Json {
    let mut fields = match entry {
        Value::Struct(entry) => message_json::of_struct(entry),
        name => [("name".to_owned(), message_json::of_value(name))].into_iter().collect(),
    };
    if !change.asked.is_empty() {
        fields.extend(message_json::of_settings(request));
    }
    fields.into()
}
