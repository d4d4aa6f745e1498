//! `kwitness reconcile` on real Kafka. Expected offsets are those that the direct clients were given.

use std::fs;

use kafka_protocol::messages::*;
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::{Rd, drain};
use kwitness_integration_tests::process::{finish, run};
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch, text};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::*;
use rdkafka::consumer::Consumer;
use rdkafka::producer::{BaseRecord, Producer};
use serde_json::json;

/// Whether it passed, its findings, and its stderr. `args` has the sources.
fn reconcile(kafka: &Kafka, topics: &str, args: &[&str]) -> (bool, Trail, String) {
    let finished = finish(
        kwitness(&["reconcile", "--cluster", &kafka.bootstrap(Open), "--topic", topics]).args(args),
        "",
    );
    (finished.succeeded, Trail::parse(finished.stdout.lines().map(str::as_bytes)), finished.stderr)
}

fn log_of(proxy: &Proxy) -> String {
    proxy.path("stdout").display().to_string()
}

/// Returns the first offset.
fn write(mut client: Raw, topic: &Topic, count: i64) -> i64 {
    let answer = client
        .call(9, &topic.produce(0, batch(0, count, 10)))
        .responses
        .remove(0)
        .partition_responses
        .remove(0);
    assert_eq!(answer.error_code, 0);
    answer.base_offset
}

fn delete_topic(kafka: &Kafka, name: &str) {
    kafka.direct(1).call(
        4,
        &DeleteTopicsRequest::default()
            .with_topic_names(vec![text(name).into()])
            .with_timeout_ms(30_000),
    );
    wait_until("the deletion", || {
        kafka.direct(1).call(12, &raw::metadata(&[name])).topics[0].error_code != 0
    });
}

