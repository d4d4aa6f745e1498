//! What must hold after a round. The truth comes from the broker's disk, its authorizer's log and the
//! answers that the clients read. The trail is only ever the thing that is checked.

mod decisions;
mod enforcement;
mod records;

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::client::{Exchange, Outcome};
use super::message::uuid_of;
use super::round::Round;

const UNKNOWN_TOPIC_ID: i64 = 100;

pub struct Fault {
    /// The same for all faults that are likely to have one cause.
    pub kind: String,
    pub detail: String,
    /// The correlation id of the request at which it showed.
    pub request: Option<i32>,
}

#[derive(Default)]
pub struct Findings {
    pub faults: Vec<Fault>,
    /// How many of each thing were checked.
    pub checked: BTreeMap<&'static str, u64>,
}

impl Findings {
    fn count(&mut self, what: &'static str) {
        *self.checked.entry(what).or_default() += 1;
    }

    fn fault(&mut self, kind: &str, exchange: &Exchange, detail: impl ToString) {
        let kind = format!("{kind} ({})", exchange.call.api());
        self.faults.push(Fault { kind, detail: detail.to_string(), request: Some(exchange.id) });
    }

    fn fault_of_round(&mut self, kind: &str, detail: impl ToString) {
        self.faults.push(Fault { kind: kind.into(), detail: detail.to_string(), request: None });
    }
}

pub fn run(round: &Round) -> Findings {
    let mut findings = Findings::default();
    records::every_append_is_recorded(round, &mut findings);
    records::every_record_received_is_recorded(round, &mut findings);
    records::no_offset_is_made_up(round, &mut findings);
    decisions::none_contradicts_the_broker(round, &mut findings);
    decisions::no_denial_is_missing(round, &mut findings);
    if round.setup.enforces() {
        enforcement::nothing_denied_gets_through(round, &mut findings);
    }
    for exchange in round.exchanges.iter().filter(|one| one.outcome == Outcome::Garbled) {
        findings.fault("an answer does not fit its request", exchange, "");
    }
    if round.proxy_stderr.contains("panicked") {
        findings.fault_of_round("the proxy panicked", &round.proxy_stderr);
    }
    findings
}

/// The resource type whose denial has this error code.
fn denied_type(code: i64) -> Option<&'static str> {
    Some(match code {
        29 => "Topic",
        30 => "Group",
        31 => "Cluster",
        53 => "TransactionalId",
        65 => "User",
        _ => return None,
    })
}

/// The name of the resource of this type that a struct in an answer is about. An id counts for more
/// than a name beside it, which may be the client's own claim.
fn resource_in<'a>(round: &'a Round, entry: &'a Json, resource_type: &str) -> Option<&'a str> {
    let fields: &[&str] = match resource_type {
        "Topic" => &["name", "topic", "topicName", "resourceName"],
        "Group" => &["groupId", "key", "resourceName"],
        "TransactionalId" => &["transactionalId", "key"],
        _ => &[],
    };
    let id = uuid_of(&entry["topicId"]).filter(|_| resource_type == "Topic");
    id.and_then(|id| round.topic_name(id))
        .or_else(|| fields.iter().find_map(|field| entry[field].as_str()))
}

/// The topic or other resource that an event names, by name or else by id.
fn named_in<'a>(round: &'a Round, event: &'a Json) -> Option<&'a str> {
    let name = event["resourceName"].as_str().or(event["topicName"].as_str());
    name.or_else(|| round.topic_name(event["topicId"].as_str()?.parse().ok()?))
}
