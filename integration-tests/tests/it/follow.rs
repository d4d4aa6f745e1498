//! `kwitness query --follow`.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Stdio};

use kwitness_integration_tests::generated_trail::GeneratedTrail;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::*;

/// A running `query --follow`.
struct Following {
    args: String,
    child: Child,
    output: tempfile::TempDir,
}

impl Following {
    fn start(folder: &Path, args: &str) -> Self {
        let output = scratch();
        let child = kwitness(&["query", "--follow"])
            .args(args.split(' '))
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stdout(File::create(output.path().join("stdout")).unwrap())
            .stderr(File::create(output.path().join("stderr")).unwrap())
            .spawn()
            .unwrap();
        Self { args: args.into(), child, output }
    }

    fn text(&self, stream: &str) -> String {
        fs::read_to_string(self.output.path().join(stream)).unwrap()
    }

    /// Waits until it has printed `count` lines.
    #[track_caller]
    fn lines(&mut self, count: usize) -> Vec<String> {
        wait_for(&format!("{count} lines from {}", self.args), || {
            let (has_ended, text) = (self.child.try_wait().unwrap().is_some(), self.text("stdout"));
            let is_enough = text.ends_with('\n') && text.lines().count() >= count;
            assert!(is_enough || !has_ended, "{} ended: {}", self.args, self.text("stderr"));
            is_enough.then(|| text.lines().map(String::from).collect())
        })
    }