#[test]
#[ignore = "needs real Kafka"]
fn a_mixed_workload_has_no_finding_and_one_direct_record_is_found() {
    let kafka = Kafka::start(
        &[1],
        "log.cleaner.backoff.ms=100\nlog.cleaner.min.cleanable.ratio=0\nlog.roll.ms=200\nlog.cleanup.policy=compact,delete\n",
    );
    let keyed = kafka.topic_named("m-compacted", 1);
    let policy = incremental_alter_configs_request::AlterableConfig::default()
        .with_name(text("cleanup.policy"))
        .with_value(Some(text("delete")));
    let plain_topic = |name: &str, partitions| {
        let topic = kafka.topic_named(name, partitions);
        let resource = incremental_alter_configs_request::AlterConfigsResource::default()
            .with_resource_type(2)
            .with_resource_name(text(name));
        kafka.direct(1).call(
            1,
            &IncrementalAlterConfigsRequest::default()
                .with_resources(vec![resource.with_configs(vec![policy.clone()])]),
        );
        wait_until("the policy", || {
            kafka.direct(1).call(9, &topic.produce(0, batch(0, 3, 1))).responses[0]
                .partition_responses[0]
                .error_code
                == 0
        });
        topic
    };
    // Each of these has three records from before the trail began.
    let [bulk, ledger, trimmed] = [("m-bulk", 3), ("m-ledger", 2), ("m-trimmed", 1)]
        .map(|(name, partitions)| plain_topic(name, partitions));
    let mut proxies = [(); 2].map(|()| Launch::new(&kafka.bootstrap(Open)).start());
    let [one, other] = proxies.each_ref().map(|proxy| Rd::to(&proxy.address()));
    let logs = proxies.each_ref().map(log_of);
    let check = |more: &[&str]| reconcile(&kafka, "m-*", &[&[&*logs[0], &logs[1]], more].concat());

    let producer = one.producer();
    wait_until("compaction", || {
        (0..20).for_each(|key| {
            producer.send(BaseRecord::to(&keyed.name).key(&[key % 2]).payload("v")).unwrap()
        });
        producer.flush(PATIENCE).unwrap();
        raw::fetched_offsets(&kafka.direct(1).call(12, &keyed.fetch(0, 0, 1))).first() > Some(&0)
    });
    let many = |rd: &Rd, count| {
        let producer = rd.producer();
        (0..count).for_each(|number| {
            producer
                .send(BaseRecord::<(), _>::to(&bulk.name).partition(number % 3).payload("v"))
                .unwrap()
        });
        producer.flush(PATIENCE).unwrap();
    };
    std::thread::scope(|scope| [&one, &other].map(|rd| scope.spawn(|| many(rd, 25_000))).len());
    Java::to(&proxies[1].address()).set("transactional.id", "t").run(&[
        "Produce",
        &ledger.name,
        "10",
        "0",
        "none",
        "gzip",
    ]);
    let aborting = other.clone().set("transactional.id", "a").producer();
    aborting.init_transactions(PATIENCE).and_then(|()| aborting.begin_transaction()).unwrap();
    aborting.send(BaseRecord::<(), _>::to(&ledger.name).payload("v")).unwrap();
    aborting.flush(PATIENCE).and_then(|()| aborting.abort_transaction(PATIENCE)).unwrap();
    // Retention takes a direct write with it.
    let kept_from = write(kafka.direct(1), &trimmed, 5) + 5;
    write(Raw::connect(&proxies[0].address()), &trimmed, 5);
    let partition =
        delete_records_request::DeleteRecordsPartition::default().with_offset(kept_from);
    let trim = delete_records_request::DeleteRecordsTopic::default()
        .with_name(text(&trimmed.name).into())
        .with_partitions(vec![partition]);
    kafka
        .direct(1)
        .call(2, &DeleteRecordsRequest::default().with_topics(vec![trim]).with_timeout_ms(30_000));

    let is_writing = std::sync::atomic::AtomicBool::new(true);
    let (has_passed, findings, stderr) = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = Raw::connect(&proxies[0].address());
            while is_writing.load(std::sync::atomic::Ordering::Relaxed) {
                client.call(9, &bulk.produce(1, batch(0, 1, 1)));
            }
        });
        let outcome = check(&["--settle", "6s"]);
        is_writing.store(false, std::sync::atomic::Ordering::Relaxed);
        outcome
    });
    assert!(
        has_passed && findings.is_empty() && stderr.contains("checked 7 partitions of 4 topics"),
        "{findings:?} {stderr}"
    );

    // Its timestamp says that it is from before the trail began.
    let direct = Rd::to(&kafka.bootstrap(Open)).set("enable.idempotence", "true");
    let (producer, backdated) = (direct.producer(), (pki::now() - 3600) * 1000);
    producer
        .send(
            BaseRecord::<(), _>::to(&bulk.name)
                .partition(2)
                .payload("top-secret")
                .timestamp(backdated),
        )
        .unwrap();
    producer.flush(PATIENCE).unwrap();
    many(&one, 50_000);
    proxies.iter_mut().for_each(|proxy| drop(proxy.stop()));
    let archive = proxies[0].path("archive").display().to_string();
    run(&mut kwitness(&["archive", "import", "--to", &archive, &logs[0], &logs[1]]));
    for (has_passed, findings, stderr) in
        [check(&["--settle", "0s"]), reconcile(&kafka, "m-*", &["--settle", "0s", &archive])]
    {
        assert_fields!(findings.only(), {"finding": "unrecordedWrite", "topicName": bulk.name, "records": 1});
        assert_eq!(findings.offsets_in("offsets"), offsets_of(&direct.notes.acknowledged.lock()));
        let time = kwitness::events::Timestamp::from_micros(backdated * 1000).to_string();
        assert!(
            !has_passed
                && findings[0]["producerId"].is_i64()
                && findings[0]["firstTimestamp"] == time
        );
        assert!(!format!("{findings:?}{stderr}").contains("top-secret"));
    }
    // Without one proxy's trail, its records are unexplained.
    assert!(reconcile(&kafka, "m-ledger", &["--settle", "0s", &logs[0]]).1.sum("records") == 21);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_topic_made_again_hides_no_write_and_unknown_writes_and_crashes_are_reported_apart() {
    let kafka = Kafka::start(&[1], "");
    let [mut again, unanswered, crashed] =
        ["again", "unanswered", "crashed"].map(|name| kafka.topic_named(name, 1));
    let mut proxy = Launch::new(&kafka.bootstrap(Open))
        .set("audit.journal.dir", "journal")
        .set("audit.coalesce.offsets", "1h")
        .start();
    let (log, connect) = (log_of(&proxy), |proxy: &Proxy| Raw::connect(&proxy.address()));
    let check = |topic: &str| reconcile(&kafka, topic, &["--settle", "0s", &log]);

    connect(&proxy).call(13, &again.produce(0, batch(0, 10, 1)));
    delete_topic(&kafka, "again");
    again = kafka.topic_named("again", 1);
    connect(&proxy).call(13, &again.produce(0, batch(0, 2, 1)));
    let hidden = write(kafka.direct(1), &again, 3);
    let mut hasty = connect(&proxy);
    hasty.send(9, &unanswered.produce(0, batch(0, 4, 1)).with_acks(0));
    hasty.call(12, &raw::metadata(&[]));
    drop(hasty);
    proxy.wait_for("Write", 3);

    let (has_passed, findings, _) = check("again");
    assert!(!has_passed);
    assert_fields!(findings.only(), {"finding": "unrecordedWrite", "offsets": [{"first": hidden, "last": hidden + 2}]});
    let (has_passed, findings, _) = check("unanswered");
    assert!(has_passed);
    assert_fields!(findings.only(), {"finding": "possibleUnknownWrite", "offsets": [{"first": 0, "last": 3}]});
    // That write had four records, so it does not explain a fifth.
    write(kafka.direct(1), &unanswered, 1);
    assert_eq!(check("unanswered").1.texts("finding"), ["possibleUnknownWrite", "unrecordedWrite"]);

    let mut open = connect(&proxy);
    open.call(9, &crashed.produce(0, batch(0, 2, 1)));
    proxy.kill();
    proxy.restart();
    proxy.wait_for("ProxyStartup", 2);
    let (has_passed, findings, stderr) = check("crashed");
    assert!(has_passed && stderr.contains("the period has a crash"), "{stderr}");
    assert_fields!(findings.only(), {"finding": "possibleGap", "offsets": [{"first": 0, "last": 1}]});
    assert!(reconcile(&kafka, "missing", &[&log]).2.contains("matches no topic"));
}

