//! The journal, strict delivery and seals, with a scripted broker.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::mpsc;

use kafka_protocol::messages::*;
use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch, text};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use rustix::process::Signal;

use crate::commands::failure;
use crate::emitters::accounted;

fn write(proxy: &Proxy, times: usize) {
    let mut client = Raw::connect(&proxy.address());
    (0..times).for_each(|_| drop(client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)))));
}

fn segments(proxy: &Launch) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(proxy.path("journal")).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "kwj"));
    files.sort();
    files
}

fn uncoalesced() -> Launch {
    Launch::new(&scripted::agreeable()).sealed().set("audit.coalesce.offsets", "0s")
}

#[test]
fn each_process_names_the_one_before_and_the_chain_runs_through() {
    let mut proxy = uncoalesced().start();
    write(&proxy, 3);
    // A pause is enough to seal.
    wait_until("the seal", || proxy.trail().names().ends_with(&["ClientClose", "Checkpoint"]));
    let (code, stderr) = failure(&mut proxy.command("run"));
    assert!(
        code == 1
            && stderr.contains("cannot open the journal journal: another process has it open"),
        "{stderr}"
    );
    proxy.kill();
    fs::write(
        segments(&proxy).pop().unwrap(),
        [fs::read(segments(&proxy).pop().unwrap()).unwrap(), b"\0KW\x01torn".into()].concat(),
    )
    .unwrap();
    proxy.restart();
    proxy.stop();
    proxy.restart();
    let trail = proxy.stop();

    let mut startups = trail.of("ProxyStartup").0;
    startups.dedup();
    assert_fields!(startups[0], {"previousProcessUuid": null, "prev": null, "run": 1});
    assert_fields!(startups[1], {"previousProcessUuid": startups[0]["processUuid"], "previousShutdown": "crash"});
    assert_fields!(startups[2], {"previousProcessUuid": startups[1]["processUuid"], "previousShutdown": "clean"});
    assert!(proxy.stderr().contains("8 bytes of a torn write"));
    proxy.assert_verifies(&["--whole", "stdout"]);
    proxy.assert_verifies(&["journal"]);
    for file in fs::read_dir(proxy.path("journal"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain(["journal", "audit.key"].map(|name| proxy.path(name)))
    {
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o077, 0, "{file:?}");
    }
}

/// This follows `docs/verification.md` with OpenSSL, and shares no code with the proxy.
#[test]
fn the_documented_format_is_enough_to_verify_and_keys_can_be_rotated() {
    let mut proxy = uncoalesced().start();
    write(&proxy, 3);
    assert_eq!(failure(kwitness(&["keygen"]).arg(proxy.path("audit.key"))).0, 1);
    run(kwitness(&["keygen"]).arg(proxy.path("new.key")));
    fs::rename(proxy.path("new.key"), proxy.path("audit.key")).unwrap();
    proxy.signal(Signal::HUP);
    assert_fields!(proxy.wait_for("ConfigReload", 1)[0], {"changed": ["audit.signingKey"]});
    let trail = proxy.stop();
    assert!(proxy.verify(&["stdout"]).1.contains("wrong key"));
    proxy.assert_verifies(&["--whole", "--key", "new.key.pub", "stdout"]);

    let keys = ["audit.key.pub", "new.key.pub"].map(|name| {
        openssl::pkey::PKey::public_key_from_pem(&fs::read(proxy.path(name)).unwrap()).unwrap()
    });
    let text = fs::read_to_string(proxy.path("stdout")).unwrap();
    for (line, next) in text.lines().zip(&trail[1..]) {
        assert_eq!(next["prev"], hex::encode(openssl::sha::sha256(line.as_bytes())));
    }
    for (line, seal) in
        text.lines().zip(trail.iter()).filter(|(_, event)| event["event"] == "Checkpoint")
    {
        let key = keys
            .iter()
            .find(|key| seal["publicKey"] == hex::encode(key.raw_public_key().unwrap()))
            .unwrap();
        let signed =
            format!("kwitness-checkpoint-v1\n{}", line.rsplit_once(",\"signature\":").unwrap().0);
        let signature = hex::decode(seal["signature"].as_str().unwrap()).unwrap();
        assert!(
            openssl::sign::Verifier::new_without_digest(key)
                .unwrap()
                .verify_oneshot(&signature, signed.as_bytes())
                .unwrap()
        );
    }
    assert_eq!(trail.of("Checkpoint").distinct("publicKey").len(), 2);
}

#[test]
fn space_is_reclaimed_as_emitters_advance() {
    let mut proxy = uncoalesced().set("audit.journal.maxSize", "64KiB").start();
    write(&proxy, 2000);
    assert_eq!(proxy.stop().of("Write").len(), 2000);
    assert!(
        segments(&proxy).iter().map(|file| fs::metadata(file).unwrap().len()).sum::<u64>()
            < 256 << 10
    );
    assert!(proxy.assert_verifies(&["journal", "stdout", "--whole"]).contains("shut down cleanly"));
}

/// A proxy whose emitter `late` cannot write until [`mend`] is called.
fn with_broken_log(launch: Launch) -> Proxy {
    std::os::unix::fs::symlink("/dev/full", launch.path("late.jsonl")).unwrap();
    launch.set("audit.emitters", "[log, {log: {to: late.jsonl, name: late}}]").start()
}

fn mend(proxy: &mut Proxy) -> Trail {
    fs::remove_file(proxy.path("late.jsonl")).unwrap();
    proxy.restart();
    wait_until("the emitter to catch up", || {
        !Trail::read(&proxy.path("late.jsonl")).of("EventsDropped").is_empty()
    });
    proxy.stop();
    Trail::read(&proxy.path("late.jsonl"))
}

#[test]
fn damage_and_overflow_are_exact_gaps_that_verify() {
    for (reason, size) in [("journalDamaged", "1GiB"), ("queueFull", "64KiB")] {
        let mut proxy = with_broken_log(
            uncoalesced().set("audit.journal.maxSize", size).set("audit.whenFull", "drop"),
        );
        write(&proxy, 500);
        let first = proxy.stop();
        if reason == "journalDamaged" {
            let mut bytes = fs::read(&segments(&proxy)[0]).unwrap();
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            fs::write(&segments(&proxy)[0], bytes).unwrap();
            assert!(proxy.verify(&["journal"]).1.contains("bytes of the journal are damaged"));
        }
        let late = mend(&mut proxy);
        assert_eq!(late.of("EventsDropped").distinct("reason"), [reason]);
        let own = Trail(
            [
                late.with("processUuid", first[0]["processUuid"].clone()).0,
                late.of("EventsDropped").0,
            ]
            .concat(),
        );
        let mut seqs = accounted(&own, "late");
        seqs.dedup();
        assert_eq!(seqs, (1..=first.len() as u64).collect::<Vec<_>>());
        assert!(
            proxy
                .assert_verifies(&["--whole", "--emitter", "late", "late.jsonl"])
                .contains("declared gap")
        );
    }
}

#[test]
fn in_strict_delivery_nothing_passes_before_its_event_is_in_the_journal() {
    let launch =
        Launch::new("").sealed().set("audit.delivery", "strict").set("audit.emitters", "[metrics]");
    let folder = launch.path("journal");
    let journal = move || {
        let files =
            fs::read_dir(&folder).unwrap().filter_map(|entry| fs::read(entry.unwrap().path()).ok());
        String::from_utf8_lossy(&files.collect::<Vec<_>>().concat()).into_owned()
    };
    let (at_broker, seen_by_broker) = (journal.clone(), mpsc::channel());
    let broker = scripted::serve(move |mut call| {
        seen_by_broker.0.send(at_broker()).unwrap();
        match call.key() {
            ApiKey::Fetch => call.answer(&scripted::deliver(
                "t",
                batch(i64::from(call.header.correlation_id), 1, 1),
            )),
            ApiKey::DeleteTopics => call.answer(&DeleteTopicsResponse::default()),
            _ => call.agree(),
        }
    });
    let proxy = launch.variable("TARGET", &broker).start();
    let mut client = Raw::connect(&proxy.address());
    for round in 0..30 {
        let name = format!("topic{round}");
        let offset = client.call(9, &Topic::named(&name).produce(0, batch(0, 1, 1))).responses[0]
            .partition_responses[0]
            .base_offset;
        assert!(journal().contains(&format!(
            r#""topicName":"{name}","partition":0,"offsets":[{{"first":{offset},"#
        )));
        assert!(seen_by_broker.1.recv().unwrap().contains(&format!(
            r#""op":"WRITE","resourceType":"Topic","resourceName":"{name}","prev""#
        )));

        let offset = raw::fetched_offsets(&client.call(12, &FetchRequest::default()))[0];
        assert!(
            journal().contains(&format!(
                r#""topicName":"t","partition":0,"offsets":[{{"first":{offset},"#
            ))
        );
        seen_by_broker.1.recv().unwrap();

        client.call(5, &DeleteTopicsRequest::default().with_topic_names(vec![text(&name).into()]));
        assert!(seen_by_broker.1.recv().unwrap().contains(&format!(
            r#""action":"deleteTopic","resourceType":"Topic","resourceName":"{name}""#
        )));
    }
}

#[test]
fn a_journal_that_cannot_be_written_stops_traffic_or_drops_as_configured() {
    for (key, value, is_held) in
        [("delivery", "strict", true), ("whenFull", "block", true), ("whenFull", "drop", false)]
    {
        let mut proxy = uncoalesced()
            .set("audit.journal.maxSize", "64KiB")
            .set(&format!("audit.{key}"), value)
            .start();
        proxy.wait_for("Checkpoint", 1);
        // With its folder gone, the next segment cannot be created.
        fs::rename(proxy.path("journal"), proxy.path("away")).unwrap();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| write(&proxy, 3000));
            proxy.wait_for_stderr("the journal journal cannot be written");
            let status = if is_held { 503 } else { 200 };
            wait_until(
                "/readyz",
                || matches!(proxy.get("/readyz"), (code, body) if code == status && body.contains("the journal journal cannot be written")),
            );
            wait_until("the writer", || is_held || writer.is_finished());
            assert_eq!(writer.is_finished(), !is_held);
            fs::rename(proxy.path("away"), proxy.path("journal")).unwrap();
        });
        write(&proxy, 1);
        wait_until("the journal", || proxy.get("/readyz").1 == "ready\n");
        let trail = proxy.stop();
        assert_eq!(trail.of("Write").len() == 3001, is_held);
        assert_eq!(
            accounted(&trail, "log"),
            (1..=trail.last().unwrap()["seq"].as_u64().unwrap()).collect::<Vec<_>>()
        );
        proxy.assert_verifies(&["--whole", "stdout"]);
    }
}
