//! `--summary`: one row for each principal, topic, partition and kind of event, with merged offsets.

use std::collections::BTreeMap;
use std::io::{self, Write};

use kwitness_events::format::write_word;
use kwitness_events::{Fields, OffsetRange, write_json};
use serde_json::json;

use super::Style;
use super::output::csv_cell;

/// A table shows no more ranges than this in a row.
const MAX_SHOWN: usize = 8;
const COLUMNS: usize = 13;

#[derive(Default)]
pub(super) struct Summary {
    /// By the parts of the key, each after its length. Looking one up then allocates nothing.
    groups: foldhash::HashMap<Vec<u8>, Group>,
    key: Vec<u8>,
}

#[derive(Default)]
struct Group {
    principal: String,
    topic: String,
    /// Offsets are merged only within one id, since a topic that is created again starts at 0.
    topic_id: String,
    partition: Option<i32>,
    event: String,
    /// What tells apart events without a topic: their resource, or else the client's address. For
    /// a `Request` it is the API, and for a `TransactionEnd` it includes the outcome.
    other: String,
    cluster: String,
    count: u64,
    records: u64,
    bytes: u64,
    /// From first to last offset; they neither touch nor overlap.
    offsets: BTreeMap<i64, i64>,
    first: String,
    last: String,
}

impl Summary {
    pub fn add(&mut self, event: &Fields) {
        let topic = event.topic().unwrap_or_default();
        let resource = match &*event.event {
            "Request" => event.api.to_string(),
            "TransactionEnd" => format!("{}/{}", event.resource(), &*event.outcome),
            _ if topic.is_empty() => event.resource(),
            _ => String::new(),
        };
        let address = event.peer_address.rsplit_once(':').map_or("", |(host, _)| host);
        let other = if topic.is_empty() && resource.is_empty() { address } else { &resource };
        let principal = if event.identity_unknown { "(unknown)" } else { &event.principal };
        self.key.clear();
        let parts =
            [principal, topic, &event.topic_id, &event.event, other, &event.virtual_cluster];
        for part in parts {
            self.key.extend(part.len().to_le_bytes());
            self.key.extend(part.as_bytes());
        }
        self.key.extend(event.partition.unwrap_or(-1).to_le_bytes());
        if !self.groups.contains_key(&self.key) {
            let [principal, topic, topic_id, event_name, other, cluster] = parts.map(String::from);
            self.groups.insert(
                self.key.clone(),
                Group {
                    principal,
                    topic,
                    topic_id,
                    partition: event.partition,
                    event: event_name,
                    other,
                    cluster,
                    ..Group::default()
                },
            );
        }
        if let Some(group) = self.groups.get_mut(&self.key) {
            group.add(event);
        }
    }

    pub fn write(self, style: Style, out: &mut impl Write) -> io::Result<()> {
        let mut groups: Vec<_> = self.groups.into_values().collect();
        groups.sort_by_cached_key(|group| {
            (
                group.principal.clone(),
                group.topic.clone(),
                group.partition,
                group.event.clone(),
                group.other.clone(),
                group.cluster.clone(),
                group.first.clone(),
                group.topic_id.clone(),
            )
        });
        let titles = [
            "principal",
            "virtualCluster",
            "topicName",
            "partition",
            "event",
            "other",
            "count",
            "records",
            "bytes",
            "first",
            "last",
            "offsets",
            "topicId",
        ];
        let rows = groups
            .iter()
            .map(|group| group.cells(if style == Style::Table { MAX_SHOWN } else { usize::MAX }));
        let mut text = Vec::new();
        match style {
            Style::Json => groups.iter().for_each(|group| group.write_json(&mut text)),
            Style::Csv => {
                for row in [titles.map(String::from)].into_iter().chain(rows) {
                    row.iter().for_each(|cell| csv_cell(cell, &mut text));
                    text.pop();
                    text.push(b'\n');
                }
            }
            Style::Table => {
                let titles = [
                    "PRINCIPAL",
                    "CLUSTER",
                    "TOPIC",
                    "PARTITION",
                    "EVENT",
                    "OTHER",
                    "COUNT",
                    "RECORDS",
                    "BYTES",
                    "FIRST",
                    "LAST",
                    "OFFSETS",
                    "TOPIC-ID",
                ];
                write_table(
                    [titles.map(String::from)].into_iter().chain(rows).collect(),
                    &mut text,
                );
            }
        }
        out.write_all(&text)
    }
}

