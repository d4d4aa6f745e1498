use hex::FromHex;
use kwitness_events::chain::{self, Signer};
use kwitness_events::*;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use uuid::Uuid;

use super::{Flaw, Options, Report, Verifier};
use crate::source::Sink;

type Lines = Vec<Vec<u8>>;

#[derive(Clone, Copy, Debug)]
enum Step {
    Events(u64),
    Seal,
    /// Events that this emitter misses, and the sealed report of that.
    Gap(u64),
    Restart {
        is_clean: bool,
    },
}

/// Writes a trail as `docs/verification.md` describes it.
struct Author {
    lines: Lines,
    signer: Signer,
    writer: LineWriter,
    run: u64,
    seq: u64,
    sealed: u64,
}

fn process(run: u64) -> Uuid {
    Uuid::from_u128(0x1111_2222_3333_4444_5555_6666_7777_8888 * u128::from(run))
}

impl Author {
    fn write(steps: &[Step], seed: u8) -> Lines {
        let writer =
            LineWriter::new(&Process { process_uuid: process(0), instance_name: None }, None);
        let mut author = Self {
            lines: Vec::new(),
            signer: Signer::from_seed(&[seed; 32]),
            writer,
            run: 0,
            seq: 0,
            sealed: 0,
        };
        author.start();
        for step in steps {
            match *step {
                Step::Events(count) => author.events(count),
                Step::Seal => author.seal(),
                Step::Gap(count) => author.gap(count),
                Step::Restart { is_clean } => {
                    is_clean.then(|| author.stop());
                    author.start();
                }
            }
        }
        author.stop();
        author.lines
    }

    fn emit(&mut self, body: Body) {
        let (mut line, signer) =
            (Vec::new(), matches!(body, Body::Checkpoint(_)).then_some(&self.signer));
        self.seq += 1;
        self.writer.write(
            &Event::of_process(Timestamp::from_micros((self.run * 1000 + self.seq) as i64), body),
            self.seq,
            self.seq,
            signer,
            &mut line,
        );
        line.pop();
        self.lines.push(line);
    }

    fn lineage(&self) -> Lineage {
        Lineage { journal_id: Some(Uuid::from_u128(9)), run: Some(self.run) }
    }

    fn start(&mut self) {
        let previous = (self.run > 0).then(|| (process(self.run), self.seq));
        (self.run, self.seq, self.sealed) = (self.run + 1, 0, 0);
        self.writer = LineWriter::new(
            &Process { process_uuid: process(self.run), instance_name: Some("a".into()) },
            self.writer.last_digest(),
        );
        self.emit(Body::ProxyStartup(ProxyStartup {
            may_omit: Vec::new(),
            current_time_millis: 0,
            host_name: "h".into(),
            version: "0".into(),
            config_digest: "0".into(),
            chain_version: 1,
            public_key: Some(self.signer.public_key()),
            lineage: self.lineage(),
            previous_process_uuid: previous.map(|previous| previous.0),
            previous_last_seq: previous.map(|previous| previous.1),
            previous_shutdown: None,
        }));
        self.seal();
    }

    fn events(&mut self, count: u64) {
        (0..count).for_each(|_| {
            self.emit(Body::ClientAccept(ClientAccept {
                local_address: "alice".into(),
                via_address: None,
            }))
        });
    }

    fn seal(&mut self) {
        let (digest, public_key) =
            (hex::encode(self.writer.last_digest().unwrap()), self.signer.public_key());
        let (first_seq, last_seq, lineage) = (self.sealed + 1, self.seq, self.lineage());
        self.emit(Body::Checkpoint(Checkpoint {
            first_seq,
            last_seq,
            digest,
            interval_micros: 1000,
            lineage,
            public_key,
            signature: None,
        }));
        self.sealed = self.seq;
    }

    fn gap(&mut self, count: u64) {
        let (first_seq, preceding_digest) =
            (self.seq + 1, self.writer.last_digest().map(hex::encode));
        self.events(count);
        self.lines.truncate(self.lines.len() - count as usize);
        let (last_seq, dropped_process_uuid, reason) =
            (self.seq, process(self.run), DropReason::QueueFull);
        self.emit(Body::EventsDropped(EventsDropped {
            emitter: "log".into(),
            first_seq,
            last_seq,
            dropped: count,
            dropped_process_uuid,
            reason,
            preceding_digest,
        }));
        self.seal();
    }

