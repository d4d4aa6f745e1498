//! Formats the rows of `--summary` as a table, CSV or JSON.

use std::io::{self, Write};

use kwitness_events::{Fields, write_json};
use serde_json::json;

use super::event_output::{Style, csv_cell};
use super::sheet::write_table;
use crate::rows::SummaryRow;

/// The most offset ranges that one row of a table shows.
const MAX_SHOWN: usize = 8;
const COLUMNS: usize = 13;

pub(super) fn write(groups: &[SummaryRow], style: Style, out: &mut impl Write) -> io::Result<()> {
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
        .map(|group| cells(group, if style == Style::Table { MAX_SHOWN } else { usize::MAX }));
    let mut text = Vec::new();
    match style {
        Style::Json => groups.iter().for_each(|group| write_json_row(group, &mut text)),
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
            write_table([titles.map(String::from)].into_iter().chain(rows).collect(), &mut text);
        }
    }
    out.write_all(&text)
}

fn cells(group: &SummaryRow, max_ranges: usize) -> [String; COLUMNS] {
    let more = group
        .offsets()
        .len()
        .checked_sub(max_ranges)
        .filter(|more| *more > 0)
        .map(|more| format!(",+{more}-more"));
    let offsets = Fields::spell(group.offsets().take(max_ranges)) + &more.unwrap_or_default();
    let [count, records, bytes] = [group.count, group.records, group.bytes]
        .map(|number| if number == 0 { String::new() } else { number.to_string() });
    let partition = group.partition.map(|index| index.to_string()).unwrap_or_default();
    [
        &group.principal,
        &group.cluster,
        &group.topic,
        &partition,
        &group.event,
        &group.other,
        &count,
        &records,
        &bytes,
        &group.first,
        &group.last,
        &offsets,
        &group.topic_id,
    ]
    .map(String::clone)
}

fn write_json_row(group: &SummaryRow, out: &mut Vec<u8>) {
    let mut row = json!({
        "principal": group.principal, "virtualCluster": group.cluster, "topicName": group.topic, "topicId": group.topic_id, "partition": group.partition,
        "event": group.event, "other": group.other, "count": group.count, "records": group.records, "bytes": group.bytes, "first": group.first, "last": group.last,
        "offsets": group.offsets().collect::<Vec<_>>(),
    });
    if let Some(members) = row.as_object_mut() {
        members.retain(|_, value| !value.is_null() && *value != "" && *value != json!([]));
    }
    write_json(&row, out);
    out.push(b'\n');
}