impl Group {
    fn add(&mut self, event: &Fields) {
        self.count = self.count.saturating_add(event.count.unwrap_or(1));
        self.records = self.records.saturating_add(event.records.unwrap_or(0));
        self.bytes = self.bytes.saturating_add(event.bytes.unwrap_or(0));
        let began = if event.first_timestamp.is_empty() {
            &event.timestamp
        } else {
            &event.first_timestamp
        };
        if self.first.is_empty() || **began < *self.first {
            (**began).clone_into(&mut self.first);
        }
        if *event.timestamp > *self.last {
            (*event.timestamp).clone_into(&mut self.last);
        }
        for OffsetRange { mut first, mut last } in
            event.offsets.iter().filter_map(|range| range.known())
        {
            while let Some((&start, &end)) = self
                .offsets
                .range(..=last.saturating_add(1))
                .next_back()
                .filter(|(_, end)| end.saturating_add(1) >= first)
            {
                self.offsets.remove(&start);
                (first, last) = (first.min(start), last.max(end));
            }
            self.offsets.insert(first, last);
        }
    }

    fn ranges(&self) -> impl Iterator<Item = OffsetRange> {
        self.offsets.iter().map(|(&first, &last)| OffsetRange { first, last })
    }

    fn cells(&self, max_ranges: usize) -> [String; COLUMNS] {
        let more = self
            .offsets
            .len()
            .checked_sub(max_ranges)
            .filter(|more| *more > 0)
            .map(|more| format!(",+{more}-more"));
        let offsets = Fields::spell(self.ranges().take(max_ranges)) + &more.unwrap_or_default();
        let [count, records, bytes] = [self.count, self.records, self.bytes]
            .map(|number| if number == 0 { String::new() } else { number.to_string() });
        let partition = self.partition.map(|index| index.to_string()).unwrap_or_default();
        [
            &self.principal,
            &self.cluster,
            &self.topic,
            &partition,
            &self.event,
            &self.other,
            &count,
            &records,
            &bytes,
            &self.first,
            &self.last,
            &offsets,
            &self.topic_id,
        ]
        .map(String::clone)
    }

    fn write_json(&self, out: &mut Vec<u8>) {
        let mut row = json!({
            "principal": self.principal, "virtualCluster": self.cluster, "topicName": self.topic, "topicId": self.topic_id, "partition": self.partition,
            "event": self.event, "other": self.other, "count": self.count, "records": self.records, "bytes": self.bytes, "first": self.first, "last": self.last,
            "offsets": self.ranges().collect::<Vec<_>>(),
        });
        if let Some(members) = row.as_object_mut() {
            members.retain(|_, value| !value.is_null() && *value != "" && *value != json!([]));
        }
        write_json(&row, out);
        out.push(b'\n');
    }
}

/// Columns that are empty in every row are left out.
fn write_table(rows: Vec<[String; COLUMNS]>, out: &mut Vec<u8>) {
    let shown: Vec<_> = (0..COLUMNS)
        .filter(|&column| rows.len() == 1 || rows[1..].iter().any(|row| !row[column].is_empty()))
        .collect();
    let word = |text: &str| {
        let mut word = Vec::new();
        write_word(text, &mut word);
        String::from_utf8_lossy(&word).into_owned()
    };
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| shown.iter().map(|&column| word(&row[column])).collect()).collect();
    let widths: Vec<_> = (0..shown.len())
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60))
        .collect();
    for row in rows {
        let line: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        out.extend_from_slice(line.trim_end().as_bytes());
        out.push(b'\n');
    }
}