    fn stop(&mut self) {
        self.emit(Body::ProxyCleanShutdown(ProxyCleanShutdown {
            outcome: ShutdownOutcome::Drained,
        }));
        self.seal();
    }
}

fn verify(lines: &[Vec<u8>], options: Options) -> Report {
    let keys = vec![<[u8; 32]>::from_hex(Signer::from_seed(&[1; 32]).public_key()).unwrap()];
    let mut verifier = Verifier::new(Options { keys, ..options });
    verifier.begin("file", true);
    lines.iter().for_each(|line| assert!(verifier.line(line)));
    verifier.finish()
}

fn whole() -> Options {
    Options { whole: true, ..Options::default() }
}

/// Each finding's flaw, run, first and last `seq`.
fn findings(lines: &[Vec<u8>]) -> Vec<(Flaw, u64, u64, u64)> {
    let run = |id| (1..9).find(|run| process(*run) == id).unwrap();
    let report = verify(lines, Options::default());
    report
        .findings
        .iter()
        .map(|finding| {
            finding.events.map_or((finding.flaw, 0, 0, 0), |(id, first, last)| {
                (finding.flaw, run(id), first, last)
            })
        })
        .collect()
}

fn edited(line: &[u8], from: &str, to: &str) -> Vec<u8> {
    String::from_utf8(line.into()).unwrap().replace(from, to).into()
}

/// Mends every `prev` from `from` on, as someone without the key can.
fn rechain(lines: &mut Lines, from: usize) {
    for index in from..lines.len() {
        let old = hex::encode(chain::prev_of(&lines[index]).unwrap());
        lines[index] = edited(&lines[index], &old, &hex::encode(chain::digest(&lines[index - 1])));
    }
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (1..6u64).prop_map(Step::Events),
        2 => Just(Step::Seal),
        1 => (1..4u64).prop_map(Step::Gap),
        1 => any::<bool>().prop_map(|is_clean| Step::Restart { is_clean }),
    ];
    proptest::collection::vec(step, 0..8)
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(0x6b77), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_untouched_trail_is_rejected(steps in steps(), a: prop::sample::Index, b: prop::sample::Index, shuffle: u64) {
        let lines = Author::write(&steps, 1);
        let report = verify(&lines, whole());
        prop_assert!(report.findings.is_empty() && report.processes.iter().all(|process| process.unsealed == 0), "{report}");

        let (a, b) = (a.index(lines.len()).min(b.index(lines.len())), a.index(lines.len()).max(b.index(lines.len())));
        let repeated = [&lines[..=b], &lines[a..]].concat();
        prop_assert_eq!(verify(&repeated, whole()).findings, []);
        prop_assert_eq!(verify(&lines[a..], Options::default()).findings, []);
        let mut shuffled = repeated;
        shuffled.sort_by_key(|line| chain::digest(&[line, &shuffle.to_be_bytes()[..]].concat()));
        prop_assert_eq!(verify(&shuffled, Options { any_order: true, ..whole() }).findings, []);
    }

    #[test]
    fn every_single_edit_is_caught(steps in steps(), place: prop::sample::Index, flip in 1..=255u8, other: prop::sample::Index) {
        let lines = Author::write(&steps, 1);
        for index in 0..lines.len() {
            let (at, to) = (place.index(lines[index].len()), (index + 1 + other.index(lines.len() - 1)) % lines.len());
            let edits: [&dyn Fn(&mut Lines); 6] = [
                &|lines| lines[index][at] ^= flip,
                &|lines| lines[index].insert(at, b' '),
                &|lines| drop(lines.remove(index)),
                &|lines| lines.swap(index, to),
                &|lines| {
                    let line = lines.remove(index);
                    lines.insert(to, line);
                },
                &|lines| lines.insert(to, edited(&lines[index], "\"a\"", "\"b\"")),
            ];
            for (number, edit) in edits.into_iter().enumerate() {
                let mut changed = lines.clone();
                edit(&mut changed);
                prop_assert!(!verify(&changed, whole()).findings.is_empty(), "edit {number} of line {index}, at {at} or to {to}");
            }
        }
    }
}

