//! Each limit refuses what passes it, with an event, and spares everyone else.

use std::net::TcpStream;

use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::{TOPIC, WRITE};
use kwitness_integration_tests::kafka::{Kafka, Listener::Sasl};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata};
use kwitness_integration_tests::*;

fn is_served(client: &mut Raw) -> bool {
    client.try_call(12, &metadata(&[])).is_some()
}

/// Behind a load balancer, so that clients can have any address.
fn balanced() -> Launch {
    Launch::new(&scripted::agreeable()).gateway("proxyProtocol", "{trusted: [127.0.0.1]}")
}

fn from(address: &str, proxy: &Proxy) -> Raw {
    let mut client = Raw::connect(&proxy.address());
    client.write(format!("PROXY TCP4 {address} 127.0.0.1 5555 9092\r\n").as_bytes());
    client
}

#[track_caller]
fn assert_violation(proxy: &Proxy, index: usize, sender: &str, detail: &str) {
    let violation = &proxy.wait_for("ProtocolViolation", index + 1)[index];
    assert!(violation["detail"].as_str().unwrap().contains(detail), "{violation}");
    assert_fields!(violation, {"sender": sender});
}

#[test]
fn connections_are_counted_overall_and_by_address() {
    let limits = "{maxConnections: 3, maxConnectionsPerAddress: 2}";
    let mut proxy = balanced().set("limits", limits).start();
    let turned_away = "kwitness_connections_turned_away_total{reason=\"maxConnections\"}";
    assert_eq!(proxy.metric(turned_away), 0.0);
    let mut open = Vec::new();
    for (host, is_let_in) in [(1, true), (1, true), (1, false), (2, true), (3, false)] {
        open.push(from(&format!("10.0.0.{host}"), &proxy));
        assert_eq!(is_served(open.last_mut().unwrap()), is_let_in);
    }
    assert_violation(&proxy, 0, "client", "limits.maxConnectionsPerAddress is");
    assert_violation(&proxy, 1, "client", "limits.maxConnections is");
    assert_eq!(proxy.metric(turned_away), 1.0);
    open.remove(0);
    wait_until("a free place", || is_served(&mut from("10.0.0.1", &proxy)));
    proxy.stop().assert_well_formed();
}

#[test]
fn a_flood_of_bad_frames_leaves_few_events_and_hides_no_one() {
    let mut proxy = balanced().set("limits.maxConnectionRatePerAddress", "2").start();
    let start = std::time::Instant::now();
    for turn in 0..1000 {
        let mut client = from("10.0.0.1", &proxy);
        client.write(&[0xff; 4]);
        assert_eq!(client.read(), None);
        if turn % 100 == 0 {
            from("10.0.0.2", &proxy).call(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
        }
    }
    let series = "kwitness_connections_turned_away_total{reason=\"maxConnectionRatePerAddress\"}";
    wait_until("every connection to be counted", || {
        proxy.trail().with("reason", "malformedFrame").len() + proxy.metric(series) as usize == 1000
    });
    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(trail.of("Write").len(), 10);
    let flood = trail.with("peerAddress", "10.0.0.1:5555");
    // Two connections and one refusal a second, and ten seconds' worth at once.
    let allowed = 3.0 * (10.0 + start.elapsed().as_secs_f64());
    assert!(flood.of("ClientAccept").len() as f64 <= allowed);
}

#[test]
fn requests_are_limited_in_size_and_in_elements() {
    let limits = "{maxRequestSize: 1KiB, maxArrayElements: 10}";
    let proxy = Launch::new(&scripted::agreeable()).set("limits", limits).start();
    let passes =
        |topics: &[&str]| Raw::connect(&proxy.address()).try_call(12, &metadata(topics)).is_some();
    assert!(passes(&["t"; 10]) && passes(&[&"t".repeat(900)]));
    assert!(!passes(&["t"; 11]));
    assert_violation(&proxy, 0, "client", "limits.maxArrayElements");
    assert!(!passes(&[&"t".repeat(1024)]));
    assert_violation(&proxy, 1, "client", "the limit is 1024");
}

#[test]
fn requests_past_the_in_flight_limit_wait_their_turn() {
    let broker = scripted::serve(|_| {});
    let limits = "{maxInFlight: 3, idleTimeout: 1s}";
    let mut proxy = Launch::new(&broker).set("limits", limits).start();
    let mut client = Raw::connect(&proxy.address());
    let frames = client.frame(9, &Topic::named("t").produce(0, batch(0, 1, 1))).repeat(50);
    client.write(&frames);
    assert_eq!(client.read(), None);
    assert_violation(&proxy, 0, "broker", "limits.idleTimeout");
    assert_eq!(proxy.stop().of("Write").with("outcome", "unknown").sum("records"), 3);
}

#[test]
fn an_idle_connection_is_closed_and_a_busy_one_is_not() {
    let mut proxy = Launch::new(&scripted::agreeable()).set("limits.idleTimeout", "3s").start();
    let [mut busy, _idle] = [(); 2].map(|()| Raw::connect(&proxy.address()));
    wait_until("the idle one to be closed", || {
        assert!(is_served(&mut busy));
        !proxy.trail().of("ClientClose").is_empty()
    });
    assert!(is_served(&mut busy));
    let trail = proxy.stop();
    assert_fields!(trail.of("ClientClose")[0], {"initiator": "proxy", "reason": "idle for 3s (limits.idleTimeout)"});
    assert_eq!(trail.of("ProtocolViolation").len(), 0);
}

#[test]
fn a_stalled_frame_gives_up_its_share_of_the_budget() {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::Fetch => call.answer(&scripted::deliver("t", batch(0, 1, 30 << 20))),
        _ => call.agree(),
    });
    let limits = "{memoryBudget: 64MiB, frameTimeout: 3s}";
    let proxy = Launch::new(&broker).set("limits", limits).start();
    let [mut sender, mut reader, mut other] = [(); 3].map(|()| Raw::connect(&proxy.address()));
    let huge = other.frame(9, &Topic::named("t").produce(0, batch(0, 1, 30 << 20)));
    sender.write(&huge[..huge.len() - 1]);
    reader.send(12, &FetchRequest::default());
    proxy.wait_for("Read", 1);
    other.write(&huge);
    assert!(other.read().is_some());
    (0..2).for_each(|index| assert_violation(&proxy, index, "client", "limits.frameTimeout"));
}

