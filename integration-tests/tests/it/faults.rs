//! Brokers, clients and clocks that misbehave, and what the trail says of it.

use std::net::Shutdown;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open, NODE_IDS};
use kwitness_integration_tests::librdkafka::{Rd, drain, seen};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch, fetched_offsets, metadata};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;
use rdkafka::consumer::Consumer;

fn write_to(topic: &str) -> ProduceRequest {
    Topic::named(topic).produce(0, batch(0, 2, 1))
}

#[test]
#[ignore = "needs real Kafka"]
fn a_rolling_restart_under_load_loses_no_offset() {
    let kafka = Kafka::start(&NODE_IDS, "");
    let topic = kafka.topic("rolling", 3).name;
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let rd = Rd::to(&proxy.address()).set("enable.idempotence", "true");
    let (producer, consumer) = (rd.producer(), rd.consumer());
    consumer.subscribe(&[&topic]).unwrap();
    let (mut written, mut read, is_done) = (Vec::new(), Vec::new(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                written.extend(rd.send(&producer, &topic, 3, 9));
                read.extend(drain(&consumer, seen));
            }
        });
        let restarts = scope.spawn(|| {
            for node in NODE_IDS {
                wait_until("every replica to be in sync", || {
                    let topics =
                        kafka.direct(node).call(12, &metadata(&[]).with_topics(None)).topics;
                    let mut partitions = topics.iter().flat_map(|topic| &topic.partitions);
                    topics.len() > 1 && partitions.all(|partition| partition.isr_nodes.len() == 3)
                });
                kafka.stop_broker(node);
                kafka.start_broker(node);
            }
        });
        let restarted = restarts.join();
        is_done.store(true, Ordering::Relaxed);
        restarted.and(load.join()).unwrap();
    });
    wait_until("the last records", || {
        read.extend(drain(&consumer, seen));
        offsets_of(&read) == offsets_of(&written)
    });
    drop((producer, consumer));

    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(trail.offsets("Write", &topic), offsets_of(&written));
    assert_eq!(trail.offsets("Read", &topic), offsets_of(&read));
    assert!(trail.of("ClientClose").with("initiator", "broker").len() >= NODE_IDS.len());
    assert_eq!(trail.of("ProtocolViolation").len(), 0);
}

#[test]
fn a_broker_that_closes_while_idle_or_in_a_response() {
    let broker = scripted::serve(|mut call| {
        let answer = match call.key() {
            ApiKey::Fetch => call.frame(&scripted::deliver("t", batch(0, 5, 100))),
            ApiKey::Produce => call.frame(&scripted::acknowledge(&call.request(), 0, 7)),
            _ => [call.frame(&MetadataResponse::default()), vec![0]].concat(),
        };
        call.write(&answer[..answer.len() - 1]);
        call.close();
    });
    let mut proxy = Launch::new(&broker).start();
    let connect = || Raw::connect(&proxy.address());
    let mut idle = connect();
    idle.call(12, &metadata(&[]));
    assert_eq!(idle.read(), None);
    assert_eq!(connect().try_call(12, &FetchRequest::default()), None);
    assert_eq!(connect().try_call(9, &write_to("t")), None);

    let trail = proxy.stop();
    trail.assert_well_formed();
    let (closes, cut) =
        (trail.of("ClientClose"), "the broker closed the connection in the middle of a frame");
    assert_eq!(closes.texts("reason"), ["the broker closed the connection", cut, cut]);
    assert_eq!((closes.distinct("initiator"), trail.of("Read").len()), (vec!["broker"], 0));
    assert_fields!(trail.of("Write").only(), {"outcome": "unknown", "offsets": null, "records": 2});
}

