use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use proptest::prelude::*;

use super::*;

/// Keeps the `seq` of each event, and everything that the sink is warned of.
#[derive(Default)]
struct Seen {
    seqs: Vec<u64>,
    warnings: Vec<String>,
    limit: Option<usize>,
}

impl Sink for Seen {
    fn begin(&mut self, _: &str, _: bool) {}

    fn line(&mut self, line: &[u8]) -> bool {
        match serde_json::from_slice::<serde_json::Value>(line) {
            Ok(event) => self.seqs.push(event["seq"].as_u64().unwrap()),
            Err(_) => self.warnings.push(String::from_utf8_lossy(line).into()),
        }
        !self.is_done()
    }

    fn is_done(&self) -> bool {
        self.limit == Some(self.seqs.len())
    }

    fn damage(&mut self, what: String) {
        self.warnings.push(what);
    }
}

fn lines(seqs: Range<u64>) -> String {
    let line = |seq| {
        format!(
            "{{\"timestamp\":\"2026-03-01T00:00:00.000000Z\",\"event\":\"Read\",\"v\":1,\"seq\":{seq},\"processUuid\":\"{}\",\"processAgeMicros\":{seq},\"prev\":\"{seq:064x}\"}}\n",
            uuid::Uuid::nil()
        )
    };
    seqs.map(line).collect()
}

