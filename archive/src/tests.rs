use std::ops::ControlFlow;
use std::sync::Arc;

use kwitness_events::chain;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::*;

const PROCESS: &str = "00000000-0000-4000-8000-000000000001";

fn seeded() -> Config {
    Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(14),
        failure_persistence: None,
        ..Config::default()
    }
}

/// A chain of lines, each with the fields that come after the common ones.
pub(crate) fn chained(rest: impl IntoIterator<Item = (&'static str, String)>) -> Vec<String> {
    let mut prev = String::new();
    let line = |(seq, (event, rest)): (u64, _)| {
        let line = format!(
            r#"{{"timestamp":"2026-03-01T10:00:00.{seq:06}Z","event":"{event}","v":1,"seq":{seq},"processUuid":"{PROCESS}","processAgeMicros":{seq}{rest}{prev}}}"#
        );
        prev = format!(r#","prev":"{}""#, hex::encode(chain::digest(line.as_bytes())));
        line
    };
    (1..).zip(rest).map(line).collect()
}

fn reads(count: usize) -> Vec<String> {
    chained((0..count).map(|number| {
        let offsets = json!([{"first": number * 10, "last": number * 10 + 9}]);
        (
            "Read",
            format!(
                r#","principal":"User:u{}","topicName":"t","partition":0,"offsets":{offsets}"#,
                number % 3
            ),
        )
    }))
}

fn store_with(batches: &[&[String]]) -> (tempfile::TempDir, Arc<Store>) {
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(Store::open(&Location::Folder(folder.path().into())).unwrap());
    for batch in batches {
        let mut writer = Writer::new(store.clone());
        for line in *batch {
            assert_ne!(writer.push(line.as_bytes()).unwrap(), Pushed::NotAnEvent, "{line}");
        }
        writer.flush().unwrap();
    }
    (folder, store)
}

impl LineSink for Vec<String> {
    fn line(&mut self, line: &[u8]) -> ControlFlow<()> {
        self.push(String::from_utf8(line.into()).unwrap());
        ControlFlow::Continue(())
    }

    fn progress(&mut self, _: u64, _: u64) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }

    fn damage(&mut self, what: String) {
        self.push(format!("damage: {what}"));
    }
}

fn lines_of(snapshot: &Snapshot, wanted: &Wanted) -> Vec<String> {
    let mut lines = Vec::new();
    snapshot.read_lines(wanted, &Order::default(), &mut lines).unwrap();
    lines
}

fn remove_prev(line: &mut String) {
    if let Some(at) = line.rfind(",\"prev\"") {
        line.replace_range(at.., "}");
    }
}

fn member() -> impl Strategy<Value = String> {
    let names = Column::ALL[Column::SessionId as usize..]
        .iter()
        .map(|column| column.name())
        .filter(|name| *name != "prev");
    let names: Vec<_> = names.chain(["reason", "a,b", "*", ""]).collect();
    let value = prop_oneof![
        any::<i64>().prop_map(|number| number.to_string()),
        "[a-z\"\\\\,{}é\u{7f}\u{202e}]{0,6}".prop_map(|text| json!(text).to_string()),
        prop::sample::select(vec![
            "true",
            "false",
            "null",
            "0",
            "1.50",
            "1e3",
            "-9223372036854775808",
            "18446744073709551616",
            "[]",
            "{}",
            r#"["a","b"]"#,
            r#""\u0041""#,
            r#"[{"first":1,"last":2},{"first":-1,"last":0}]"#,
            r#"[{"last":2}]"#,
            r#"[{"last":2,"first":1}]"#,
            r#""2026-03-01T09:59:59.000001Z""#,
            r#""2026-03-01T11:00:00+01:00""#,
            " 7",
            r#"{"x":[1,{"y":"}"}],"z":2}"#,
        ])
        .prop_map(String::from),
    ];
    (prop::sample::select(names), value)
        .prop_map(|(name, value)| format!(",{}:{value}", json!(name)))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_line_comes_back_byte_for_byte_and_passes_inspection(
        events in prop::collection::vec((prop::sample::select(vec!["Read", "Novel"]), prop::collection::vec(member(), 0..5)), 1..8),
        unchained in 0usize..16,
    ) {
        let mut lines = chained(events.into_iter().map(|(event, members)| (event, members.concat())));
        lines.get_mut(unchained).into_iter().for_each(remove_prev);
        let (_folder, store) = store_with(&[&lines]);
        let snapshot = Snapshot::open(&store).unwrap();
        prop_assert_eq!(&lines_of(&snapshot, &Wanted::default()), &lines);
        let name = snapshot.files[0].name;
        let found = inspect(&name, &store.read(&name.to_string()).unwrap(), &IndexHasher::default(), |_| {});
        prop_assert_eq!((found.faults, found.failure), (vec![], None));

        // A field that does not fit its column must still be found.
        let has_offset = |line: &&String| {
            let event: Value = serde_json::from_str(line).unwrap();
            event["offsets"].as_array().is_some_and(|ranges| ranges.iter().any(|range| range["last"] == 2))
        };
        let found = lines_of(&snapshot, &Wanted { offset: Some(2), ..Wanted::default() });
        prop_assert!(lines.iter().filter(has_offset).all(|line| found.contains(line)));
    }

    #[test]
    fn a_seq_set_agrees_with_a_set_of_numbers(ranges in prop::collection::vec((0u64..60, 0u64..8), 0..10), first in 0u64..70, length in 0u64..30) {
        let set: SeqSet = ranges.iter().map(|(first, length)| (*first, first + length)).collect();
        let has = |seq: &u64| ranges.iter().any(|(first, length)| (*first..=first + length).contains(seq));
        let missing: Vec<_> = set.missing(first, first + length).into_iter().flat_map(|(first, last)| first..=last).collect();
        prop_assert_eq!(missing, Vec::from_iter((first..=first + length).filter(|seq| !has(seq))));
        prop_assert_eq!(set.overlaps(first, first + length), (first..=first + length).any(|seq| has(&seq)));
    }

    #[test]
    fn a_damaged_file_never_passes_and_never_panics(at in any::<prop::sample::Index>(), bits in 1u8..) {
        let (folder, store) = store_with(&[&reads(20)]);
        let name = Snapshot::open(&store).unwrap().files[0].name;
        let mut bytes = store.read(&name.to_string()).unwrap().to_vec();
        *at.get_mut(&mut bytes) ^= bits;
        std::fs::write(folder.path().join(name.to_string()), &bytes).unwrap();
        let found = inspect(&name, &bytes.into(), &IndexHasher::default(), |_| {});
        prop_assert!(!found.faults.is_empty());
        lines_of(&Snapshot::open(&store).unwrap(), &Wanted::default());
    }
}

#[test]
fn events_that_are_offered_again_are_stored_once() {
    let lines = reads(300);
    let (_folder, store) = store_with(&[&lines[100..200], &lines[..150], &lines, &lines]);
    let snapshot = Snapshot::open(&store).unwrap();
    assert_eq!(snapshot.files.iter().map(|file| file.entry.rows()).collect::<Vec<_>>(), [100; 3]);
    assert_eq!(lines_of(&snapshot, &Wanted::default()), lines);
}

#[test]
fn a_reader_goes_on_in_the_merged_file_when_its_files_are_deleted() {
    let lines = reads(300);
    let (_folder, store) = store_with(&[&lines[..100], &lines[100..200], &lines[200..]]);
    let before = Snapshot::open(&store).unwrap();
    assert_eq!(compact(&store, None, |_| {}).unwrap().merged_files, 3);
    assert_eq!(Snapshot::open(&store).unwrap().files.len(), 1);
    assert_eq!(lines_of(&before, &Wanted::default()), lines);
    assert_eq!(
        lines_of(&before, &Wanted { offset: Some(1505), ..Wanted::default() }),
        lines[150..151]
    );
}

#[test]
fn a_reader_is_told_when_retention_deletes_its_files() {
    let (_folder, store) = store_with(&[&reads(10)]);
    let before = Snapshot::open(&store).unwrap();
    compact(&store, Some("2026-03-02".parse().unwrap()), |_| {}).unwrap();
    let lines = lines_of(&before, &Wanted::default());
    assert!(
        lines.len() == 1 && lines[0].starts_with("damage") && lines[0].contains("does not exist"),
        "{lines:?}"
    );
}

#[test]
fn an_index_that_hides_a_principal_has_another_hash_than_the_rows() {
    let (_folder, store) = store_with(&[&reads(30)]);
    let (name, hasher) = (Snapshot::open(&store).unwrap().files[0].name, IndexHasher::default());
    let actual = inspect(&name, &store.read(&name.to_string()).unwrap(), &hasher, |_| {})
        .index_hash
        .unwrap();
    let stated = || {
        let snapshot = Snapshot::open(&store).unwrap();
        let of_u1 =
            Wanted { principal: Some(Box::new(|name| name == "User:u1")), ..Wanted::default() };
        (
            snapshot.index_hashes(&hasher).unwrap()[0].1.clone().unwrap()[0].1,
            lines_of(&snapshot, &of_u1).len(),
        )
    };
    Writer::new(store.clone()).index_all().unwrap();
    assert_eq!(stated(), (actual, 10));

    let path = store.list("_index").unwrap().remove(0).path;
    let mut forged = store.read(&path).unwrap().to_vec();
    let at = memchr::memmem::find(&forged, b"User:u1").unwrap();
    forged[at + 6] = b'7';
    let checksum = crc32fast::hash(&forged[16..index::Catalog::length(&forged).unwrap()]);
    forged[12..16].copy_from_slice(&checksum.to_le_bytes());
    store
        .create(&retention::next_path("_index/", Some(&path), &forged, "kwi"), forged.into())
        .unwrap();
    assert!(matches!(stated(), (hash, 0) if hash != actual));
}
