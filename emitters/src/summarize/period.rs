//! The totals of one period.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use kwitness_events::{AccessSummary, Fields, Kind, Op, Stamp, Timestamp, write_json};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::Held;

/// A period ends early when its totals take this much memory. Clients choose their own ids, so
/// nothing else bounds their number.
const MAX_MEMORY: usize = 32 << 20;
/// The fields in which repeats of one decision differ.
const VARYING: [&str; 7] =
    ["timestamp", "seq", "processAgeMicros", "correlationId", "count", "firstTimestamp", "prev"];

pub(super) struct Period {
    pub process: Uuid,
    pub held: Held,
    /// The size of every event since the first.
    bytes: u64,
    memory: usize,
    instance_name: String,
    /// By the parts of a summary's key, each preceded by its length.
    transfers: foldhash::HashMap<Vec<u8>, Transfers>,
    key: Vec<u8>,
    /// By the fields that do not vary. `None` once the first has passed and none has been gathered.
    decisions: foldhash::HashMap<String, Option<Decisions>>,
}

/// The times of the first and the last occurrence, as events spell them.
#[derive(Default)]
struct Times {
    first: String,
    last: String,
}

struct Transfers {
    summary: AccessSummary,
    times: Times,
    age_micros: u64,
    partitions: BTreeSet<i32>,
}

#[derive(Default)]
struct Decisions {
    last: Map<String, Value>,
    times: Times,
    count: u64,
}

impl Times {
    fn add(&mut self, first: &str, last: &str) {
        let first = if first.is_empty() { last } else { first };
        if self.first.is_empty() || *first < *self.first {
            first.clone_into(&mut self.first);
        }
        if *last > *self.last {
            last.clone_into(&mut self.last);
        }
    }
}

impl Period {
    pub fn new(process: Uuid, held: Held) -> Self {
        Self {
            process,
            held,
            bytes: 0,
            memory: 0,
            instance_name: String::new(),
            transfers: Default::default(),
            key: Vec::new(),
            decisions: Default::default(),
        }
    }

    pub fn is_full(&self, max_bytes: u64) -> bool {
        self.bytes >= max_bytes || self.memory >= MAX_MEMORY
    }

    /// Returns false if the event is to pass as it is.
    pub fn take(&mut self, stamp: &Stamp, line: &[u8]) -> bool {
        self.bytes += line.len() as u64 + 1;
        match Kind::from_name(stamp.event) {
            Some(Kind::Read) => {
                Fields::parse(line).map(|event| self.add_transfer(&event, Op::Read)).is_ok()
            }
            Some(Kind::Write) => {
                Fields::parse(line).map(|event| self.add_transfer(&event, Op::Write)).is_ok()
            }
            Some(Kind::OperationAllowed) => {
                serde_json::from_slice(line).is_ok_and(|event| self.add_decision(event))
            }
            _ => false,
        }
    }

    fn add_transfer(&mut self, event: &Fields, op: Op) {
        let topic_id = if event.topic_name.is_empty() { &event.topic_id } else { "" };
        let host =
            event.peer_address.rsplit_once(':').map_or(&*event.peer_address, |(host, _)| host);
        let parts = [
            &*event.virtual_cluster,
            host,
            &event.principal,
            &event.client_id,
            &event.topic_name,
            topic_id,
            &event.event,
        ];
        self.key.clear();
        for part in parts {
            self.key.extend((part.len() as u32).to_le_bytes());
            self.key.extend(part.as_bytes());
        }
        if !self.transfers.contains_key(&self.key) {
            let [virtual_cluster, host, principal, client_id, topic_name, topic_id, _] =
                parts.map(|part| (!part.is_empty()).then(|| part.to_owned()));
            let summary = AccessSummary {
                virtual_cluster,
                peer_address: event
                    .peer_address
                    .parse()
                    .map(|address: SocketAddr| address.ip().to_string())
                    .ok()
                    .or(host),
                principal,
                client_id,
                topic_name,
                topic_id,
                op,
                records: 0,
                bytes: 0,
                partitions: 0,
                first_timestamp: Timestamp::default(),
                first_seq: event.seq,
                last_seq: event.seq,
            };
            self.memory += 2 * self.key.len() + 2 * size_of::<Transfers>();
            (*event.instance_name).clone_into(&mut self.instance_name);
            let totals = Transfers {
                summary,
                times: Times::default(),
                age_micros: 0,
                partitions: BTreeSet::new(),
            };
            self.transfers.insert(self.key.clone(), totals);
        }
        let Some(totals) = self.transfers.get_mut(&self.key) else { return };
        totals.summary.records = totals.summary.records.saturating_add(event.records.unwrap_or(0));
        totals.summary.bytes = totals.summary.bytes.saturating_add(event.bytes.unwrap_or(0));
        (totals.summary.last_seq, totals.age_micros) = (event.seq, event.process_age_micros);
        totals.times.add(&event.first_timestamp, &event.timestamp);
        if event.partition.is_some_and(|partition| totals.partitions.insert(partition)) {
            self.memory += 16;
        }
    }

    fn add_decision(&mut self, event: Map<String, Value>) -> bool {
        let fixed = event.iter().filter(|(name, _)| !VARYING.contains(&name.as_str()));
        let key =
            Value::from_iter(fixed.map(|(name, value)| (name.clone(), value.clone()))).to_string();
        let (count, is_new) =
            (event.get("count").and_then(Value::as_u64), !self.decisions.contains_key(&key));
        self.memory += if is_new { 6 * key.len() } else { 0 };
        let gathered = self.decisions.entry(key).or_default();
        // It may be the first time that the session was allowed this, which a SIEM wants at once.
        if is_new && count.is_none() {
            return false;
        }
        let (gathered, text) = (gathered.get_or_insert_default(), |name| {
            event.get(name).and_then(Value::as_str).unwrap_or_default()
        });
        gathered.times.add(text("firstTimestamp"), text("timestamp"));
        gathered.count = gathered.count.saturating_add(count.unwrap_or(1));
        gathered.last = event;
        true
    }

    /// The events that stand for the period, each with its `seq`, in that order.
    pub fn into_lines(self) -> Vec<(u64, Vec<u8>)> {
        let summaries = self.transfers.into_values().map(|Transfers { mut summary, times, age_micros, partitions }| {
            summary.partitions = partitions.len() as u64;
            summary.first_timestamp = times.first.parse().unwrap_or_default();
            let kind = Kind::AccessSummary;
            let head = json!({
                "timestamp": times.last, "event": kind.name(), "v": kind.version(), "seq": summary.last_seq,
                "processUuid": self.process, "instanceName": self.instance_name, "processAgeMicros": age_micros,
            });
            let members = [head, json!(summary)].into_iter().filter_map(|part| if let Value::Object(members) = part { Some(members) } else { None });
            members.flatten().filter(|(name, value)| name != "instanceName" || value != "").collect()
        });
        let decisions =
            self.decisions.into_values().flatten().map(|Decisions { mut last, times, count }| {
                last.shift_remove("prev");
                last.extend(
                    [
                        ("timestamp", json!(times.last)),
                        ("count", json!(count)),
                        ("firstTimestamp", json!(times.first)),
                    ]
                    .map(|(name, value)| (name.into(), value)),
                );
                last
            });
        let line = |event: Map<String, Value>| {
            let mut line = Vec::new();
            write_json(&event, &mut line);
            (event.get("seq").and_then(Value::as_u64).unwrap_or_default(), line)
        };
        let mut lines: Vec<_> = summaries.chain(decisions).map(line).collect();
        lines.sort();
        lines
    }
}