fn append(path: &Path, text: impl AsRef<[u8]>) {
    File::options().append(true).create(true).open(path).unwrap().write_all(text.as_ref()).unwrap();
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn compress(path: &Path) {
    fs::write(path.with_added_extension("gz"), gzip(&fs::read(path).unwrap())).unwrap();
    fs::remove_file(path).unwrap();
}

struct Followed {
    folder: tempfile::TempDir,
    log: PathBuf,
    follower: Follower,
}

impl Followed {
    fn new(is_folder: bool, prepare: impl FnOnce(&Path)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let log = folder.path().join("audit.jsonl");
        append(&log, "");
        prepare(&log);
        let source = Source::Path(if is_folder { folder.path().into() } else { log.clone() });
        Self { follower: Follower::open(&source).unwrap(), folder, log }
    }

    /// The events of one poll, which must not warn.
    #[track_caller]
    fn poll(&mut self) -> Vec<u64> {
        let mut seen = Seen::default();
        let has_read = self.follower.poll(&mut seen).unwrap();
        assert_eq!(seen.warnings, [""; 0]);
        assert!(has_read || seen.seqs.is_empty());
        seen.seqs
    }
}

#[test]
fn a_half_written_line_waits_and_may_be_taken_back() {
    let mut followed = Followed::new(false, |log| append(log, lines(1..3) + &lines(3..4)[..90]));
    assert_eq!(followed.poll(), [1, 2]);
    append(&followed.log, lines(3..4)[90..].to_owned() + &lines(4..5)[..50]);
    assert_eq!(followed.poll(), [3]);
    assert!(!followed.follower.poll(&mut Seen::default()).unwrap());
    // The emitter removes a torn line after a crash.
    File::options()
        .write(true)
        .open(&followed.log)
        .unwrap()
        .set_len(lines(1..4).len() as u64)
        .unwrap();
    append(&followed.log, lines(7..9).trim_end());
    assert_eq!(followed.poll(), [7, 8]);
    append(&followed.log, "\n".to_owned() + &lines(9..10));
    assert_eq!(followed.poll(), [9]);
}

#[test]
fn the_parts_of_a_split_line_are_joined_across_polls() {
    let mut followed = Followed::new(false, |_| {});
    let line = lines(1..2);
    append(&followed.log, format!("2026-03-01T00:00:00.000000000Z stdout P {}\n", &line[..99]));
    assert_eq!(followed.poll(), [0; 0]);
    append(&followed.log, format!("2026-03-01T00:00:00.000000000Z stdout F {}", &line[99..]));
    assert_eq!(followed.poll(), [1]);
}

#[test]
fn files_that_were_rotated_before_belong_to_the_folder_but_not_to_the_file() {
    for (is_folder, first) in [(true, 1), (false, 5)] {
        let mut followed = Followed::new(is_folder, |log| {
            fs::write(log.with_added_extension("2.gz"), gzip(lines(1..3).as_bytes())).unwrap();
            append(&log.with_added_extension("1"), lines(3..5));
            append(log, lines(5..7));
        });
        assert_eq!(followed.poll(), Vec::from_iter(first..7));
        compress(&followed.log.with_added_extension("1"));
        assert_eq!(followed.poll(), [0; 0]);
    }
}

#[test]
fn a_file_that_is_moved_elsewhere_or_deleted_is_read_to_its_end() {
    let mut followed = Followed::new(false, |log| append(log, lines(1..2)));
    assert_eq!(followed.poll(), [1]);
    let moved = followed.folder.path().join("old");
    fs::rename(&followed.log, &moved).unwrap();
    assert_eq!(followed.poll(), [0; 0]);
    append(&moved, lines(2..3));
    fs::remove_file(moved).unwrap();
    append(&followed.log, lines(3..4));
    assert_eq!(followed.poll(), [2, 3]);
}

#[test]
fn a_writer_that_keeps_its_offset_after_a_truncation_is_followed() {
    let mut followed = Followed::new(false, |_| {});
    let mut writer = File::create(&followed.log).unwrap();
    writer.write_all(lines(1..8_000).as_bytes()).unwrap();
    assert_eq!(followed.poll().len(), 7_999);
    writer.set_len(0).unwrap();
    writer.write_all(lines(8_000..8_002).as_bytes()).unwrap();
    assert_eq!(followed.poll(), [8_000, 8_001]);
}

#[test]
fn a_file_that_is_still_being_compressed_is_no_damage() {
    let mut followed = Followed::new(true, |log| append(log, lines(1..300)));
    assert_eq!(followed.poll().len(), 299);
    let (copy, bytes) = (followed.log.with_added_extension("1.gz"), gzip(lines(1..600).as_bytes()));
    let mut seqs = Vec::new();
    for part in bytes.chunks(bytes.len() / 7) {
        append(&copy, part);
        seqs.extend(followed.poll());
    }
    assert_eq!(seqs, Vec::from_iter(300..600));
}

#[test]
fn a_log_that_only_starts_like_another_is_read_whole() {
    for is_compressed in [false, true] {
        let mut followed = Followed::new(true, |log| append(log, lines(1..4)));
        assert_eq!(followed.poll(), [1, 2, 3]);
        let text = (lines(1..2) + &lines(5..9)).into_bytes();
        append(
            &followed.folder.path().join("other"),
            if is_compressed { gzip(&text) } else { text },
        );
        assert_eq!(followed.poll(), [1, 5, 6, 7, 8]);
    }
}

#[test]
fn following_ends_when_the_sink_is_done_and_a_missing_source_is_named() {
    let followed = Followed::new(false, |log| append(log, lines(1..9)));
    let mut seen = Seen { limit: Some(3), ..Seen::default() };
    Source::Path(followed.log.clone()).follow(&mut seen).unwrap();
    assert_eq!(seen.seqs, [1, 2, 3]);
    let error = Source::Path("no-such.jsonl".into()).follow(&mut seen).unwrap_err();
    assert!(
        format!("{error:#}").starts_with("cannot read no-such.jsonl: No such file"),
        "{error:#}"
    );
}

#[test]
fn a_pipe_is_followed_until_it_is_closed() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let mut follower = StreamFollower::start("pipe", || Ok(reader)).unwrap();
    let (mut seen, text) = (Seen::default(), lines(1..4));
    writer.write_all(&text.as_bytes()[..text.len() - 30]).unwrap();
    while seen.seqs.len() < 2 {
        follower.poll(&mut seen).unwrap();
    }
    writer.write_all(&text.as_bytes()[text.len() - 30..]).unwrap();
    drop(writer);
    while !follower.has_ended() {
        follower.poll(&mut seen).unwrap();
    }
    assert_eq!((seen.seqs, seen.warnings), (vec![1, 2, 3], vec![]));
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Write(u64),
    Poll,
    Rename { compresses: bool },
    CopyAndTruncate { compresses: bool },
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_event_comes_once_through_any_rotations(
        is_folder: bool,
        steps in prop::collection::vec(prop_oneof![
            4 => (1..5_u64).prop_map(Step::Write),
            3 => Just(Step::Poll),
            1 => any::<bool>().prop_map(|compresses| Step::Rename { compresses }),
            1 => any::<bool>().prop_map(|compresses| Step::CopyAndTruncate { compresses }),
        ], 1..40),
    ) {
        let mut followed = Followed::new(is_folder, |_| {});
        let (log, mut next, mut seqs) = (followed.log.clone(), 1, Vec::new());
        for (number, step) in steps.into_iter().chain([Step::Poll]).enumerate() {
            let rotated = log.with_added_extension(format!("{number:03}"));
            match step {
                Step::Write(count) => {
                    append(&log, lines(next..next + count));
                    next += count;
                }
                Step::Poll => seqs.extend(followed.poll()),
                Step::Rename { compresses } | Step::CopyAndTruncate { compresses } => {
                    match step {
                        Step::Rename { .. } => fs::rename(&log, &rotated).unwrap(),
                        _ => drop(fs::copy(&log, &rotated).unwrap()),
                    }
                    File::create(&log).unwrap();
                    if compresses {
                        compress(&rotated);
                    }
                }
            }
        }
        // These files are written within one tick of the file system's clock, which leaves their
        // order open.
        seqs.sort();
        prop_assert_eq!(seqs, Vec::from_iter(1..next));
    }
}
