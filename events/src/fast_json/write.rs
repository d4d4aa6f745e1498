//! Writes the fields of `Read` and `Write` without serde. Each function appends members to an open
//! JSON object, with a comma before each.

use crate::printable_json::write_json;
use crate::{Coalesced, OffsetRange, Offsets, Read, RequestRef, Topic, Write, WriteOutcome};

#[inline]
pub fn number(out: &mut Vec<u8>, label: &[u8], number: impl itoa::Integer) {
    out.extend_from_slice(label);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
fn text(out: &mut Vec<u8>, label: &[u8], text: Option<&str>) {
    let Some(text) = text else { return };
    out.extend_from_slice(label);
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\') {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    } else {
        write_json(&text, out);
    }
}

fn ranges(out: &mut Vec<u8>, label: &[u8], offsets: &Offsets) {
    out.extend_from_slice(label);
    out.push(b'[');
    for OffsetRange { first, last } in offsets.ranges() {
        number(out, b"{\"first\":", *first);
        number(out, b",\"last\":", *last);
        out.extend_from_slice(b"},");
    }
    out.pop_if(|byte| *byte == b',');
    out.push(b']');
}

fn ranges_if_any(out: &mut Vec<u8>, label: &[u8], offsets: &Offsets) {
    if !offsets.is_empty() {
        ranges(out, label, offsets);
    }
}

pub fn request(out: &mut Vec<u8>, RequestRef { api, correlation_id }: &RequestRef) {
    text(out, b",\"api\":", Some(api));
    number(out, b",\"correlationId\":", *correlation_id);
}

pub fn coalesced(out: &mut Vec<u8>, Coalesced { count, first_timestamp }: &Coalesced) {
    number(out, b",\"count\":", *count);
    out.extend_from_slice(b",\"firstTimestamp\":\"");
    out.extend_from_slice(&first_timestamp.digits());
    out.push(b'"');
}

fn topic_partition(out: &mut Vec<u8>, Topic { topic_name, topic_id }: &Topic, partition: i32) {
    text(out, b",\"topicName\":", topic_name.as_deref());
    if let Some(id) = topic_id {
        out.extend_from_slice(b",\"topicId\":\"");
        out.extend_from_slice(id.hyphenated().encode_lower(&mut [0; 36]).as_bytes());
        out.push(b'"');
    }
    number(out, b",\"partition\":", partition);
}

pub fn read(out: &mut Vec<u8>, read: &Read) {
    let Read {
        topic,
        partition,
        offsets,
        partial_offsets,
        records,
        bytes,
        group_id,
        acquired_offsets,
    } = read;
    topic_partition(out, topic, *partition);
    ranges(out, b",\"offsets\":", offsets);
    ranges_if_any(out, b",\"partialOffsets\":", partial_offsets);
    number(out, b",\"records\":", *records);
    number(out, b",\"bytes\":", *bytes);
    text(out, b",\"groupId\":", group_id.as_deref());
    ranges_if_any(out, b",\"acquiredOffsets\":", acquired_offsets);
}

pub fn write(out: &mut Vec<u8>, write: &Write) {
    let Write { topic, partition, offsets, records, bytes, transactional_id, producer_id, outcome } =
        write;
    topic_partition(out, topic, *partition);
    ranges_if_any(out, b",\"offsets\":", offsets);
    number(out, b",\"records\":", *records);
    number(out, b",\"bytes\":", *bytes);
    text(out, b",\"transactionalId\":", transactional_id.as_deref());
    if let Some(id) = producer_id {
        number(out, b",\"producerId\":", *id);
    }
    out.extend_from_slice(match outcome {
        WriteOutcome::Acknowledged => b",\"outcome\":\"acknowledged\"",
        WriteOutcome::Unknown => b",\"outcome\":\"unknown\"",
    });
}
