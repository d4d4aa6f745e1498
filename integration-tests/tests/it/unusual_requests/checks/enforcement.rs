//! Nothing that the policy denies reaches the broker, changes its disk or comes back to a client.

use serde_json::Value as Json;

use super::super::client::Exchange;
use super::super::cluster::PARTITIONS;
use super::super::message::{error_codes, texts, uuid_of, visit};
use super::super::policy::{HIDDEN, denies};
use super::super::round::Round;
use super::records::{by_label, place, stored};
use super::{Findings, UNKNOWN_TOPIC_ID};

const TOPIC_AUTHORIZATION_FAILED: i64 = 29;

pub fn nothing_denied_gets_through(round: &Round, findings: &mut Findings) {
    on_disk(round, findings);
    let places = by_label(round);
    for exchange in &round.exchanges {
        findings.count("requests under the policy");
        at_the_authorizer(round, exchange, findings);
        in_the_answer(round, exchange, findings);
        for (partition, record) in exchange.received.iter().filter_map(|label| places.get(label)) {
            if denies(&exchange.principal, Some("READ"), "Topic", &partition.topic) {
                findings.fault(
                    "a forbidden record was received",
                    exchange,
                    place(partition, record),
                );
            }
        }
    }
}

fn on_disk(round: &Round, findings: &mut Findings) {
    for (partition, record) in stored(round) {
        let Some(exchange) = round.exchange(record.label.request.into()) else { continue };
        if denies(&record.label.principal, Some("WRITE"), "Topic", &partition.topic) {
            findings.fault("a forbidden record was appended", exchange, place(partition, record));
        }
    }
    for partition in round.partitions.iter().filter(|one| one.topic.starts_with(HIDDEN)) {
        let was_prepared = round.names.topics.iter().any(|topic| topic.name == partition.topic);
        if partition.is_deleted || !was_prepared || partition.index >= PARTITIONS {
            findings
                .fault_of_round("a hidden topic was created, grown or deleted", &partition.topic);
        }
    }
}

/// The broker checks only what reaches it. Listings and fetches do reach it, and are judged by their
/// answers.
fn at_the_authorizer(round: &Round, exchange: &Exchange, findings: &mut Findings) {
    let is_fetch = matches!(exchange.call.api(), "Fetch" | "ShareFetch");
    // Without an answer, the lines of later requests cannot be told from this one's.
    for line in round.logged_for(exchange).filter(|_| exchange.response.is_some()) {
        let is_judged_later = line.op == "DESCRIBE" || is_fetch && line.resource_type == "Topic";
        if !line.is_query
            && !is_judged_later
            && denies(&line.principal, Some(&line.op), &line.resource_type, &line.name)
        {
            let kind = format!("a forbidden {} {} reached the broker", line.op, line.resource_type);
            findings.fault(&kind, exchange, format!("{line:?}"));
        }
    }
}

/// An answer may mention a hidden resource only to refuse it, and only as the request spelled it.
fn in_the_answer(round: &Round, exchange: &Exchange, findings: &mut Findings) {
    // An ACL is about a pattern, and belongs to the cluster.
    let Some(response) =
        exchange.response.as_ref().filter(|_| !exchange.call.api().ends_with("Acls"))
    else {
        return;
    };
    let asked = texts(&exchange.request);
    let is_hidden = |value: &Json| {
        let name = uuid_of(value).and_then(|id| round.topic_name(id)).or(value.as_str());
        name.is_some_and(|name| name.contains(HIDDEN))
    };
    visit(response, &mut |around, field, value| {
        if !is_hidden(value) {
            return;
        }
        let (text, entry) = (value.as_str().unwrap(), around[around.len() - 1]);
        let codes = error_codes(entry);
        let was_asked = asked.contains(text)
            || asked.iter().any(|one| one.contains(HIDDEN) && text.contains(one));
        // A fetch session can hold partitions that another connection put there, as on a broker.
        let is_refused_in_session = matches!(exchange.call.api(), "Fetch" | "ShareFetch")
            && codes
                .iter()
                .any(|code| [TOPIC_AUTHORIZATION_FAILED, UNKNOWN_TOPIC_ID].contains(code));
        let has_succeeded = !codes.is_empty()
            && codes.iter().all(|code| *code == 0)
            && around.iter().all(|outer| outer["errorCode"].as_i64().unwrap_or(0) == 0);
        if !was_asked && !is_refused_in_session {
            findings.fault(&format!("{field} reveals a hidden resource"), exchange, entry);
        } else if has_succeeded {
            findings.fault(&format!("a hidden {field} is answered with success"), exchange, entry);
        }
    });
}
