use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::{scaled, scripted, wait_until};
use rustix::process::Signal;

use super::*;

pub(super) fn archiving(target: &str, settings: &str) -> Launch {
    let emitters = format!("[log, {{archive: {{{settings}}}}}]");
    Launch::new(target)
        .sealed()
        .set("audit.coalesce.offsets", "0s")
        .set("audit.emitters", &emitters)
}

pub(super) fn produce(proxy: &Proxy, requests: usize) {
    let mut client = Raw::connect(&proxy.address());
    (0..requests).for_each(|_| drop(client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)))));
}

/// Asserts that the archive has each event that went to stdout, in one file only. `run` runs
/// kwitness with the archive as its last argument.
#[track_caller]
pub(super) fn assert_has_each_event_once(proxy: &Proxy, run: impl Fn(&[&str]) -> String) {
    // A kill can cut a line on stdout, and the next process then goes on in the same line.
    let stdout = fs::read_to_string(proxy.path("stdout"))
        .unwrap()
        .replace("{\"timestamp\":", "\n{\"timestamp\":");
    let mut emitted = sorted(
        stdout.lines().filter(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()),
    );
    emitted.dedup();
    assert!(sorted(run(&["query"]).lines()) == emitted);
    let report =
        run(&["verify", "--whole", "--key", proxy.path("audit.key.pub").to_str().unwrap()]);
    assert!(report.contains(&format!("OK: {} events, 0 repeats", emitted.len())), "{report}");
}

fn in_folder(proxy: &Proxy) -> impl Fn(&[&str]) -> String {
    move |args| run(kwitness(args).arg(proxy.path("archive")))
}

#[test]
#[ignore = "needs real Kafka"]
fn two_proxies_share_an_archive_that_has_the_clients_offsets() {
    let (kafka, shared) = (Kafka::shared(), scratch());
    let topic = kafka.topic("archived", 3);
    let settings = format!("to: '{}', flushEvery: 1s", shared.path().display());
    let mut proxies = [(); 2].map(|()| archiving(&kafka.bootstrap(Open), &settings).start());
    let produced = Rd::to(&proxies[0].address()).produce(&topic.name, 3, 300);
    let consumed = Rd::to(&proxies[1].address()).consume(&topic.name, 300);
    let archived =
        || Trail::parse(run(kwitness(&["query"]).arg(shared.path())).lines().map(str::as_bytes));
    wait_until("a flush while the proxies run", || {
        archived().offsets("Read", &topic.name) == offsets_of(&consumed)
    });
    proxies.iter_mut().for_each(|proxy| drop(proxy.stop()));
    assert_eq!(archived().offsets("Write", &topic.name), offsets_of(&produced));
    let other_key = proxies[1].path("audit.key.pub");
    proxies[0].assert_verifies(&[
        "--whole",
        "--key",
        other_key.to_str().unwrap(),
        shared.path().to_str().unwrap(),
    ]);
}

#[test]
fn after_kills_at_any_point_every_event_is_in_the_archive_once() {
    let mut proxy = archiving(&scripted::agreeable(), "to: archive, flushEvery: 100ms").start();
    let mut random = fastrand::Rng::with_seed(14);
    for _ in 0..scaled(12, 200) {
        (0..random.usize(1..6)).for_each(|_| produce(&proxy, random.usize(..150)));
        proxy.kill();
        proxy.restart();
    }
    proxy.stop();
    assert_has_each_event_once(&proxy, in_folder(&proxy));
}

#[test]
fn the_position_stays_before_events_that_are_not_in_a_file_yet() {
    let mut proxy = archiving(&scripted::agreeable(), "to: archive, flushEvery: 1h").start();
    produce(&proxy, 50);
    wait_until("events to be held", || {
        proxy.metric(r#"kwitness_emitter_held_events{emitter="archive"}"#) > 50.0
    });
    assert_eq!(proxy.metric(r#"kwitness_emitter_delivered_events_total{emitter="archive"}"#), 0.0);
    proxy.kill();
    assert!(parquet_files(&proxy.path("archive")).is_empty());
    proxy.restart();
    produce(&proxy, 50);
    proxy.signal(Signal::HUP);
    proxy.wait_for("ConfigReload", 1);
    proxy.stop();
    assert_has_each_event_once(&proxy, in_folder(&proxy));
}

#[test]
fn held_events_never_fill_the_queue() {
    let emitters = "[log, {archive: {to: archive, flushEvery: 1h}}, {archive: {to: few, flushEvery: 1h, events: [ProxyStartup]}}]";
    let launch = archiving(&scripted::agreeable(), "to: unused").set("audit.emitters", emitters);
    let mut proxy =
        launch.set("audit.journal.maxSize", "1MiB").set("audit.whenFull", "block").start();
    produce(&proxy, 5_000);
    proxy.stop();
    assert_has_each_event_once(&proxy, in_folder(&proxy));
}

#[test]
fn an_archive_that_cannot_be_written_catches_up_later() {
    let launch = archiving(&scripted::agreeable(), "to: archive, flushEvery: 100ms");
    let mut proxy = launch.start();
    wait_until("a first file", || !parquet_files(&proxy.path("archive")).is_empty());
    wait_until("the folder to be blocked", || {
        let _ = fs::remove_dir(proxy.path("archive/_tmp"));
        fs::write(proxy.path("archive/_tmp"), "").is_ok()
    });
    produce(&proxy, 100);
    proxy.wait_for_stderr("emitter archive cannot deliver: cannot write to");
    proxy.kill();
    fs::remove_file(proxy.path("archive/_tmp")).unwrap();
    proxy.restart();
    proxy.stop();
    assert_has_each_event_once(&proxy, in_folder(&proxy));
}
