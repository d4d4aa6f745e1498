use std::collections::{BTreeMap, BTreeSet};

use kwitness::events::{Body, Line, OffsetRange};
use kwitness_trail::source::Sink;
use kwitness_trail::verify::{Options, Verifier};

use super::*;

#[test]
fn a_trail_with_restarts_and_crashes_verifies_and_keeps_its_rate() {
    for (seed, events, events_per_second) in [(1, 300, 5.0), (2, 4_000, 0.01), (3, 9_000, 100.0)] {
        let trail = GeneratedTrail {
            seed,
            events,
            events_per_second,
            proxies: seed as usize,
            restarts: 1,
            crashes: 2,
            ..GeneratedTrail::default()
        };
        let options = Options { keys: vec![trail.public_key()], whole: true, ..Options::default() };
        let mut verifier = Verifier::new(options);
        verifier.begin("generated", true);
        let (bytes, facts) = trail.to_bytes();
        bytes.trim_ascii_end().split(|&byte| byte == b'\n').for_each(|line| {
            verifier.line(line);
        });
        let report = verifier.finish();
        assert!(report.findings.is_empty(), "{report}");
        assert_eq!(report.events, facts.events);
        assert_eq!(report.processes.len(), trail.proxies + 3);
        assert_eq!(report.processes.iter().filter(|each| each.ending == "crashed").count(), 2);
        assert!(facts.events.abs_diff(events) < events / 10, "{facts:?}");
        let seconds = (facts.end.micros() - trail.start.micros()) as f64 / SECOND as f64;
        let share = seconds * events_per_second / events as f64;
        assert!((0.5..1.2).contains(&share), "{share} of the expected time");
        assert!(trail.to_bytes() == (bytes, facts), "the same options gave another trail");
    }
}

#[test]
fn writes_have_no_holes_and_reads_cover_only_written_offsets() {
    let trail = GeneratedTrail { events: 30_000, crashes: 1, ..GeneratedTrail::default() };
    let mut written = BTreeMap::<_, Vec<OffsetRange>>::new();
    let (mut read, mut kinds) = (Vec::new(), BTreeSet::new());
    let facts = trail.generate(|_, line| {
        let line: Line = serde_json::from_slice(line)?;
        kinds.insert(line.body.kind().name());
        assert!(line.coalesced.is_none_or(|repeats| repeats.first_timestamp <= line.timestamp));
        match line.body {
            Body::Write(write) => written
                .entry((write.topic.topic_name.unwrap(), write.partition))
                .or_default()
                .extend(write.offsets.ranges()),
            Body::Read(event) => read.push(event),
            _ => {}
        }
        Ok(())
    });
    for ranges in written.values_mut() {
        ranges.sort();
        assert_eq!(ranges[0].first, 0);
        assert!(ranges.windows(2).all(|pair| pair[0].last + 1 == pair[1].first), "{ranges:?}");
    }
    assert!(written.len() > 800, "{} partitions", written.len());
    assert_eq!(read.len() as u64, facts.unwrap().reads);
    for event in read {
        let end = written[&(event.topic.topic_name.unwrap(), event.partition)].last().unwrap().last;
        assert!(event.offsets.ranges().iter().all(|range| 0 <= range.first && range.last <= end));
    }
    for kind in ["ClientSaslAuthFailure", "OperationDenied", "Delete", "AdminChange", "Read"] {
        assert!(kinds.contains(kind), "no {kind}");
    }
}
