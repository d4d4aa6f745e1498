//! The offsets in events are those that real clients saw on real Kafka.

use std::collections::BTreeSet;

use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::*;
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open, NODE_IDS};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{self, Raw, batch, fetched_offsets, text};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;
use rdkafka::producer::Producer;
use serde_json::json;

const CODECS: [&str; 5] = ["none", "gzip", "snappy", "lz4", "zstd"];

fn setup(partitions: i32) -> (&'static Kafka, raw::Topic, Proxy) {
    let kafka = Kafka::shared();
    (kafka, kafka.topic("offsets", partitions), Launch::new(&kafka.bootstrap(Open)).start())
}

#[track_caller]
fn assert_only_through(proxy: &Proxy, ports: &BTreeSet<u16>) {
    assert!(ports.len() > 1, "the client's log shows {ports:?}");
    assert!(ports.iter().all(|port| (proxy.port..=proxy.port + 32).contains(port)), "{ports:?}");
}

#[test]
#[ignore = "needs real Kafka"]
fn librdkafka_with_every_codec_and_both_group_protocols() {
    let (kafka, topic, mut proxy) = setup(3);
    let rd = Rd::to(&proxy.address());
    let mut written = Vec::new();
    for codec in CODECS {
        written.extend(
            rd.clone().set("compression.type", codec).set("enable.idempotence", "true").produce(
                &topic.name,
                3,
                300,
            ),
        );
    }
    written.sort();
    let protocols: &[&str] =
        if kafka::version().starts_with('3') { &["classic"] } else { &["classic", "consumer"] };
    for protocol in protocols {
        let member = rd.clone().set("group.protocol", protocol).set("client.id", protocol);
        assert!(member.consume(&topic.name, written.len()) == written);
    }
    assert_only_through(&proxy, &rd.notes.ports.lock());

    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(trail.offsets("Write", &topic.name), offsets_of(&written));
    assert_eq!(trail.of("Write").sum("records"), 1500);
    for protocol in protocols {
        assert_eq!(
            trail.with("clientId", *protocol).offsets("Read", &topic.name),
            offsets_of(&written)
        );
    }
    assert_eq!(trail.of("Read").distinct("principal"), ["User:ANONYMOUS"]);
    assert_eq!(trail.of("ProtocolViolation").len(), 0);

    // The broker stores batches as they came, so its sizes show that each codec was used.
    let stored = |partition: usize| {
        let fetch = topic.fetch(partition as i32, 0, 1 << 24);
        kafka.direct(kafka.leaders(&topic.name)[partition]).call(12, &fetch).responses[0].partitions
            [0]
        .records
        .clone()
        .unwrap()
    };
    assert_eq!(
        trail.of("Write").sum("bytes"),
        (0..3).map(|partition| stored(partition).len() as u64).sum::<u64>()
    );
    let (mut bytes, mut codecs) = (stored(0), BTreeSet::new());
    while !bytes.is_empty() {
        codecs.insert(bytes[22] & 7);
        bytes = bytes.slice(12 + u32::from_be_bytes(bytes[8..12].try_into().unwrap()) as usize..);
    }
    assert_eq!(codecs, (0..5).collect());
}

