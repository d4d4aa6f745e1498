//! The emitter key `summarize`.

use std::collections::BTreeMap;
use std::fs;

use kwitness_integration_tests::kafka::{Kafka, Listener::Sasl, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

#[test]
#[ignore = "needs real Kafka"]
fn summaries_add_up_to_what_the_clients_did_on_every_emitter_and_in_every_format() {
    let kafka = Kafka::shared();
    let (topic, audit) = (kafka.topic("summed", 3), kafka.topic("audit", 2));
    let open = kafka.bootstrap(kafka::Listener::Open);
    let files = ["json", "ocsf", "cloudevents", "text"]
        .map(|format| format!("{{log: {{to: {format}, format: {format}, summarize: 1h}}}}"));
    let emitters = format!(
        "[log, {}, {{kafka: {{bootstrapServers: '{open}', topic: {}, summarize: 1h}}}}, {{archive: {{to: archive, summarize: 1h}}}}]",
        files.join(","),
        audit.name
    );
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl))
        .set("audit.coalesce.decisions", "0s")
        .set("audit.emitters", &emitters)
        .start();
    let client = Rd::to(&proxy.address())
        .sasl("PLAIN", "admin", &password("admin"))
        .set("batch.num.messages", "5");
    client.clone().set("client.id", "writer").produce(&topic.name, 3, 300);
    client.set("client.id", "reader").consume(&topic.name, 300);
    let full = proxy.stop();

    let summarized = Trail::read(&proxy.path("json"));
    for (op, event, client) in [("WRITE", "Write", "writer"), ("READ", "Read", "reader")] {
        let events = full.of(event);
        assert_fields!(summarized.of("AccessSummary").with("op", op).only(), {
            "principal": "User:admin", "peerAddress": "127.0.0.1", "clientId": client, "topicName": topic.name, "records": 300,
            "bytes": events.sum("bytes"), "partitions": 3, "firstSeq": events[0]["seq"], "lastSeq": events[events.len() - 1]["seq"],
        });
    }
    let (allowed, all_allowed) = (summarized.of("OperationAllowed"), full.of("OperationAllowed"));
    assert!(
        allowed.occurrences() == all_allowed.occurrences() && allowed.len() < all_allowed.len() / 2
    );
    let rest = |trail: &Trail| {
        let is_gathered =
            |name: &str| ["Read", "Write", "OperationAllowed", "AccessSummary"].contains(&name);
        Vec::from_iter(
            trail.iter().filter(|event| !is_gathered(event["event"].as_str().unwrap())).cloned(),
        )
    };
    assert_eq!(rest(&summarized), rest(&full));

    let mut by_seq = summarized.clone();
    by_seq.0.sort_by_key(|event| event["seq"].as_u64());
    assert_eq!(Rd::to(&open).audit_topic(&audit.name).0, by_seq);
    assert_eq!(
        Trail::parse(
            run(kwitness(&["query"]).arg(proxy.path("archive"))).lines().map(str::as_bytes)
        ),
        by_seq
    );
    for format in ["json", "ocsf", "cloudevents"] {
        let names = run(process::python("validate.py").arg(format).arg(proxy.path(format)));
        assert!(names.lines().eq(summarized.names()), "{format}");
    }
    let text = fs::read_to_string(proxy.path("text")).unwrap();
    assert!(
        text.contains(&format!(
            "AccessSummary test 127.0.0.1 User:admin reader Topic:{} op=READ records=300",
            topic.name
        )),
        "{text}"
    );
    let by_address = run(kwitness(&["query", "--event", "AccessSummary", "--peer", "127.0.0.0/8"])
        .arg(proxy.path("stdout"))
        .arg(proxy.path("json")));
    assert_eq!(by_address.lines().count(), 2);
}

#[test]
fn sums_stay_equal_across_crashes_once_repeats_are_dropped() {
    let launch = Launch::new(&scripted::agreeable())
        .sealed()
        .set("audit.delivery", "strict")
        .set("audit.journal.maxSize", "1MiB");
    let mut proxy = launch.set("audit.emitters", "[{log: {to: summaries, summarize: 1s}}]").start();
    let (mut random, mut acknowledged) =
        (fastrand::Rng::with_seed(5), BTreeMap::<String, u64>::new());
    let summaries = |proxy: &Launch| Trail::read(&proxy.path("summaries")).of("AccessSummary");
    for round in 0..6 {
        let (mut client, before) = (Raw::connect(&proxy.address()), summaries(&proxy).len());
        let mut produce = || {
            let (topic, records) = (format!("t{}", random.u8(..3)), random.i64(1..9));
            client.call(9, &Topic::named(&topic).produce(0, batch(0, records, 1)));
            *acknowledged.entry(topic).or_default() += records as u64;
        };
        // The kill comes just after a period's summaries, before their position is saved.
        wait_until("more summaries", || {
            (0..[1, 100][round % 2]).for_each(|_| produce());
            summaries(&proxy).len() > before + 6
        });
        proxy.kill();
        proxy.restart();
    }
    proxy.stop();

    let (all, mut distinct) = (summaries(&proxy), BTreeMap::new());
    for summary in all.iter() {
        let known = distinct
            .entry((summary["processUuid"].to_string(), summary["firstSeq"].as_u64()))
            .or_insert(summary);
        assert_eq!(*known, summary);
    }
    assert!(distinct.len() < all.len(), "no summary was repeated");
    let mut sums = BTreeMap::new();
    for summary in distinct.values() {
        *sums.entry(summary["topicName"].as_str().unwrap().to_owned()).or_default() +=
            summary["records"].as_u64().unwrap();
    }
    assert_eq!(sums, acknowledged);
}

#[test]
fn a_period_ends_on_time_in_an_idle_proxy() {
    let proxy = Launch::new(&scripted::agreeable())
        .set("audit.emitters", "[{log: {summarize: 1s}}]")
        .start();
    Raw::connect(&proxy.address()).call(9, &Topic::named("t").produce(0, batch(0, 7, 1)));
    assert_fields!(proxy.wait_for("AccessSummary", 1).only(), {"records": 7, "op": "WRITE", "prev": null});
}
