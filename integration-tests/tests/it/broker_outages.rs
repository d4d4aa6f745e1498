//! Sick and unreachable brokers: clients get past them, and the operator hears of them.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use kafka_protocol::messages::ApiKey;
use kwitness_integration_tests::kafka::{Kafka, Listener::*, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::pki::CA;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, metadata};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;

const REACHABLE: &str = "kwitness_cluster_reachable{virtual_cluster=\"test\"}";
const FAILURES: &str = "kwitness_broker_connect_failures_total{virtual_cluster=\"test\"}";
const TARGET_TLS: &str = "virtualClusters.0.target.tls";

/// Accepts connections, and then closes them or keeps them without a word.
fn sick_server(is_silent: bool) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || listener.incoming().filter(|_| is_silent).collect::<Vec<_>>());
    address
}

/// A broker that closes every connection at its first request while the flag is set.
fn switchable(listed: Vec<(i32, &'static str, u16)>) -> (String, Arc<AtomicBool>) {
    let is_down = Arc::new(AtomicBool::new(false));
    let flag = is_down.clone();
    let broker = scripted::serve(move |mut call| match call.key() {
        _ if flag.load(SeqCst) => call.close(),
        ApiKey::Metadata => call.answer(&scripted::listing(&listed)),
        _ => call.agree(),
    });
    (broker, is_down)
}

fn is_served(proxy: &Proxy) -> bool {
    Raw::connect(&proxy.address()).try_call(12, &metadata(&[])).is_some()
}

/// Returns whether it passed, and all that it printed.
fn check(launch: Launch) -> (bool, String) {
    let output = launch.command("check").output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn sick_bootstrap_servers_are_passed_over_with_a_warning() {
    // No DNS label is this long, so the resolver refuses it without asking a name server.
    let nameless = format!("{}.invalid:9092", "x".repeat(64));
    let (silent, closing) = (sick_server(true), sick_server(false));
    let servers = format!("{silent},{closing},{nameless},{}", scripted::agreeable());
    let proxy = Launch::new(&servers).start();
    assert!((0..5).all(|_| is_served(&proxy)));
    for warning in [
        format!("{silent} cannot be used: it takes connections, but does not answer within 5s"),
        format!("{closing} cannot be used: it takes connections, but closes them"),
        format!("{nameless} cannot be used: the name cannot be resolved"),
    ] {
        proxy.wait_for_stderr(&warning);
    }
    assert!(proxy.metric(FAILURES) >= 3.0);
    assert_eq!(proxy.metric(REACHABLE), 1.0);
    assert!(check(Launch::new(&servers)).0);
}

#[test]
fn a_bootstrap_server_that_falls_sick_gives_way_to_a_listed_broker() {
    let spare = scripted::serve_on("127.0.0.1", |mut call| call.agree());
    let (bootstrap, is_down) = switchable(vec![(2, "127.0.0.1", spare)]);
    let proxy = Launch::new(&bootstrap).start();
    assert!(is_served(&proxy));
    is_down.store(true, SeqCst);
    wait_until("a client to reach the other broker", || is_served(&proxy));
    assert_eq!(proxy.metric(REACHABLE), 1.0);
}

#[test]
fn an_outage_is_reported_once_and_the_gauge_recovers_without_a_client() {
    let (broker, is_down) = switchable(Vec::new());
    let dead = format!("127.0.0.1:{}", free_ports(1));
    for servers in [broker.clone(), format!("{dead},{broker}")] {
        let proxy = Launch::new(&servers).start();
        assert_eq!((proxy.metric(REACHABLE), proxy.metric(FAILURES)), (1.0, 0.0));
        is_down.store(true, SeqCst);
        assert!((0..3).all(|_| !is_served(&proxy)));
        wait_until("the outage to show", || proxy.metric(REACHABLE) == 0.0);
        assert!(proxy.metric(FAILURES) >= 1.0);
        is_down.store(false, SeqCst);
        wait_until("the recovery to show", || proxy.metric(REACHABLE) == 1.0);
        // A very slow run may see the next minute's warning.
        let warnings = proxy.stderr().matches("test: no broker can be reached").count();
        assert!((1..=2).contains(&warnings), "{}", proxy.stderr());
        assert!(is_served(&proxy));
    }
}

#[test]
fn a_client_that_the_broker_hangs_up_on_cannot_mark_the_cluster_as_down() {
    let probes = Arc::new(AtomicUsize::new(0));
    let counted = probes.clone();
    let broker = scripted::serve(move |mut call| match call.header.client_id.as_deref() {
        Some("rude") => call.close(),
        id => {
            counted.fetch_add(usize::from(id == Some("kwitness")), SeqCst);
            call.agree()
        }
    });
    let proxy = Launch::new(&broker).start();
    wait_until("two checks of the proxy's own", || {
        assert!(
            Raw::connect(&proxy.address()).named("rude").try_call(12, &metadata(&[])).is_none()
        );
        assert_eq!((proxy.metric(REACHABLE), proxy.metric(FAILURES)), (1.0, 0.0));
        probes.load(SeqCst) >= 2
    });
    assert!(is_served(&proxy));
}

#[test]
fn check_fails_for_a_server_that_only_accepts_connections() {
    let (has_passed, report) = check(Launch::new(&sick_server(false)));
    assert!(!has_passed && report.contains("closes them without an answer"), "{report}");
}

#[test]
#[ignore = "needs real Kafka"]
fn check_tells_a_tls_mismatch_from_a_listener_that_wants_a_login() {
    let kafka = Kafka::shared();
    let launch = |listener| Launch::new(&kafka.address(1001, listener));
    let with_tls =
        |listener| launch(listener).file("ca.pem", CA.cert_pem()).set(TARGET_TLS, "{ca: ca.pem}");
    for (launch, cause) in [
        (launch(Mtls), "the listener expects TLS, but target.tls is not set"),
        (with_tls(Open), "the listener does not speak TLS, but target.tls is set"),
        (with_tls(Sasl), "the listener does not speak TLS, but target.tls is set"),
        (with_tls(Mtls), "the broker refused the TLS handshake"),
    ] {
        let (has_passed, report) = check(launch);
        assert!(!has_passed && report.contains(cause), "{cause}: {report}");
    }
    let (has_passed, report) = check(launch(Sasl));
    assert!(has_passed && report.contains("login"), "{report}");
}

#[test]
#[ignore = "needs real Kafka"]
fn a_client_logs_in_and_writes_past_a_sick_first_bootstrap_server() {
    let kafka = Kafka::shared();
    for is_silent in [false, true] {
        let (topic, sick) = (kafka.topic("sick", 3).name, sick_server(is_silent));
        let mut proxy = Launch::new(&format!("{sick},{}", kafka.bootstrap(Sasl))).start();
        let client = Rd::to(&proxy.address()).sasl("PLAIN", "admin", &password("admin"));
        let written = client.produce(&topic, 3, 30);
        let trail = proxy.stop();
        assert_eq!(trail.offsets("Write", &topic), offsets_of(&written));
        assert_eq!(trail.of("BrokerConnect").with("brokerAddress", sick).len(), 0);
    }
}