    #[track_caller]
    fn assert_succeeds(&mut self) {
        let status = wait_for("the query to end", || self.child.try_wait().unwrap());
        assert!(status.success(), "{}", self.text("stderr"));
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn lines_of(path: &Path) -> Vec<String> {
    fs::read_to_string(path).unwrap().lines().map(String::from).collect()
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

#[test]
#[ignore = "needs real Kafka"]
fn every_kind_of_source_gives_the_old_events_in_order_and_then_each_new_one_once() {
    let kafka = Kafka::shared();
    let (topic, audit) = (kafka.topic("followed", 3), kafka.topic("audit", 3));
    let brokers = kafka.bootstrap(Open);
    let emitters = format!(
        "[log, {{log: {{to: logs/audit.jsonl, rotate: {{maxSize: 16KiB, compress: true}}}}}}, \
         {{kafka: {{bootstrapServers: '{brokers}', topic: {}}}}}, {{archive: {{to: archive, flushEvery: 1s}}}}]",
        audit.name
    );
    let mut proxy = Launch::new(&brokers)
        .sealed()
        .set("audit.coalesce.offsets", "0s")
        .set("audit.emitters", &emitters)
        .start();
    let client = Rd::to(&proxy.address()).set("batch.num.messages", "2");
    let mut produced = client.produce(&topic.name, 3, 60);
    proxy.stop();

    let (before, on_kafka) =
        (lines_of(&proxy.path("stdout")), format!("kafka://{brokers}/{}", audit.name));
    let all_at_once = format!("logs journal archive {on_kafka}");
    let mut followers = ["logs", "journal", "archive", &on_kafka, &all_at_once]
        .map(|sources| Following::start(proxy.folder.path(), sources));
    for follower in &mut followers {
        assert!(follower.lines(before.len()) == before, "{}", follower.args);
    }
    let in_current_file = lines_of(&proxy.path("logs/audit.jsonl")).len();
    let mut of_one_file = Following::start(proxy.folder.path(), "logs/audit.jsonl");
    of_one_file.lines(in_current_file);
    let mut writes = Following::start(
        proxy.folder.path(),
        &format!("--event Write --topic {} logs", topic.name),
    );

    proxy.restart();
    produced.extend(client.produce(&topic.name, 3, 200));
    wait_until("the writes to be stored", || {
        proxy.trail().offsets("Write", &topic.name) == offsets_of(&produced)
    });
    proxy.kill();
    proxy.restart();
    produced.extend(client.produce(&topic.name, 3, 200));
    proxy.stop();

    // After the crash, the emitters repeated some events.
    let mut emitted = sorted(lines_of(&proxy.path("stdout")));
    emitted.dedup();
    for follower in &mut followers {
        assert!(sorted(follower.lines(emitted.len())) == emitted, "{}", follower.args);
        assert_eq!(follower.text("stderr"), "", "{}", follower.args);
    }
    let rotated_before = &before[..before.len() - in_current_file];
    emitted.retain(|line| !rotated_before.contains(line));
    assert!(sorted(of_one_file.lines(emitted.len())) == emitted);
    assert!(fs::read_dir(proxy.path("logs")).unwrap().count() > 5);

    let count =
        emitted.iter().chain(rotated_before).filter(|line| line.contains(r#""event":"Write""#));
    let printed = writes.lines(count.count());
    let printed = Trail::parse(printed.iter().map(String::as_bytes));
    assert_eq!(printed.distinct("event"), ["Write"]);
    assert_eq!(printed.offsets("Write", &topic.name), offsets_of(&produced));
}

#[test]
fn a_journal_is_followed_while_the_proxy_deletes_its_segments() {
    let mut proxy = Launch::new(&scripted::agreeable())
        .sealed()
        .set("audit.journal.maxSize", "1MiB")
        .set("audit.coalesce.offsets", "0s")
        .start();
    let mut follower = Following::start(proxy.folder.path(), "journal");
    follower.lines(1);
    let segments = |folder: &Path| -> Vec<_> {
        let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension() == Some("kwj".as_ref())).collect()
    };
    let first_segment = segments(&proxy.path("journal")).remove(0);
    let mut client = Raw::connect(&proxy.address());
    for round in 1..=12 {
        (0..40).for_each(|_| drop(client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)))));
        follower.lines(round * 40);
    }
    wait_until("the first segment to be deleted", || !first_segment.exists());
    drop(client);
    proxy.stop();
    let emitted = lines_of(&proxy.path("stdout"));
    assert!(follower.lines(emitted.len()) == emitted);
    assert_eq!(follower.text("stderr"), "");
}

#[test]
fn following_ends_at_the_limit_and_with_its_pipe() {
    let (folder, (bytes, _)) =
        (scratch(), GeneratedTrail { events: 400, ..Default::default() }.to_bytes());
    let text = String::from_utf8(bytes).unwrap();
    let lines: Vec<_> = text.lines().collect();
    let (early, late) = text.split_at(text.len() / 2);
    let complete = early.matches('\n').count();

    let mut of_pipe = Following::start(folder.path(), "-");
    let mut pipe = of_pipe.child.stdin.take().unwrap();
    pipe.write_all(early.as_bytes()).unwrap();
    assert_eq!(of_pipe.lines(complete), lines[..complete]);
    pipe.write_all(late.as_bytes()).unwrap();
    drop(pipe);
    of_pipe.assert_succeeds();
    assert!(of_pipe.text("stdout") == text);

    let log = folder.path().join("audit.jsonl");
    fs::write(&log, early).unwrap();
    let limit = complete + 5;
    let mut limited = Following::start(folder.path(), &format!("--limit {limit} audit.jsonl"));
    limited.lines(complete);
    File::options().append(true).open(log).unwrap().write_all(late.as_bytes()).unwrap();
    limited.assert_succeeds();
    assert_eq!(limited.lines(limit), lines[..limit]);
}

#[test]
fn what_cannot_be_followed_is_refused_with_the_reason() {
    let folder = scratch();
    fs::write(folder.path().join("notes.txt"), "not a trail\n").unwrap();
    for (args, reason) in [
        ("missing.jsonl", "cannot read missing.jsonl"),
        ("notes.txt", "notes.txt holds no event"),
        ("--summary notes.txt", "'--follow' cannot be used with '--summary'"),
        ("--newest-first notes.txt", "'--follow' cannot be used with '--newest-first'"),
    ] {
        let mut command = kwitness(&["query", "--follow"]);
        let finished =
            process::finish(command.args(args.split(' ')).current_dir(folder.path()), "");
        assert!(!finished.succeeded && finished.stderr.contains(reason), "{}", finished.stderr);
    }
}