/// Run 1 crashes after `seq` 12, with a seal at 8. Run 2 has seals at 2, 6 and 8.
fn sample() -> Lines {
    Author::write(
        &[
            Step::Events(5),
            Step::Seal,
            Step::Events(4),
            Step::Restart { is_clean: false },
            Step::Events(3),
            Step::Seal,
        ],
        1,
    )
}

#[test]
fn an_edit_is_named_by_its_kind_and_place() {
    let after = |edit: &dyn Fn(&mut Lines)| {
        let mut lines = sample();
        edit(&mut lines);
        findings(&lines)
    };
    assert_eq!(
        after(&|lines| lines[4] = edited(&lines[4], "alice", "bob")),
        [(Flaw::Altered, 1, 5, 5)]
    );
    assert_eq!(
        after(&|lines| lines[11] = edited(&lines[11], "alice", "bob")),
        [(Flaw::Altered, 1, 12, 12)]
    );
    assert_eq!(after(&|lines| drop(lines.drain(3..5))), [(Flaw::Removed, 1, 4, 5)]);
    assert_eq!(
        after(&|lines| lines.insert(3, edited(&lines[3], "alice", "bob"))),
        [(Flaw::Inserted, 1, 4, 4)]
    );
    assert_eq!(after(&|lines| lines[3..7].rotate_right(1)), [(Flaw::Moved, 1, 7, 7)]);
    assert_eq!(after(&|lines| lines[3..7].rotate_left(1)), [(Flaw::Moved, 1, 4, 4)]);
    assert_eq!(
        after(&|lines| drop(lines.drain(8..12))),
        [(Flaw::Removed, 1, 9, 12)],
        "cut, then continued"
    );
    assert_eq!(after(&|lines| drop(lines.remove(12))), [(Flaw::Removed, 2, 1, 1)]);
    assert_eq!(after(&|lines| drop(lines.pop())), [(Flaw::Unsealed, 2, 7, 7)]);
    let with_mended_links = after(&|lines| {
        lines[4] = edited(&lines[4], "alice", "bob");
        rechain(lines, 5);
    });
    assert_eq!(with_mended_links[0], (Flaw::Altered, 1, 3, 8));
}

#[test]
fn a_crash_a_gap_and_expiry_are_not_tampering() {
    let report = verify(&sample(), whole());
    assert_eq!(
        (report.processes[0].ending, report.processes[0].sealed_through),
        ("crashed", Some(12))
    );
    let open = verify(&sample()[..11], Options::default());
    assert_eq!(
        (open.findings.len(), open.processes[0].sealed_through, open.processes[0].unsealed),
        (0, Some(8), 3)
    );
    assert!(
        verify(&sample()[5..], Options::default()).notes[0].starts_with("expired: events 1 to 5")
    );

    let with_gap = Author::write(&[Step::Events(2), Step::Gap(3)], 1);
    assert!(verify(&with_gap, whole()).notes[0].starts_with("declared gap: events 5 to 7"));
    assert_eq!(
        verify(&with_gap, Options { emitter: Some("kafka".into()), ..whole() }).findings[0].flaw,
        Flaw::Removed
    );
    assert_eq!(
        findings(&with_gap[..5]),
        [(Flaw::Removed, 1, 5, 7)],
        "a declaration without its seal"
    );
}

#[test]
fn seals_that_are_stripped_or_of_another_key_fail() {
    assert_eq!(findings(&Author::write(&[Step::Events(3)], 2)), [(Flaw::WrongKey, 1, 1, 7)]);
    let mut stripped = Author::write(&[Step::Events(3)], 1);
    stripped.retain(|line| Stamp::of(line).unwrap().event == "ClientAccept");
    assert_eq!(findings(&stripped), [(Flaw::Unsealed, 1, 3, 5)]);
    let mut overdue = Author::write(&[Step::Events(1500)], 1);
    overdue.truncate(1400);
    assert_eq!(findings(&overdue), [(Flaw::Unsealed, 1, 3, 1400)]);
}

#[test]
fn processes_that_are_removed_whole_are_missed() {
    let lines = Author::write(&[Step::Restart { is_clean: true }; 3], 1);
    assert_eq!(findings(&[&lines[..4], &lines[8..]].concat()), [(Flaw::Removed, 2, 1, 4)]);
    assert_eq!(
        findings(&[&lines[..4], &lines[12..]].concat()),
        [(Flaw::Removed, 3, 1, 4), (Flaw::Removed, 0, 0, 0)]
    );
}
