//! The decisions in the trail are the broker's, and every denial that an answer proves is there.

use std::collections::BTreeSet;

use serde_json::Value as Json;

use super::super::broker_logs::Logged;
use super::super::client::Exchange;
use super::super::message::{is_error_code, items, texts, uuid_of, visit};
use super::super::policy;
use super::super::round::Round;
use super::{Findings, UNKNOWN_TOPIC_ID, denied_type, named_in, resource_in};

/// The authorizer must have logged each decision that the trail puts down to the broker, for that
/// principal and API, while the request was under way.
pub fn none_contradicts_the_broker(round: &Round, findings: &mut Findings) {
    for (kind, is_allowed) in [("OperationAllowed", true), ("OperationDenied", false)] {
        for (event, cause) in round.events(kind).filter(|(event, _)| event["decidedBy"] == "broker")
        {
            findings.count("decisions of the broker");
            let name = named_in(round, event);
            let is_same_question = |line: &&Logged| {
                let is_same_op = event["op"] == *line.op
                    || items(&event["possibleOps"]).iter().any(|op| *op == *line.op);
                is_same_op
                    && event["resourceType"] == *line.resource_type
                    && name.is_none_or(|name| name == line.name)
                    || event["orClusterOp"] == *line.op && line.resource_type == "Cluster"
            };
            let lines: Vec<_> = round.logged_for(cause).filter(is_same_question).collect();
            let problem = if event["principal"] != *cause.principal {
                "has the wrong principal"
            } else if lines.is_empty() {
                "was never decided by the broker"
            } else if lines.iter().all(|line| line.is_allowed != is_allowed) {
                "is the opposite of the broker's"
            } else {
                continue;
            };
            let [op, resource_type] =
                ["op", "resourceType"].map(|field| event[field].as_str().unwrap());
            findings.fault(&format!("{kind} {op} {resource_type} {problem}"), cause, event);
        }
    }
}

/// A broker also uses the codes of denials for a few refusals that its authorizer has no part in, so
/// a code counts only if the authorizer's log or the policy bears it out.
pub fn no_denial_is_missing(round: &Round, findings: &mut Findings) {
    for exchange in &round.exchanges {
        for (resource_type, name) in denials_in_answer(round, exchange) {
            // With several requests under way, a line about another group or id is not this one's.
            let is_named = |other: &str| match (name, resource_type) {
                (Some(name), _) => name == other,
                (None, "Group" | "TransactionalId") => texts(&exchange.request).contains(other),
                (None, _) => true,
            };
            let by_broker = round.logged_for(exchange).any(|line| {
                !line.is_allowed && line.resource_type == resource_type && is_named(&line.name)
            });
            let by_policy =
                round.setup.enforces() && policy_explains(exchange, resource_type, name);
            if !by_broker && !by_policy {
                continue;
            }
            findings.count(if by_broker {
                "denials by the broker"
            } else {
                "denials by the policy"
            });
            let is_recorded = round.events_for("OperationDenied", exchange).any(|event| {
                let is_same = event["resourceType"] == resource_type
                    && (name.is_none() || named_in(round, event) == name);
                // In the middle of a login the client is nobody yet, and fails the policy's first check.
                let is_of_nobody = !exchange.is_logged_in && event["principal"].is_null();
                event["dryRun"] != true && (is_same || is_of_nobody)
            });
            if !is_recorded {
                let kind = format!("a denial on a {resource_type} has no event");
                findings.fault(&kind, exchange, name.unwrap_or("the answer does not name it"));
            }
        }
    }
}

/// Whether the policy denies something on this resource, or on one of its type in the request.
fn policy_explains(exchange: &Exchange, resource_type: &str, name: Option<&str>) -> bool {
    let op = match (exchange.call.api(), resource_type) {
        ("Fetch", "Cluster") => Some("CLUSTER_ACTION"),
        (_, "Cluster") => None,
        ("Produce" | "AddPartitionsToTxn" | "WriteTxnMarkers", _) => Some("WRITE"),
        ("DeleteGroups" | "OffsetDelete" | "DeleteShareGroupOffsets", "Group") => Some("DELETE"),
        (
            "Fetch"
            | "ShareFetch"
            | "ShareAcknowledge"
            | "OffsetCommit"
            | "TxnOffsetCommit"
            | "OffsetDelete"
            | "DescribeProducers"
            | "AlterShareGroupOffsets"
            | "DeleteShareGroupOffsets",
            _,
        ) => Some("READ"),
        // Only the rules for all operations bear on the other APIs.
        _ => Some("ALL"),
    };
    let mut names = Vec::from_iter(name);
    visit(&exchange.request, &mut |_, field, value| {
        let is_of_type = match resource_type {
            "Group" => matches!(field, "groupId" | "key"),
            "TransactionalId" => field.ends_with("ransactionalId") || field == "key",
            _ => field.contains("Topic"),
        };
        names.extend(value.as_str().filter(|_| is_of_type && name.is_none()));
    });
    names.extend((resource_type == "Cluster").then_some("kafka-cluster"));
    names.iter().any(|name| policy::denies(&exchange.principal, op, resource_type, name))
}

/// The type of each resource that the answer refuses, and its name if the answer gives that.
fn denials_in_answer<'a>(
    round: &'a Round,
    exchange: &'a Exchange,
) -> BTreeSet<(&'static str, Option<&'a str>)> {
    let (request, mut denials) = (&exchange.request, BTreeSet::new());
    let replica_id =
        request["replicaId"].as_i64().or(request["replicaState"]["replicaId"].as_i64());
    // A follower is checked on the cluster, yet refused with the code for a topic.
    let is_follower = exchange.call.api() == "Fetch" && replica_id >= Some(0);
    // These versions have a field for the id, but an entry that uses it stands for no one topic.
    let takes_no_ids = exchange.call.api() == "Metadata" && exchange.call.version < 12;
    visit(exchange.response.as_ref().unwrap_or(&Json::Null), &mut |around, field, value| {
        let code = value.as_i64().filter(|_| is_error_code(field));
        // The proxy answers so for a withheld topic whose name it does not know.
        if code == Some(UNKNOWN_TOPIC_ID) && matches!(exchange.call.api(), "Fetch" | "ShareFetch") {
            let name = around.iter().find_map(|entry| resource_in(round, entry, "Topic"));
            let mut lines = round.logged_for(exchange);
            if lines.any(|line| !line.is_allowed && Some(&*line.name) == name) {
                denials.insert(("Topic", name));
            }
        }
        let Some(resource_type) = code.and_then(denied_type) else { return };
        let name = around.iter().rev().find_map(|entry| match takes_no_ids {
            true => entry["name"].as_str().filter(|_| uuid_of(&entry["topicId"]).is_none()),
            false => resource_in(round, entry, resource_type),
        });
        denials.insert((resource_type, name));
        if is_follower {
            denials.insert(("Cluster", None));
        }
    });
    denials
}
