use serde::Serialize;

use super::write;
use crate::fields::scan_fields;
use crate::line::scan_head;
use crate::*;

#[test]
fn what_is_written_by_hand_is_what_serde_writes() {
    fn compare<T: Serialize>(by_hand: fn(&mut Vec<u8>, &T), value: T) {
        let (mut own, mut by_serde) = (Vec::new(), Vec::new());
        by_hand(&mut own, &value);
        write_json(&value, &mut by_serde);
        assert_eq!(str::from_utf8(&own[1..]), str::from_utf8(&by_serde[1..by_serde.len() - 1]));
    }
    let names = [None, Some(""), Some("t"), Some("a\"b"), Some("\\"), Some("é\n\u{7f}\u{202e}")];
    for (name, ranges) in
        names.into_iter().flat_map(|name| (0..3).map(move |ranges| (name, ranges)))
    {
        let topic = name.map_or(Topic::unnamed(uuid::Uuid::max()), Topic::named);
        let offsets = Offsets::from_iter([(-1, 4), (9, i64::MAX)].into_iter().take(ranges));
        let (partition, records, bytes) = (ranges as i32 - 1, u64::MAX, 0);
        let outcome = if ranges == 0 { WriteOutcome::Unknown } else { WriteOutcome::Acknowledged };
        let id = name.map(Into::into);
        compare(
            write::read,
            Read {
                topic: topic.clone(),
                partition,
                offsets: offsets.clone(),
                partial_offsets: offsets.clone(),
                records,
                bytes,
                group_id: id.clone(),
                acquired_offsets: offsets.clone(),
            },
        );
        compare(
            write::write,
            Write {
                topic,
                partition,
                offsets,
                records,
                bytes,
                transactional_id: id,
                producer_id: name.map(|_| i64::MAX),
                outcome,
            },
        );
        compare(
            write::request,
            RequestRef { api: name.unwrap_or("Fetch").into(), correlation_id: partition },
        );
        compare(
            write::coalesced,
            Coalesced { count: records, first_timestamp: Timestamp::from_micros(1 << 50) },
        );
    }
}

/// Returns whether the line was read by hand.
fn is_read_as_serde_reads_it(line: &str) -> bool {
    if let Some(head) = scan_head(line) {
        assert_eq!(
            format!("{head:?}"),
            format!("{:?}", serde_json::from_str::<Head>(line).unwrap())
        );
    }
    let mut fields = Fields::default();
    let is_read = scan_fields(line, &mut fields).is_some();
    if is_read {
        assert_eq!(
            format!("{fields:?}"),
            format!("{:?}", serde_json::from_str::<Fields>(line).unwrap())
        );
    }
    is_read
}

#[test]
fn what_is_read_by_hand_is_what_serde_reads_however_it_is_damaged() {
    use Kind::*;
    for kind in Kind::ALL {
        let path = format!("{}/tests/snapshots/{}.snap", env!("CARGO_MANIFEST_DIR"), kind.name());
        let snapshot = std::fs::read_to_string(path).unwrap();
        let line = snapshot.trim_end().lines().last().unwrap();
        let is_read = is_read_as_serde_reads_it(line);
        if ![Read, Write, ClientClose].contains(kind) {
            continue;
        }
        assert!(is_read, "{line}");
        for (start, end) in (0..line.len()).map(|at| line.split_at(at)) {
            assert!(!is_read_as_serde_reads_it(start));
            for change in ["", "\"", "\\", ",", "0", "-", ".", "]", "}", " ", "\t", "é"] {
                is_read_as_serde_reads_it(&[start, change, &end[1..]].concat());
                is_read_as_serde_reads_it(&[start, change, end].concat());
            }
        }
    }
}