#[test]
#[ignore = "needs real Kafka"]
fn an_archive_that_lags_raises_no_alarm_and_an_unreadable_topic_is_no_success() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("lagging", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let connect = |proxy: &Proxy| Raw::connect(&proxy.broker(kafka.leader(&topic)));
    write(connect(&proxy), &topic, 2);
    proxy.wait_for("Write", 1);
    let archive = proxy.path("archive").display().to_string();
    run(&mut kwitness(&["archive", "import", "--to", &archive, &log_of(&proxy)]));
    write(connect(&proxy), &topic, 3);
    // With `--until`, the groups of other tests on this cluster are left alone.
    let until =
        kwitness::events::Timestamp::from_micros((pki::now() + 3600) * 1_000_000).to_string();
    let check = |more: &[&str]| {
        reconcile(kafka, &topic.name, &[&["--settle", "0s", "--until", &until], more].concat())
    };
    let (has_passed, findings, stderr) = check(&[&archive]);
    assert!(
        has_passed && findings.is_empty() && stderr.contains("3 records are too recent"),
        "{stderr}"
    );
    assert_eq!(
        check(&["--lag", "0s", &archive]).1.only()["offsets"],
        json!([{"first": 2, "last": 4}])
    );
    proxy.stop();

    kafka.allow("User:bob", admin::DESCRIBE, admin::TOPIC, &topic.name);
    let login = format!(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=SCRAM-SHA-512\nsasl.username=bob\nsasl.password={}",
        kafka::password("bob")
    );
    fs::write(proxy.path("bob"), login).unwrap();
    let mut as_bob = kwitness(&[
        "reconcile",
        "--cluster",
        &kafka.bootstrap(Sasl),
        "--topic",
        &topic.name,
        "--until",
        &until,
        "-F",
    ]);
    let refused = finish(as_bob.arg(proxy.path("bob")).arg(&archive), "");
    assert!(
        !refused.succeeded && refused.stderr.contains("it needs READ on the topic"),
        "{}",
        refused.stderr
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn members_of_groups_that_went_round_the_proxy_are_found() {
    let kafka = Kafka::start(&[1], "");
    let topic = kafka.topic_named("read", 4).name;
    let proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let member = |address: &str, group: &str, client_id: &str| {
        let rd = Rd::to(address)
            .set("group.id", group)
            .set("client.id", client_id)
            .set("group.protocol", group);
        let consumer = rd.consumer();
        consumer.subscribe(&[&topic]).unwrap();
        consumer
    };
    let join = |members: &[&rdkafka::consumer::BaseConsumer<_>]| {
        wait_until("assignments", || {
            members
                .iter()
                .map(|one| drain(one, |_| ()).len() + one.assignment().unwrap().count())
                .min()
                > Some(0)
        });
    };
    let check = || reconcile(&kafka, &topic, &[&log_of(&proxy)]);
    let proxied = ["classic", "consumer"].map(|group| member(&proxy.address(), group, "app"));
    join(&proxied.each_ref());
    let (has_passed, findings, stderr) = check();
    assert!(has_passed && findings.is_empty(), "{findings:?} {stderr}");

    let direct = [("classic", "sneak"), ("consumer", "app")]
        .map(|(group, client_id)| member(&kafka.bootstrap(Open), group, client_id));
    join(&[&proxied[0], &proxied[1], &direct[0], &direct[1]]);
    let (has_passed, findings, _) = check();
    assert_eq!((has_passed, findings.distinct("finding")), (false, vec!["directConsumer"]));
    assert_eq!(
        (findings.texts("groupId"), findings.texts("clientId")),
        (vec!["classic", "consumer"], vec!["sneak", "app"])
    );
}
