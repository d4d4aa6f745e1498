//! The API reference, `docs/apis.md`, generated from the table.

use kwitness_protocol::key::{
    DELETE_RECORDS, END_TXN, FETCH, PRODUCE, SASL_AUTHENTICATE, SASL_HANDSHAKE, SHARE_FETCH,
};
use serde_json::json;

use super::check::{Alternative, Check, Scope};
use super::row::Api;

const INTRODUCTION: &str = "\
# Kafka APIs

<!-- Generated from the API table by `UPDATE_GENERATED=1 cargo test`. Do not edit. -->

Every API and version that the proxy forwards. **Decisions** are the checks that can give `OperationAllowed` or
`OperationDenied`. **Filtered** lists are shortened without a word by the broker, or by the proxy's policy, and give
no decision. A check marked \"deny rules\" is the policy's alone: a deny rule for that resource beats the right on the
cluster. [Authorization](authorization.md) has the details.

| Key | API | Versions | Decisions | Filtered | Other events |
|---|---|---|---|---|---|
";

pub fn markdown() -> String {
    let mut page = INTRODUCTION.to_owned();
    for api in Api::all() {
        let (filtered, decided): (Vec<_>, Vec<_>) =
            api.checks.iter().partition(|check| matches!(check.scope, Scope::Listed(_)));
        let own: &[&str] = match api.key() {
            PRODUCE => &["`Write`"],
            FETCH | SHARE_FETCH => &["`Read`"],
            DELETE_RECORDS => &["`Delete`"],
            SASL_HANDSHAKE | SASL_AUTHENTICATE => {
                &["`ClientSaslAuthSuccess`", "`ClientSaslAuthFailure`"]
            }
            END_TXN => &["`TransactionEnd`"],
            _ if !api.listings.is_empty() => &["`ResourcesListed`"],
            _ => &[],
        };
        let changes =
            api.changes.iter().map(|change| format!("`AdminChange` {}", word(change.action)));
        let events = list(own.iter().map(|event| event.to_string()).chain(changes));
        let (decided, filtered) =
            (list(decided.into_iter().map(describe)), list(filtered.into_iter().map(describe)));
        let (key, name, oldest, newest) =
            (api.key(), api.name(), api.message.versions.start(), api.message.versions.end());
        page += &format!(
            "| {key} | {name} | {oldest}-{newest} | {decided} | {filtered} | {events} |\n"
        );
    }
    page
}

fn describe(check: &Check) -> String {
    let alternative = match check.or {
        None => String::new(),
        Some(_) if check.is_deny_rule_only => " (deny rules)".into(),
        Some(Alternative::OnCluster(op) | Alternative::OnClusterForAll(op)) => {
            format!(" or {} Cluster", word(op))
        }
        Some(Alternative::WriteOnAnyTopic) => " or WRITE on any Topic".into(),
    };
    format!("{} {}{alternative}", word(check.op), word(check.resource))
}

fn word(value: impl serde::Serialize) -> String {
    json!(value).as_str().unwrap_or_default().into()
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<indexmap::IndexSet<_>>().into_iter().collect::<Vec<_>>().join(", ")
}
