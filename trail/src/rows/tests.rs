use std::cell::Cell;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_emitters::{Bus, BusOptions};
use kwitness_events::*;
use uuid::Uuid;

use super::{Row, RowSink, Scan, Summary};
use crate::filter::Filter;
use crate::source::{Sink, Skipped, Source};

const READS: i64 = 3000;

fn second(number: i64) -> Timestamp {
    Timestamp::from_micros(1_700_000_000_000_000 + number * 1_000_000)
}

/// A read of offset `number` at second `number`. Bob makes every 500th, on the topic `rare`. The
/// last read is coalesced, and began at second 10.
fn read(number: i64) -> Event {
    let (user, topic) = if number % 500 == 499 { ("bob", "rare") } else { ("alice", "busy") };
    let session = Session { principal: Some(format!("User:{user}")), ..Session::default() };
    let body = Body::Read(Read {
        topic: Topic::named(topic),
        partition: 0,
        offsets: Offsets::from_iter([(number, number)]),
        partial_offsets: Offsets::default(),
        records: 1,
        bytes: 10,
        group_id: None,
        acquired_offsets: Offsets::default(),
    });
    Event {
        session: Some(Arc::new(session)),
        coalesced: (number == READS - 1)
            .then_some(Coalesced { count: 2, first_timestamp: second(10) }),
        ..Event::of_process(second(number), body)
    }
}

/// A journal that a real bus has written, with all the reads in it.
fn journal() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let options = BusOptions {
        process: Process { process_uuid: Uuid::from_u128(1), instance_name: None },
        journal: Some(folder.path().into()),
        capacity: 1 << 30,
        when_full: kwitness_config::WhenFull::Block,
        is_strict: false,
        signer: None,
        checkpoint_interval: Duration::from_secs(10),
    };
    let bus = Bus::start(options, Vec::new(), |_| {}).unwrap();
    bus.publish((0..READS).map(read));
    let last = Body::ProxyCleanShutdown(ProxyCleanShutdown { outcome: ShutdownOutcome::Drained });
    let deadline = Instant::now() + Duration::from_secs(60);
    assert!(bus.shut_down(Event::of_process(second(READS), last), deadline));
    folder
}

/// The reads with these numbers, as JSON lines.
fn lines(numbers: impl IntoIterator<Item = i64>) -> Vec<u8> {
    let process = Process { process_uuid: Uuid::from_u128(1), instance_name: None };
    let (mut writer, mut out) = (LineWriter::new(&process, None), Vec::new());
    for number in numbers {
        writer.write(&read(number), number as u64 + 1, number as u64, None, &mut out);
    }
    out
}

/// Keeps the offset of each `Read`, and stops when it has `limit` of them.
struct FirstOffsets {
    found: Vec<i64>,
    limit: usize,
}

fn first_offsets(limit: usize) -> FirstOffsets {
    FirstOffsets { found: Vec::new(), limit }
}

impl RowSink for FirstOffsets {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        if let Body::Read(read) = row.parse().unwrap().body {
            let offset = read.offsets.ranges()[0].first;
            assert_eq!((row.kind(), row.timestamp()), (Some(Kind::Read), Some(second(offset))));
            assert_eq!(row.fields().topic(), read.topic.topic_name.as_deref());
            self.found.push(offset);
        }
        if self.found.len() < self.limit {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    }
}

#[derive(Default)]
struct Counter {
    delivered: i64,
    skipped: i64,
}

impl Sink for Counter {
    fn begin(&mut self, _: &str, _: bool) {}

    fn line(&mut self, _: &[u8]) -> bool {
        self.delivered += 1;
        true
    }

    fn skipped(&mut self, events: Skipped) {
        self.skipped += events.seqs.count() as i64;
    }

    fn damage(&mut self, what: String) {
        panic!("{what}");
    }
}

