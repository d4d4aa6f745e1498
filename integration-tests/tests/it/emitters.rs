//! Coalescing, rules, and what happens when an emitter cannot deliver.

use std::sync::atomic::Ordering;
use std::time::Duration;

use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

use crate::emitter_contract::destination::{Behaviour, Destination, Kind};

fn write(client: &mut Raw, topic: &str, times: usize) {
    for _ in 0..times {
        client.call(9, &Topic::named(topic).produce(0, batch(0, 100, 1)));
    }
}

#[test]
fn coalescing_loses_no_offset_and_no_count() {
    let mut proxy = Launch::new(&scripted::agreeable()).set("audit.coalesce.offsets", "1h").start();
    write(&mut Raw::connect(&proxy.address()), "t", 50);
    let trail = proxy.stop();
    assert_fields!(trail.of("Write").only(), {"count": 50, "records": 5000, "offsets": [{"first": 100, "last": 5099}]});
    assert_eq!(
        trail
            .of("OperationAllowed")
            .iter()
            .map(|event| event["count"].as_u64())
            .collect::<Vec<_>>(),
        [None, Some(49)]
    );
}

#[test]
fn a_coalesced_event_comes_while_the_session_is_still_open() {
    let proxy = Launch::new(&scripted::agreeable()).start();
    let mut client = Raw::connect(&proxy.address());
    write(&mut client, "t", 1);
    proxy.wait_for("Write", 1);
    assert_eq!(proxy.trail().of("ClientClose").len(), 0);
}

#[test]
fn rules_turn_writes_off_and_zero_turns_coalescing_off() {
    let mut proxy = Launch::new(&scripted::agreeable())
        .set("audit.coalesce", "{offsets: 0s, decisions: 0s}")
        .set("audit.rules", "[{events: [Read, Write], resourceNames: ['logs-*'], level: none}]")
        .start();
    let mut client = Raw::connect(&proxy.address());
    write(&mut client, "logs-web", 2);
    write(&mut client, "payments", 3);
    let trail = proxy.stop();
    assert_eq!(trail.of("Write").texts("topicName"), ["payments"; 3]);
    assert_eq!(trail.of("OperationAllowed").len(), 5);
}

/// A proxy with a tiny queue whose Kafka emitter's cluster is down.
fn with_dead_sink(when_full: &str) -> (Destination, Proxy) {
    let sink = Destination::new(Kind::Kafka);
    sink.set(Behaviour::Gone);
    let proxy = Launch::new(&scripted::agreeable())
        .set(
            "audit",
            &format!("{{queueSize: 32KiB, whenFull: {when_full}, coalesce: {{offsets: 0s}}}}"),
        )
        .set("audit.emitters", &format!("[log, {}]", sink.emitter("")))
        .start();
    proxy.wait_for_stderr("emitter siem cannot deliver");
    assert!(proxy.stderr().contains("Connection refused"), "{}", proxy.stderr());
    assert_eq!(proxy.metric("kwitness_emitter_up{emitter=\"siem\"}"), 0.0);
    (sink, proxy)
}

#[test]
fn block_holds_traffic_until_the_emitter_is_back() {
    let (sink, mut proxy) = with_dead_sink("block");
    let mut client = Raw::connect(&proxy.address());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write(&mut client, "t", 2000));
        let (_, body) = wait_for("/readyz to fail", || {
            Some(proxy.get("/readyz")).filter(|(status, _)| *status == 503)
        });
        assert!(body.contains("emitter siem has filled the queue"), "{body}");
        let received = || proxy.metric("kwitness_received_bytes_total{virtual_cluster=\"test\"}");
        let before = received();
        // Only time can show that nothing moves.
        std::thread::sleep(Duration::from_millis(500));
        assert!(received() == before && !writer.is_finished());
        sink.set(Behaviour::Sound);
    });
    let trail = proxy.stop();
    assert_eq!(trail.of("Write").len(), 2000);
    assert_eq!(sink.received(), trail);
    assert_eq!(sink.state.accepted.load(Ordering::Relaxed), trail.len(), "an event was repeated");
}

#[test]
fn drop_lets_traffic_on_and_reports_the_exact_gap() {
    let (sink, mut proxy) = with_dead_sink("drop");
    write(&mut Raw::connect(&proxy.address()), "t", 500);
    proxy.wait_for("ClientClose", 1);
    assert_eq!(proxy.get("/readyz").0, 200);
    sink.set(Behaviour::Sound);
    wait_until("the gap", || {
        proxy.metric("kwitness_emitter_dropped_events_total{emitter=\"siem\"}") > 0.0
    });
    let last = proxy.stop().last().unwrap()["seq"].as_u64().unwrap();

    assert_eq!(accounted(&sink.received(), "siem"), (1..=last).collect::<Vec<_>>());
}

/// Every `seq` that an emitter's output holds or declares dropped.
pub fn accounted(delivered: &Trail, emitter: &str) -> Vec<u64> {
    let mut seqs: Vec<_> = delivered.iter().map(|event| event["seq"].as_u64().unwrap()).collect();
    for gap in delivered.of("EventsDropped").with("emitter", emitter).iter() {
        seqs.extend(gap["firstSeq"].as_u64().unwrap()..=gap["lastSeq"].as_u64().unwrap());
    }
    seqs.sort();
    seqs
}