#[test]
#[ignore = "needs real Kafka"]
fn java_with_every_codec_transactions_and_both_group_protocols() {
    let (_, topic, mut proxy) = setup(3);
    let java = || Java::to(&proxy.address());
    let produce = [&["Produce", &topic.name, "200", "0"], &CODECS[..]].concat();
    let (plain, transactional) =
        (java().run(&produce), java().set("transactional.id", &topic.name).run(&produce));
    let mut written = [plain.records(), transactional.records()].concat();
    written.sort();
    assert_only_through(&proxy, &transactional.ports());
    let protocols: &[&str] =
        if kafka::version().starts_with('3') { &["classic"] } else { &["classic", "consumer"] };
    for protocol in protocols {
        let member = java()
            .set("group.protocol", protocol)
            .set("group.id", &unique("g"))
            .set("client.id", protocol);
        let read =
            member.set("isolation.level", "read_committed").run(&["Consume", &topic.name, "2000"]);
        assert!(read.records() == written);
        assert_only_through(&proxy, &read.ports());
    }

    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(trail.offsets("Write", &topic.name), offsets_of(&written));
    assert_eq!(
        trail.with("transactionalId", &*topic.name).offsets("Write", &topic.name),
        offsets_of(&transactional.records())
    );
    for protocol in protocols {
        assert_eq!(
            trail.with("clientId", *protocol).offsets("Read", &topic.name),
            offsets_of(&written)
        );
    }
    assert!(
        trail.of("Write").distinct("userAgent") == [format!("apache-kafka-java/{}", kafka::NEWEST)]
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn aborted_records_are_delivered_and_markers_are_not_records() {
    let (_, topic, mut proxy) = setup(1);
    let rd = Rd::to(&proxy.address()).set("transactional.id", &topic.name);
    let producer = rd.producer();
    producer.init_transactions(PATIENCE).unwrap();
    producer.begin_transaction().unwrap();
    let aborted = rd.send(&producer, &topic.name, 1, 5);
    producer.abort_transaction(PATIENCE).unwrap();
    producer.begin_transaction().unwrap();
    let committed = rd.send(&producer, &topic.name, 1, 5);
    producer.commit_transaction(PATIENCE).unwrap();
    let reader = |level: &str| {
        Rd::to(&proxy.address()).set("isolation.level", level).set("client.id", level)
    };
    assert!(reader("read_committed").consume(&topic.name, 5) == committed);
    let all = reader("read_uncommitted").consume(&topic.name, 10);
    assert!(all == [aborted, committed].concat());

    let trail = proxy.stop();
    assert_eq!(trail.offsets("Write", &topic.name), offsets_of(&all));
    for level in ["read_committed", "read_uncommitted"] {
        assert_eq!(trail.with("clientId", level).offsets("Read", &topic.name), offsets_of(&all));
    }
    let decisions = trail.of("OperationAllowed").with("api", "Produce");
    assert_eq!(decisions.distinct("resourceType"), ["Topic", "TransactionalId"]);
}

#[test]
#[ignore = "needs real Kafka"]
fn share_group() {
    let (_, topic, mut proxy) = setup(3);
    let written = Rd::to(&proxy.address()).produce(&topic.name, 3, 600);
    let read =
        Java::to(&proxy.address()).set("group.id", &topic.name).run(&["Share", &topic.name, "600"]);
    assert!(read.records() == written);
    assert_only_through(&proxy, &read.ports());

    let trail = proxy.stop();
    let reads = trail.of("Read");
    assert_eq!(reads.offsets("Read", &topic.name), offsets_of(&written));
    assert_eq!(reads.offsets_in("acquiredOffsets"), offsets_of(&written));
    assert_eq!(
        (reads.distinct("groupId"), reads.distinct("api")),
        (vec![&*topic.name], vec!["ShareFetch"])
    );
    assert_eq!(
        trail.of("OperationAllowed").with("api", "ShareFetch").distinct("resourceType"),
        ["Group", "Topic"]
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn a_broker_restarts_on_a_new_address_and_leaders_move() {
    let kafka = Kafka::start(&NODE_IDS, "");
    let (topic, java_topic) = (kafka.topic("restart", 3), kafka.topic("restart-java", 3));
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let (address, before) = (proxy.address(), kafka.leaders(&topic.name));
    let rd = Rd::to(&address).set("enable.idempotence", "true");
    let (written, read, java_written, java_read) = std::thread::scope(|scope| {
        let reader = scope.spawn(|| rd.consume(&topic.name, 900));
        let java_writer = scope
            .spawn(|| Java::to(&address).run(&["Produce", &java_topic.name, "1500", "10", "none"]));
        let java_reader = scope.spawn(|| {
            Java::to(&address).set("group.id", "g").run(&["Consume", &java_topic.name, "1500"])
        });
        let producer = rd.producer();
        let mut written = rd.send(&producer, &topic.name, 3, 300);
        wait_until("the Java clients", || {
            !proxy.trail().offsets("Read", &java_topic.name).is_empty()
        });
        kafka.stop_broker(5000);
        assert_ne!(kafka.leaders(&topic.name), before);
        written.extend(rd.send(&producer, &topic.name, 3, 300));
        kafka.move_broker(5000);
        kafka.start_broker(5000);
        wait_until("the leaders to return", || {
            kafka.direct(1001).call(
                2,
                &ElectLeadersRequest::default().with_topic_partitions(None).with_timeout_ms(10_000),
            );
            kafka.leaders(&topic.name) == before
        });
        written.extend(rd.send(&producer, &topic.name, 3, 300));
        written.sort();
        (written, reader.join().unwrap(), java_writer.join().unwrap(), java_reader.join().unwrap())
    });
    assert!(read == written && java_read.records() == java_written.records());
    for ports in [rd.notes.ports.lock().clone(), java_written.ports(), java_read.ports()] {
        assert_only_through(&proxy, &ports);
    }

    let trail = proxy.stop();
    trail.assert_well_formed();
    for (name, records) in [(&topic.name, &written), (&java_topic.name, &java_written.records())] {
        assert_eq!(trail.offsets("Write", name), offsets_of(records));
        assert_eq!(trail.offsets("Read", name), offsets_of(records));
    }
    let addresses = trail.of("BrokerConnect").with("nodeId", 5000);
    assert_eq!(addresses.distinct("brokerAddress").len(), 2);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_fetch_reports_whole_batches_and_the_cut_off_one() {
    let (kafka, topic, mut proxy) = setup(1);
    let leader = kafka.leader(&topic);
    for _ in 0..2 {
        assert_eq!(
            kafka.direct(leader).call(9, &topic.produce(0, batch(0, 5, 1000))).responses[0]
                .partition_responses[0]
                .error_code,
            0
        );
    }
    let response = Raw::connect(&proxy.broker(leader)).call(12, &topic.fetch(0, 2, 8000));
    assert_eq!(fetched_offsets(&response), [0, 1, 2, 3, 4]);
    assert_eq!(response.responses[0].partitions[0].records.as_ref().unwrap().len(), 8000);
    assert_fields!(proxy.stop().of("Read").only(), {
        "offsets": [{"first": 0, "last": 4}], "partialOffsets": [{"first": 5, "last": 9}],
        "records": 5, "bytes": batch(0, 5, 1000).len(), "count": null,
    });
}

#[test]
#[ignore = "needs real Kafka"]
fn topic_ids_learned_elsewhere_resolve_also_in_a_resumed_fetch_session() {
    let (kafka, topic, mut proxy) = setup(1);
    let (other, leader) = (kafka.topic("other", 3), kafka.leader(&topic));
    let partition =
        kafka.leaders(&other.name).iter().position(|other| *other == leader).unwrap() as i32;
    let session =
        kafka.direct(leader).call(13, &topic.fetch(0, 0, 1 << 20).with_session_epoch(0)).session_id;
    kafka.direct(leader).call(9, &topic.produce(0, batch(0, 3, 10)));
    kafka.direct(leader).call(9, &other.produce(partition, batch(0, 2, 10)));

    // Pipelined, so that other answers queue up behind the proxy's lookup.
    let mut client = Raw::connect(&proxy.broker(leader));
    let resume = FetchRequest::default().with_session_id(session).with_session_epoch(1);
    let frames = [
        client.frame(13, &resume),
        client.frame(3, &ApiVersionsRequest::default()),
        client.frame(13, &other.fetch(partition, 0, 1 << 20)),
    ];
    client.write(&frames.concat());
    assert_eq!(fetched_offsets(&client.try_receive::<FetchRequest>(13).unwrap().1), [0, 1, 2]);
    assert_eq!(client.try_receive::<ApiVersionsRequest>(3).unwrap().0, 2);
    assert_eq!(fetched_offsets(&client.try_receive::<FetchRequest>(13).unwrap().1), [0, 1]);

    let trail = proxy.stop();
    assert_eq!(trail.of("Read").texts("topicName"), [&*topic.name, &*other.name]);
    assert_eq!(trail.of("OperationAllowed").distinct("api"), ["Fetch"]);
}

#[test]
#[ignore = "needs real Kafka"]
fn pipelined_writes_acks_zero_and_deletes() {
    let (kafka, topic, mut proxy) = setup(1);
    let mut client = Raw::connect(&proxy.broker(kafka.leader(&topic)));
    let frames: Vec<_> = [1, 0, -1]
        .map(|acks| client.frame(9, &topic.produce(0, batch(0, 4, 10)).with_acks(acks)))
        .concat();
    client.write(&frames);
    let mut acknowledged = || {
        client.try_receive::<ProduceRequest>(9).unwrap().1.responses[0].partition_responses[0]
            .base_offset
    };
    assert_eq!([acknowledged(), acknowledged()], [0, 8]);
    let partitions = vec![DeleteRecordsPartition::default().with_offset(-1)];
    let delete = DeleteRecordsTopic::default()
        .with_name(text(&topic.name).into())
        .with_partitions(partitions);
    let deleted = client.call(
        2,
        &DeleteRecordsRequest::default().with_topics(vec![delete]).with_timeout_ms(30_000),
    );

    let trail = proxy.stop();
    assert_fields!(trail.with("outcome", "unknown").only(), {"event": "Write", "records": 4, "offsets": null, "correlationId": 2});
    let offsets = trail.of("Write").offsets_in("offsets");
    assert_eq!(offsets, [0, 1, 2, 3, 8, 9, 10, 11].map(|offset| (0, offset)).into());
    assert_fields!(trail.of("Delete").only(), {"topicName": topic.name, "beforeOffset": deleted.topics[0].partitions[0].low_watermark});
    assert_eq!(
        trail.of("OperationAllowed").with("api", "DeleteRecords").only()["op"],
        json!("DELETE")
    );
}