#[test]
fn a_journal_skips_frames_without_losing_a_match_or_causing_a_warning() {
    let folder = journal();
    let source = Source::Path(folder.path().into());
    let all = Filter::default;
    let of_bob = vec![499, 999, 1499, 1999, 2499, 2999];
    for (filter, expected) in [
        (Filter { topics: vec!["rare".into()], ..all() }, of_bob.clone()),
        (
            Filter {
                principals: vec!["b*".into(), "bob".into()],
                topics: vec!["rar?".into()],
                ..all()
            },
            of_bob,
        ),
        (Filter { events: vec!["Write".into()], ..all() }, vec![]),
        (Filter { since: Some(second(2990)), ..all() }, (2990..READS).collect()),
        (
            Filter { since: Some(second(700)), until: Some(second(702)), ..all() },
            vec![700, 701, 702, 2999],
        ),
    ] {
        let mut counter = Counter::default();
        source.read_filtered(&filter, &mut counter).unwrap();
        assert_eq!(counter.delivered + counter.skipped, READS + 2);
        assert!(counter.skipped > READS / 2, "{} skipped for {filter:?}", counter.skipped);

        let mut scan = Scan::new(filter, first_offsets(usize::MAX));
        scan.read(&source).unwrap();
        let (sink, outcome) = scan.finish().unwrap();
        assert_eq!((sink.found, outcome.warnings), (expected, vec![]));
    }
    let mut counter = Counter::default();
    source.read(&mut counter).unwrap();
    assert_eq!((counter.delivered, counter.skipped), (READS + 2, 0));
}

#[test]
fn skipped_events_do_not_hide_a_gap_next_to_them() {
    let mut scan = Scan::new(Filter::default(), first_offsets(usize::MAX));
    scan.line(lines([0]).trim_ascii_end());
    for seqs in [2..=63, 65..=9000] {
        scan.skipped(Skipped { process: Uuid::from_u128(1), seqs });
    }
    scan.line(lines([9001]).trim_ascii_end());
    let warnings = scan.finish().unwrap().1.warnings;
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].contains("events 64 to 64") && warnings[1].contains("events 9001 to 9001"));
}

#[test]
fn a_sink_that_has_enough_stops_the_scan() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a"), lines([5, 3, 3, 4])).unwrap();
    std::fs::write(folder.path().join("b"), lines([2, 0, 1, 4])).unwrap();
    let source = Source::Path(folder.path().into());

    let mut as_read = Scan::new(Filter::default(), first_offsets(2));
    as_read.read(&source).unwrap();
    as_read.read(&Source::Path(folder.path().join("never opened"))).unwrap();
    let (sink, outcome) = as_read.finish().unwrap();
    assert_eq!(sink.found, [5, 3]);
    assert!(matches!(&outcome.warnings[..], [only] if only.contains("stopped early")));

    let mut ordered = Scan::new(Filter::default(), first_offsets(5)).in_trail_order();
    ordered.read(&source).unwrap();
    let (sink, outcome) = ordered.finish().unwrap();
    assert_eq!((sink.found, outcome.matches, outcome.warnings), (vec![0, 1, 2, 3, 4], 6, vec![]));
}

#[test]
fn a_cancelled_scan_does_not_claim_that_nothing_matches() {
    struct Cancellable<'a>(&'a Cell<bool>);

    impl RowSink for Cancellable<'_> {
        fn row(&mut self, row: &Row) -> ControlFlow<()> {
            panic!("event {} came after the cancellation", row.seq());
        }

        fn is_cancelled(&self) -> bool {
            self.0.get()
        }
    }

    let is_cancelled = Cell::new(false);
    let filter = Filter { topics: vec!["rare".into()], ..Filter::default() };
    let mut scan = Scan::new(filter, Cancellable(&is_cancelled));
    assert!(scan.line(lines([498]).trim_ascii_end()));
    is_cancelled.set(true);
    assert!(!scan.line(lines([499]).trim_ascii_end()));
    assert_eq!(scan.remarks().notes, ["nothing was found among the events that were read"]);
}

#[test]
fn a_summary_gives_totals_and_merged_offsets() {
    let mut scan = Scan::new(Filter::default(), Summary::default());
    for number in 497..502 {
        scan.line(lines([number]).trim_ascii_end());
    }
    let rows = scan.finish().unwrap().0.into_rows();
    let totals: Vec<_> =
        rows.iter().map(|row| (&*row.principal, row.bytes, Fields::spell(row.offsets()))).collect();
    assert_eq!(
        totals,
        [("User:alice", 40, "497-498,500-501".into()), ("User:bob", 10, "499".into())]
    );
}