#[test]
#[ignore = "needs real Kafka"]
fn before_a_login_frames_are_small_and_time_is_short() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("login-limits", 1);
    kafka.allow("User:bob", WRITE, TOPIC, &topic.name);
    let proxy = Launch::new(&kafka.bootstrap(Sasl)).set("limits.loginTimeout", "5s").start();
    let mut member = Raw::connect(&proxy.address()).logged_in("bob");
    member.call(12, &metadata(&[]));
    let connect = || Raw::connect(&proxy.broker(kafka.leader(&topic)));
    let (mut member, large) =
        (connect().logged_in("bob"), topic.produce(0, batch(0, 1, 600 << 10)));

    assert_eq!(connect().try_call(9, &large), None);
    assert_violation(&proxy, 0, "client", "the limit is 524288");
    let groups = DeleteGroupsRequest::default().with_groups_names(vec![Default::default(); 99]);
    assert_eq!(connect().try_call(2, &groups), None);
    assert_violation(&proxy, 1, "client", "before a login");
    let (mut silent, mut slow) = (connect(), connect());
    slow.handshake(1, "PLAIN");
    assert_eq!((silent.read(), slow.read()), (None, None));
    (2..4).for_each(|index| assert_violation(&proxy, index, "client", "limits.loginTimeout"));
    assert_eq!(member.call(9, &large).responses[0].partition_responses[0].error_code, 0);
}

#[test]
fn running_out_of_descriptors_pauses_accepting_and_loses_no_event() {
    let launch = Launch::new(&scripted::agreeable()).prelude("ulimit -n 150");
    let mut proxy = launch.set("threads", "2").start();
    let mut early = Raw::connect(&proxy.address());
    assert!(is_served(&mut early));
    let crowd: Vec<_> = (0..200).map(|_| TcpStream::connect(proxy.address()).unwrap()).collect();
    proxy.wait_for_stderr("accepting connections is paused: the limit on open files");
    early.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    proxy.wait_for("Write", 1);
    assert_eq!(proxy.get("/readyz").0, 200);
    drop(crowd);
    proxy.wait_for("ClientClose", 200);
    assert!(is_served(&mut Raw::connect(&proxy.address())));
    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(trail.of("BrokerConnectFailure").len(), 0);
}
