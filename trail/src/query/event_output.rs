//! Formats one event as a table row, a CSV row or JSON. Text from clients is escaped in each, so
//! that it cannot control a terminal or become a spreadsheet formula.

use kwitness_events::format::{write_details, write_word};
use kwitness_events::text::printable;
use kwitness_events::{EventSubject, Fields};

use crate::rows::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Table,
    Json,
    Csv,
}

/// The columns before `DETAIL`, with their least widths.
const TABLE: [(&str, usize); 6] = [
    ("TIME", 27),
    ("EVENT", 21),
    ("PRINCIPAL", 18),
    ("PEER", 21),
    ("CLIENT", 14),
    ("RESOURCE", 20),
];
const CSV: &str = "timestamp,event,principal,peerAddress,clientId,virtualCluster,api,resourceType,resourceName,partition,offsets,\
    records,bytes,count,detail,sessionId,processUuid,seq,topicId,transactionalId,producerId\n";

impl Style {
    pub(super) fn header(self) -> String {
        match self {
            Self::Table => {
                TABLE.map(|(title, width)| format!("{title:width$} ")).concat() + "DETAIL\n"
            }
            Self::Json => String::new(),
            Self::Csv => CSV.into(),
        }
    }

    pub(super) fn write_row(self, row: &Row, out: &mut Vec<u8>) {
        match self {
            Self::Table => table_row(row.fields(), out),
            Self::Csv => csv_row(row.fields(), out),
            Self::Json => json_row(row.json(), out),
        }
        out.push(b'\n');
    }
}

/// kwitness escapes control characters when it writes a line, but another tool may have undone that.
fn json_row(line: &[u8], out: &mut Vec<u8>) {
    if line.iter().fold(true, |is_plain, byte| is_plain & (b' '..=b'~').contains(byte)) {
        out.extend_from_slice(line);
    } else {
        out.extend_from_slice(
            printable(&String::from_utf8_lossy(line).replace('\t', " ")).as_bytes(),
        );
    }
}

fn table_row(event: &Fields, out: &mut Vec<u8>) {
    let principal = if event.identity_unknown { "(unknown)" } else { &event.principal };
    let cells = [
        &*event.timestamp,
        &event.event,
        principal,
        &event.peer_address,
        &event.client_id,
        &event.resource(),
    ];
    // A cell that is too wide uses up the padding of the following cells, so that later columns
    // line up again.
    let mut column_end = out.len();
    for (cell, (_, width)) in cells.into_iter().zip(TABLE) {
        let start = out.len();
        write_word(cell, out);
        column_end += width + 1 + out[start..].iter().filter(|byte| *byte & 0xc0 == 0x80).count();
        out.resize(column_end.max(out.len() + 1), b' ');
    }
    write_details(event, out);
    out.truncate(out.trim_ascii_end().len());
}

fn csv_row(event: &Fields, out: &mut Vec<u8>) {
    let mut details = String::new();
    event.details(|name, value| {
        if !matches!(name, "offsets" | "records" | "bytes" | "count" | "api" | "producer") {
            details.extend([name, "=", value, " "]);
        }
    });
    details.pop();
    let (resource_type, resource_name) = match (event.topic(), event.subject()) {
        (Some(topic), _) => ("Topic", topic),
        (None, EventSubject::Transaction) => ("TransactionalId", &*event.transactional_id),
        (None, EventSubject::Resource | EventSubject::Api) => {
            (&*event.resource_type, &*event.resource_name)
        }
    };
    let (offsets, partition) = (
        Fields::spell(event.offsets.iter().filter_map(|range| range.known())),
        event.partition.and_then(|index| index.try_into().ok()),
    );
    let texts = [
        &*event.timestamp,
        &event.event,
        &event.principal,
        &event.peer_address,
        &event.client_id,
        &event.virtual_cluster,
        &event.api,
        resource_type,
        resource_name,
    ];
    texts.into_iter().for_each(|text| csv_cell(text, out));
    csv_number(partition, out);
    csv_cell(&offsets, out);
    [event.records, event.bytes, event.count.or(Some(1))]
        .into_iter()
        .for_each(|number| csv_number(number, out));
    [&*details, &event.session_id, &event.process_uuid]
        .into_iter()
        .for_each(|text| csv_cell(text, out));
    csv_number(Some(event.seq), out);
    [&*event.topic_id, &event.transactional_id].into_iter().for_each(|text| csv_cell(text, out));
    csv_number(event.producer_id.and_then(|id| id.try_into().ok()), out);
    out.pop();
}

fn csv_number(number: Option<u64>, out: &mut Vec<u8>) {
    if let Some(number) = number {
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
    out.push(b',');
}

/// Writes a cell and its comma. An apostrophe keeps a spreadsheet from taking text for a formula.
pub(super) fn csv_cell(text: &str, out: &mut Vec<u8>) {
    let is_plain = text.bytes().fold(true, |is_plain, byte| {
        is_plain & (byte.is_ascii_alphabetic() | matches!(byte, b'-'..=b':' | b'_'))
    }) && !text.starts_with('-');
    if is_plain {
        out.extend_from_slice(text.as_bytes());
    } else {
        let is_formula = |part: &str| {
            part.trim_start_matches(|c: char| c.is_whitespace() || c == '"')
                .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        };
        // Where the list separator is a semicolon, a spreadsheet starts a cell there, quoted or not.
        let parts: Vec<_> = printable(text)
            .split(';')
            .map(|part| if is_formula(part) { format!("'{part}") } else { part.into() })
            .collect();
        out.extend_from_slice(format!("\"{}\"", parts.join(";").replace('"', "\"\"")).as_bytes());
    }
    out.push(b',');
}