#[test]
fn a_broker_that_stops_reading_or_never_answers() {
    let broker = scripted::serve(|_| std::thread::sleep(PATIENCE));
    let mut proxy =
        Launch::new(&broker).set("limits", "{idleTimeout: 8s, frameTimeout: 3s}").start();
    let [mut small, mut large] = [(); 2].map(|()| Raw::connect(&proxy.address()));
    small.send(9, &write_to("small"));
    large.send(12, &metadata(&[]));
    large.send(9, &Topic::named("large").produce(0, batch(0, 1, 30 << 20)));
    assert_eq!((small.read(), large.read()), (None, None));

    let trail = proxy.stop();
    trail.assert_well_formed();
    let violations = trail.of("ProtocolViolation").with("sender", "broker");
    assert_eq!((violations.len(), violations.distinct("detail").len()), (2, 2));
    assert_eq!(
        trail.of("Write").with("outcome", "unknown").distinct("topicName"),
        ["large", "small"]
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn the_first_bootstrap_server_is_down() {
    let (kafka, dead) = (Kafka::shared(), format!("127.0.0.1:{}", free_ports(1)));
    let topic = kafka.topic("bootstrap", 3).name;
    let mut proxy = Launch::new(&format!("{dead},{}", kafka.bootstrap(Open))).start();
    let written = Rd::to(&proxy.address()).produce(&topic, 3, 30);
    let trail = proxy.stop();
    assert_eq!(trail.offsets("Write", &topic), offsets_of(&written));
    assert_eq!(trail.of("BrokerConnect").with("brokerAddress", dead).len(), 0);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_topic_that_is_deleted_and_made_again_keeps_its_name_and_starts_at_zero() {
    let (kafka, name) = (Kafka::shared(), unique("again"));
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).set("audit.coalesce.offsets", "1m").start();
    let mut client = Raw::connect(&proxy.broker(NODE_IDS[0]));
    let mut read = Vec::new();
    for count in [5, 3] {
        let topic = kafka.topic_named(&name, 3);
        let partition =
            kafka.leaders(&name).iter().position(|node| *node == NODE_IDS[0]).unwrap() as i32;
        client.call(9, &topic.produce(partition, batch(0, count, 1)));
        read.push(fetched_offsets(&client.call(13, &topic.fetch(partition, 0, 9999))));
        let delete = DeleteTopicsRequest::default().with_topic_names(vec![raw::text(&name).into()]);
        assert_eq!(client.call(5, &delete.with_timeout_ms(30_000)).responses[0].error_code, 0);
    }
    assert_eq!(read, [vec![0, 1, 2, 3, 4], vec![0, 1, 2]]);

    let trail = proxy.stop();
    for event in ["Write", "Read"] {
        let events = trail.of(event).with("topicName", &*name);
        let ranges = events.iter().flat_map(|event| event["offsets"].as_array().unwrap().clone());
        let expected = serde_json::json!([{"first": 0, "last": 4}, {"first": 0, "last": 2}]);
        assert_eq!(serde_json::Value::from_iter(ranges), expected);
    }
    assert_eq!(trail.of("AdminChange").with("resourceName", &*name).len(), 2);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_half_closed_client_is_still_told_where_its_write_went() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("half", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let mut client = Raw::connect(&proxy.broker(kafka.leader(&topic)));
    let frame = client.frame(9, &write_to(&topic.name));
    client.write(&[&frame[..], &frame[..20]].concat());
    client.stream.shutdown(Shutdown::Write).unwrap();
    let (_, answer) = client.try_receive::<ProduceRequest>(9).unwrap();
    assert_eq!((answer.responses[0].partition_responses[0].base_offset, client.read()), (0, None));

    let trail = proxy.stop();
    assert_eq!(trail.offsets("Write", &topic.name), [(0, 0), (0, 1)].into());
    let reason = "the client closed the connection in the middle of a frame";
    assert_fields!(trail.of("ClientClose").only(), {"initiator": "client", "reason": reason});
}

#[test]
#[ignore = "needs real Kafka"]
fn connections_that_come_and_go_leave_nothing_behind() {
    let (kafka, count) = (Kafka::shared(), scaled(5000, 50_000));
    let mut proxy = Launch::new(&kafka.bootstrap(Open))
        .set("limits", "{maxConnectionRate: 100000, maxConnectionRatePerAddress: 100000}")
        // The allocator would otherwise keep a varying amount of freed memory.
        .variable("MIMALLOC_PURGE_DELAY", "0")
        .start();
    let churn = |count: usize| {
        for _ in 0..count / 10 {
            let mut clients = [(); 10].map(|()| Raw::connect(&proxy.address()));
            clients.iter_mut().for_each(|client| client.send(12, &metadata(&[])));
            clients.iter_mut().for_each(|client| assert!(client.read().is_some()));
        }
        wait_until("the sessions to end", || {
            proxy.metric("kwitness_open_connections{virtual_cluster=\"test\"}") == 0.0
        });
        (proxy.descriptors(), proxy.memory("RssAnon"))
    };
    // The first ones fill the queue's buffers, which stay.
    let (descriptors, before) = churn(count / 5);
    let (_, after) = churn(count);
    wait_until("the descriptors to be closed", || proxy.descriptors() <= descriptors);
    println!("{count} connections took memory from {before} to {after} KiB");
    assert!(after < before + 4096);

    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(trail.of("ClientClose").len(), count / 5 + count);
}

#[test]
#[ignore = "needs faketime"]
fn the_wall_clock_steps_back_and_the_trail_keeps_its_order() {
    let library =
        process::run(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]));
    let launch = Launch::new(&scripted::agreeable()).sealed().file("clock", "+0");
    let clock = launch.path("clock");
    let mut proxy = launch
        .variable("LD_PRELOAD", library.trim())
        .variable("FAKETIME_TIMESTAMP_FILE", clock.to_str().unwrap())
        .variable("FAKETIME_NO_CACHE", "1")
        .variable("FAKETIME_DONT_FAKE_MONOTONIC", "1")
        .start();
    for (index, offset) in ["+0", "-1h", "-2h"].into_iter().enumerate() {
        std::fs::write(proxy.path("next"), offset).unwrap();
        std::fs::rename(proxy.path("next"), &clock).unwrap();
        if index == 2 {
            proxy.stop().assert_well_formed();
            proxy.restart();
        }
        let mut client = Raw::connect(&proxy.address());
        client.call(9, &write_to(&format!("t{index}")));
        proxy.wait_for("Write", index + 1);
    }
    let writes = proxy.stop().of("Write");
    assert!(writes.texts("timestamp").is_sorted_by(|a, b| a > b));
    proxy.assert_verifies(&["--whole", "stdout"]);
    let answer =
        process::run(proxy::kwitness(&["query", "--event", "Write"]).arg(proxy.path("stdout")));
    assert_eq!(
        trail::Trail::parse(answer.lines().map(str::as_bytes)).texts("topicName"),
        ["t0", "t1", "t2"]
    );
}
