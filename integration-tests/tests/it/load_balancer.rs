//! Behind a load balancer: the PROXY protocol, rolling restarts and health checks.

use std::io::Write;

use kwitness_integration_tests::haproxy::HaProxy;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata, socket};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::*;
use rdkafka::mocking::MockCluster;
use rustix::process::Signal;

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
            "localhost"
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
fn without_tls_the_address_that_the_client_dialled_is_advertised() {
    let broker =
        scripted::serve(|mut call| call.answer(&scripted::listing(&[(0, "127.0.0.1", 1)])));
    let proxy = Launch::new(&broker).gateway("proxyProtocol.trusted", "127.0.0.1").start();
    let mut client = Raw::connect(&proxy.address());
    client.write(V1);
    assert_eq!(&*client.call(12, &metadata(&[])).brokers[0].host, "198.51.100.1");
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
        proxies[0].signal(Signal::TERM);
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

fn replica(target: &str, front: u16) -> Launch {
    Launch::new(target)
        .gateway("proxyProtocol.trusted", "127.0.0.1")
        .gateway("advertisedHost", "127.0.0.1")
        .gateway("advertisedPort", &front.to_string())
}

#[test]
#[ignore = "needs HAProxy"]
fn a_rolling_restart_behind_the_example_haproxy_fails_no_connection() {
    let (broker, front) = (scripted::agreeable(), free_ports(33));
    let mut proxies = [(); 2].map(|()| replica(&broker, front).set("drainDelay", "1h").start());
    // Without retries, HAProxy cannot hide a connection that a replica refuses.
    let config = HaProxy::example(front, [&proxies[0], &proxies[1]]);
    assert!(config.contains("retries 3"));
    let haproxy = HaProxy::run(&config.replace("retries 3", "retries 0"));
    let mut served = 0;
    let mut connect_until = |what: &str, is_done: &mut dyn FnMut() -> bool| {
        wait_until(what, || {
            // Two, so that the round robin reaches each replica that is in use.
            for _ in 0..2 {
                Raw::connect(&format!("127.0.0.1:{front}")).call(12, &metadata(&[]));
                served += 1;
            }
            is_done()
        })
    };
    for (proxy, name) in proxies.iter_mut().zip(["edge-1", "edge-2"]) {
        proxy.signal(Signal::TERM);
        connect_until("HAProxy to take it out", &mut || !haproxy.is_up(name));
        // The second signal stands for the end of the delay, however slow the machine is.
        proxy.stop();
        connect_until("the other replica alone", &mut || true);
        proxy.restart();
        connect_until("HAProxy to take it back", &mut || haproxy.is_up(name));
    }
    let accepted = || proxies.iter().map(|proxy| proxy.trail().of("ClientAccept").len());
    wait_until("an event for each connection", || accepted().sum::<usize>() == served);
}

#[test]
#[ignore = "needs HAProxy"]
fn an_emitter_behind_its_own_load_balancer_recovers_from_a_full_queue() {
    let (cluster, front) = (MockCluster::new(1).unwrap(), free_ports(33));
    cluster.create_topic("kwitness-audit", 1, 1).unwrap();
    // The cluster is out of reach until something forwards this address to it.
    let target = format!("127.0.0.1:{}", free_ports(1));
    let mut proxy = replica(&target, front)
        .set("audit.queueSize", "4KiB")
        .set("audit.emitters", &format!("[log, kafka: {{bootstrapServers: '127.0.0.1:{front}'}}]"))
        .start();
    // Both of the example's servers are this one replica, so there is no other way in.
    let _haproxy = HaProxy::run(&HaProxy::example(front, [&proxy, &proxy]));
    // Each connection that finds no broker adds events.
    wait_until("a full queue", || {
        drop(socket(&format!("127.0.0.1:{front}")));
        proxy.metric("kwitness_traffic_held") == 1.0
    });
    let (status, body) = proxy.get("/readyz");
    assert!(status == 200 && body.starts_with("ready for emitters only"), "{status} {body}");
    assert!(body.contains("emitter kafka has filled the queue"), "{body}");

    let forward = format!("listen kafka\nbind {target}\nserver a {}", cluster.bootstrap_servers());
    let _forwarder = HaProxy::start("", &forward);
    cluster.create_topic("t", 1, 1).unwrap();
    wait_until("recovery", || proxy.get("/readyz") == (200, "ready\n".into()));
    Raw::connect(&format!("127.0.0.1:{front}"))
        .call(7, &Topic::named("t").produce(0, batch(0, 1, 1)));
    let trail = proxy.stop();
    assert_eq!(trail.of("Write").len(), 1);
    assert_eq!(Rd::to(&cluster.bootstrap_servers()).audit_topic("kwitness-audit").0, trail);
}
