//! The trail survives kills and outages, on real Kafka. `SOAK=1` runs these at full size.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::librdkafka::{Rd, drain, payload, seen};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata, text};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;
use rdkafka::consumer::Consumer;
use rdkafka::producer::{BaseRecord, Producer};

fn wait_for_delivery(proxy: &Proxy) {
    wait_until("the emitter to catch up", || {
        proxy.metric("kwitness_emitter_lag_events{emitter=\"kafka\"}") == 0.0
            && proxy.metric("kwitness_emitter_delivered_events_total{emitter=\"kafka\"}") > 0.0
    });
}

#[test]
#[ignore = "needs real Kafka"]
fn in_strict_delivery_no_kill_loses_an_offset_that_a_client_saw() {
    kill_again_and_again("0s");
}

#[test]
#[ignore = "needs real Kafka"]
fn nor_does_a_kill_while_strict_delivery_coalesces() {
    kill_again_and_again("200ms");
}

fn kill_again_and_again(window: &str) {
    let kafka = Kafka::shared();
    let (topic, audit, brokers) =
        (kafka.topic("kills", 3), kafka.topic("audit", 3), kafka.bootstrap(Open));
    let emitters = format!(
        "[{{log: {{to: audit.jsonl}}}}, {{kafka: {{bootstrapServers: '{brokers}', topic: {}}}}}]",
        audit.name
    );
    let mut proxy = Launch::new(&brokers)
        .sealed()
        .set("audit.delivery", "strict")
        .set("audit.coalesce.offsets", window)
        .set("audit.emitters", &emitters)
        .start();
    let rd = Rd::to(&proxy.address())
        .set("reconnect.backoff.ms", "10")
        .set("reconnect.backoff.max.ms", "50");
    let rd = rd
        .set("retry.backoff.ms", "10")
        .set("retry.backoff.max.ms", "50")
        .set("fetch.error.backoff.ms", "10")
        .set("linger.ms", "1");
    let (is_done, received, rounds) =
        (AtomicBool::new(false), parking_lot::Mutex::new(Vec::new()), scaled(8, 200));
    let running = || (0..2_000_000).take_while(|_| !is_done.load(Ordering::Relaxed));

    std::thread::scope(|scope| {
        scope.spawn(|| {
            let producer = rd.clone().set("enable.idempotence", "true").producer();
            for number in running() {
                let _ = producer.send(
                    BaseRecord::<(), _>::to(&topic.name)
                        .partition(number % 3)
                        .payload(&payload(1)[..9]),
                );
                std::thread::sleep(Duration::from_micros(500));
            }
            producer.flush(PATIENCE).unwrap();
        });
        scope.spawn(|| {
            let (consumer, mut partitions) = (
                rd.clone().set("enable.auto.commit", "false").consumer(),
                rdkafka::TopicPartitionList::new(),
            );
            (0..3).for_each(|partition| {
                partitions
                    .add_partition_offset(&topic.name, partition, rdkafka::Offset::Offset(0))
                    .unwrap()
            });
            consumer.assign(&partitions).unwrap();
            for _ in running() {
                let record = consumer
                    .poll(Duration::from_millis(20))
                    .and_then(Result::ok)
                    .map(|record| seen(&record));
                received.lock().extend(record);
            }
            let rest = drain(&consumer, seen);
            received.lock().extend(rest);
        });
        let mut random = 0x6b77_u64;
        for _ in 0..rounds {
            let before = (rd.notes.acknowledged.lock().len(), received.lock().len());
            wait_until("traffic", || {
                rd.notes.acknowledged.lock().len() > before.0 && received.lock().len() > before.1
            });
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            std::thread::sleep(Duration::from_micros((random >> 33) % 300_000));
            proxy.kill();
            proxy.restart();
        }
        is_done.store(true, Ordering::Relaxed);
    });
    wait_for_delivery(&proxy);
    proxy.stop();

    let (trail, _) = Rd::to(&brokers).audit_topic(&audit.name);
    let (acknowledged, received) =
        (offsets_of(&rd.notes.acknowledged.lock()), offsets_of(&received.lock()));
    assert!(
        acknowledged.is_subset(&trail.offsets("Write", &topic.name))
            && received.is_subset(&trail.offsets("Read", &topic.name))
    );
    assert_eq!(
        trail.of("ProxyStartup").with("previousShutdown", "crash").distinct("processUuid").len(),
        rounds
    );
    for source in [&format!("kafka://{brokers}/{}", audit.name), "audit.jsonl"] {
        assert_eq!(
            proxy.assert_verifies(&["--whole", source]).matches(", crashed").count(),
            rounds
        );
    }
    println!(
        "{rounds} kills: {} offsets acknowledged, {} received, {} events",
        acknowledged.len(),
        received.len(),
        trail.len()
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn an_outage_of_the_audit_cluster_stalls_nothing_and_loses_nothing() {
    let sink = Kafka::start(&[1], "");
    let emitters = format!(
        "[metrics, {{kafka: {{bootstrapServers: '{}', partitions: 3}}}}]",
        sink.bootstrap(Open)
    );
    let launch = Launch::new(&scripted::agreeable()).sealed().set("audit.coalesce.offsets", "0s");
    let mut proxy = launch.set("audit.emitters", &emitters).start();
    wait_for_delivery(&proxy);
    sink.stop_broker(1);

    let mut wide = Topic::named("t").produce(0, batch(0, 1, 1));
    wide.topic_data[0].partition_data = (0..1000)
        .map(|index| wide.topic_data[0].partition_data[0].clone().with_index(index))
        .collect();
    let (mut peak, requests) = (0, scaled(30, 1000));
    for _half in 0..2 {
        let mut client = Raw::connect(&proxy.address());
        (0..requests / 2).for_each(|_| drop(client.call(9, &wide)));
        proxy.wait_for_stderr("emitter kafka cannot deliver");
        assert_eq!((proxy.get("/readyz").0, proxy.metric("kwitness_traffic_held")), (200, 0.0));
        peak = peak.max(proxy.memory("VmHWM"));
        proxy.stop();
        proxy.wait_for_stderr("events left in the journal");
        proxy.restart();
    }
    sink.start_broker(1);
    wait_for_delivery(&proxy);
    peak = peak.max(proxy.memory("VmHWM"));
    proxy.stop();

    let report = proxy
        .assert_verifies(&["--whole", &format!("kafka://{}/kwitness-audit", sink.bootstrap(Open))]);
    let events: usize =
        report.split("OK: ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(events > requests * 1000 && !report.contains("gap"), "{report}");
    println!("{events} events; the proxy's memory peaked at {} MiB", peak >> 10);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_topic_whose_partitions_expire_unevenly_verifies_and_a_forged_record_does_not() {
    let kafka = Kafka::shared();
    let (audit, brokers) = (kafka.topic("audit", 3), kafka.bootstrap(Open));
    let emitters =
        format!("[log, {{kafka: {{bootstrapServers: '{brokers}', topic: {}}}}}]", audit.name);
    let mut proxy =
        Launch::new(&scripted::agreeable()).sealed().set("audit.emitters", &emitters).start();
    (0..40).for_each(|_| drop(Raw::connect(&proxy.address()).call(12, &metadata(&[]))));
    proxy.stop();
    for (partition, leader) in kafka.leaders(&audit.name).into_iter().enumerate() {
        let expired = DeleteRecordsPartition::default()
            .with_partition_index(partition as i32)
            .with_offset(1 + 3 * partition as i64);
        let topic = DeleteRecordsTopic::default()
            .with_name(text(&audit.name).into())
            .with_partitions(vec![expired]);
        kafka.direct(leader).call(
            2,
            &DeleteRecordsRequest::default().with_topics(vec![topic]).with_timeout_ms(30_000),
        );
    }
    let source = format!("kafka://{brokers}/{}", audit.name);
    assert!(proxy.assert_verifies(&[&source]).contains("expired: events up to"));
    assert!(!proxy.verify(&["--whole", &source]).0);

    let last_close = proxy.trail().of("ClientClose").0.pop().unwrap();
    let producer = Rd::to(&brokers).producer();
    producer
        .send(
            BaseRecord::<(), _>::to(&audit.name)
                .payload(&last_close.to_string().replace("raw", "war")),
        )
        .unwrap();
    producer.flush(PATIENCE).unwrap();
    let (has_passed, report) = proxy.verify(&[&source]);
    assert!(
        !has_passed && report.contains(&format!("inserted: event {} ", last_close["seq"])),
        "{report}"
    );
}
