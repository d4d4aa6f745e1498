//! The PROXY protocol.

use std::io::Write;

use kwitness_integration_tests::haproxy::HaProxy;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, metadata, socket};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::*;

const V1: &[u8] = b"PROXY TCP4 203.0.113.9 198.51.100.1 4711 9192\r\n";

#[test]
fn a_trusted_header_gives_the_real_client_however_it_is_cut() {
    let broker = scripted::serve(|mut call| call.answer(&scripted::listing(&[(0, "b", 1)])));
    let mut proxy =
        Launch::new(&broker).tls("").gateway("proxyProtocol.trusted", "127.0.0.0/8").start();
    let v2 = [
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\x01\x3b".as_slice(),
        &[203, 0, 113, 9, 198, 51, 100, 1, 0x12, 0x67, 0x23, 0xe8],
        &[4, 1, 0x2c],
        &[0; 300],
    ]
    .concat();
    for (header, step) in [(V1, 1), (V1, 999), (&v2, 1), (&v2, 999)] {
        let mut stream = socket(&proxy.address());
        header.chunks(step).for_each(|part| stream.write_all(part).unwrap());
        let via = stream.local_addr().unwrap().to_string();
        assert_eq!(
            &*pki::handshake(stream, "localhost", None).unwrap().call(12, &metadata(&[])).brokers
                [0]
            .host,
            "198.51.100.1"
        );
        let accept = wait_for("the event", || proxy.trail().with("viaAddress", &*via).0.pop());
        assert_fields!(accept, {"event": "ClientAccept", "peerAddress": "203.0.113.9:4711"});
    }
    assert!(pki::connect(&proxy.address(), "localhost", None).is_none());
    assert!(
        proxy.stop().of("ProtocolViolation").only()["detail"]
            .as_str()
            .unwrap()
            .contains("no valid PROXY protocol header")
    );
}

#[test]
fn a_header_from_anyone_else_is_refused() {
    let mut proxy =
        Launch::new(&scripted::agreeable()).gateway("proxyProtocol.trusted", "10.0.0.0/8").start();
    Raw::connect(&proxy.address()).call(12, &metadata(&[]));
    let mut spoofer = Raw::connect(&proxy.address());
    spoofer.write(V1);
    assert!(spoofer.try_call(12, &metadata(&[])).is_none());
    let trail = proxy.stop();
    assert!(
        trail.of("ProtocolViolation").only()["detail"].as_str().unwrap().contains("not trusted")
    );
    assert!(!format!("{trail:?}").contains("203.0.113.9"));
}

#[test]
#[ignore = "needs real Kafka and HAProxy"]
fn clients_carry_on_behind_haproxy_when_one_of_two_proxies_stops() {
    let kafka = Kafka::shared();
    let (topic, front) = (kafka.topic("balanced", 3), free_ports(4));
    let mut proxies = [(); 2].map(|()| {
        let launch = Launch::new(&kafka.bootstrap(Open))
            .tls("")
            .gateway("proxyProtocol.trusted", "127.0.0.1");
        launch
            .gateway("nodeIds", "[1001, 1002, 5000]")
            .gateway("advertisedPort", &front.to_string())
            .start()
    });
    let section = |offset: u16| {
        let [a, b] = proxies.each_ref().map(|proxy| proxy.port + offset);
        let bind = front + offset;
        format!(
            "listen p{offset}\nbind 127.0.0.1:{bind}\nbalance first\noption redispatch 1\nserver a 127.0.0.1:{a} send-proxy check inter 100 fall 1\nserver b 127.0.0.1:{b} send-proxy-v2\n"
        )
    };
    let _haproxy = HaProxy::start("", &(0..4).map(section).collect::<String>());

    let rd = Rd::to(&format!("127.0.0.1:{front}")).tls(None).set("enable.idempotence", "true");
    let (written, read) = std::thread::scope(|scope| {
        let reader = scope.spawn(|| rd.consume(&topic.name, 1200));
        let producer = rd.producer();
        let mut written = rd.send(&producer, &topic.name, 3, 600);
        proxies[0].wait_for("Read", 1);
        proxies[0].signal(rustix::process::Signal::TERM);
        written.extend(rd.send(&producer, &topic.name, 3, 300));
        assert!(proxies[0].wait().success());
        written.extend(rd.send(&producer, &topic.name, 3, 300));
        written.sort();
        (written, reader.join().unwrap())
    });
    assert!(read == written);
    assert!(rd.notes.ports.lock().iter().all(|port| (front..front + 4).contains(port)));

    let trails = [proxies[0].trail(), proxies[1].stop()];
    for trail in &trails {
        let sessions = trail
            .of("Write")
            .distinct("sessionId")
            .into_iter()
            .map(String::from)
            .collect::<Vec<_>>();
        assert!(!sessions.is_empty());
        for accept in sessions
            .into_iter()
            .map(|id| trail.of("ClientAccept").with("sessionId", id).only().clone())
        {
            assert!(
                accept["viaAddress"].is_string() && accept["viaAddress"] != accept["peerAddress"]
            );
        }
    }
    let both = Trail(trails.map(|trail| trail.0).concat());
    for event in ["Write", "Read"] {
        assert_eq!(both.offsets(event, &topic.name), offsets_of(&written));
    }
}
