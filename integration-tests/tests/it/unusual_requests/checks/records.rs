//! Every record received or appended is in the trail under its true topic and principal, and the
//! trail holds no others.

use std::collections::HashMap;

use serde_json::Value as Json;

use super::super::broker_logs::{Partition, Stored};
use super::super::client::{Exchange, Outcome};
use super::super::message::{items, uuid};
use super::super::records::Label;
use super::super::round::Round;
use super::{Findings, named_in};

pub fn stored(round: &Round) -> impl Iterator<Item = (&Partition, &Stored)> {
    let partitions = round.partitions.iter();
    partitions.flat_map(|partition| partition.records.iter().map(move |record| (partition, record)))
}

pub fn by_label(round: &Round) -> HashMap<&Label, (&Partition, &Stored)> {
    stored(round).map(|place| (&place.1.label, place)).collect()
}

pub fn every_append_is_recorded(round: &Round, findings: &mut Findings) {
    for (partition, record) in stored(round) {
        let Some(exchange) = round.exchange(record.label.request.into()) else { continue };
        findings.count("records appended");
        let Label { topic, principal, .. } = &record.label;
        let is_where_sent = record.label.partition == partition.index
            && (*topic == partition.topic
                || partition.topic_id.is_some_and(|id| uuid(id) == **topic));
        if !is_where_sent {
            findings.fault("a record went astray", exchange, place(partition, record));
        }
        let is_recorded = round.events_for("Write", exchange).any(|event| {
            is_about(round, event, partition, exchange)
                && event["principal"] == **principal
                && (event["outcome"] == "unknown"
                    || offsets(event, "offsets").any(|one| one == record.offset))
        });
        if !is_recorded {
            findings.fault(
                "an appended record has no true Write",
                exchange,
                place(partition, record),
            );
        }
    }
}

pub fn every_record_received_is_recorded(round: &Round, findings: &mut Findings) {
    let places = by_label(round);
    for exchange in &round.exchanges {
        for label in &exchange.received {
            let Some(&(partition, record)) = places.get(label) else {
                findings.fault(
                    "a record received is in no partition",
                    exchange,
                    format!("{label:?}"),
                );
                continue;
            };
            findings.count(match exchange.call.api() {
                "ShareFetch" => "records received by ShareFetch",
                _ if exchange.request["sessionEpoch"].as_i64() > Some(0) => {
                    "records received in a fetch session"
                }
                _ => "records received by Fetch",
            });
            let is_recorded = round.events_for("Read", exchange).any(|event| {
                let mut all = offsets(event, "offsets").chain(offsets(event, "partialOffsets"));
                is_about(round, event, partition, exchange)
                    && event["principal"] == *exchange.principal
                    && all.any(|one| one == record.offset)
            });
            if !is_recorded {
                findings.fault(
                    "a record received has no true Read",
                    exchange,
                    place(partition, record),
                );
            }
        }
    }
}

pub fn no_offset_is_made_up(round: &Round, findings: &mut Findings) {
    for kind in ["Write", "Read"] {
        for (event, cause) in round.events(kind) {
            let session = || round.exchanges.iter().filter(|one| one.session == cause.session);
            let is_true = |record: &Stored| match kind {
                // A broker takes a batch with a known producer id and sequence for a retry.
                "Write" => {
                    record.has_producer_id || session().any(|one| one.id == record.label.request)
                }
                // The client may have hung up on an answer that the proxy had already sent.
                _ => session().any(|one| {
                    one.received.contains(&record.label)
                        || one.outcome != Outcome::Answered && one.call.api() == cause.call.api()
                }),
            };
            let exists = |offset| {
                stored(round).any(|(partition, record)| {
                    record.offset == offset
                        && is_about(round, event, partition, cause)
                        && is_true(record)
                })
            };
            if !offsets(event, "offsets").all(exists) {
                findings.fault(&format!("a {kind} holds offsets that it should not"), cause, event);
            }
        }
    }
}

/// An event may go without the name only if the broker can have refused to tell it.
fn is_about(round: &Round, event: &Json, partition: &Partition, exchange: &Exchange) -> bool {
    let is_name_withheld = || {
        partition.is_deleted
            || exchange.outcome != Outcome::Answered
            || round.authorizer_log.iter().any(|line| {
                (&*line.op, &line.name, &line.principal, line.is_allowed)
                    == ("DESCRIBE", &partition.topic, &exchange.principal, false)
            })
    };
    event["partition"] == partition.index
        && named_in(round, event) == Some(&partition.topic)
        && (event["topicName"].is_string() || is_name_withheld())
        && event["topicId"].as_str().is_none_or(|id| id.parse().ok() == partition.topic_id)
}

fn offsets<'a>(event: &'a Json, field: &str) -> impl Iterator<Item = i64> + use<'a> {
    let span = |range: &Json| range["first"].as_i64().unwrap()..=range["last"].as_i64().unwrap();
    items(&event[field]).iter().flat_map(span)
}

pub fn place(partition: &Partition, record: &Stored) -> String {
    let Partition { topic, index, .. } = partition;
    format!("offset {} of {topic}-{index} holds {:?}", record.offset, record.label)
}
