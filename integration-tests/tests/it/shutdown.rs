//! SIGTERM.

use std::net::TcpStream;
use std::sync::mpsc;

use kafka_protocol::messages::ProduceRequest;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata};
use kwitness_integration_tests::*;
use parking_lot::Mutex;
use rustix::process::Signal;

#[test]
fn stops_accepting_answers_what_is_in_flight_and_closes_every_session() {
    let ((arrived, arrival), (release, released)) = (mpsc::channel(), mpsc::channel());
    let released = Mutex::new(released);
    let broker = scripted::serve(move |mut call| {
        if call.header.request_api_key == 0 {
            arrived.send(()).unwrap();
            let () = released.lock().recv().unwrap();
        }
        call.agree();
    });
    let mut proxy = Launch::new(&broker).set("shutdownTimeout", "4m").start();
    let (mut idle, mut busy) = (Raw::connect(&proxy.address()), Raw::connect(&proxy.address()));
    idle.call(12, &metadata(&[]));
    busy.send(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    arrival.recv().unwrap();

    proxy.signal(Signal::TERM);
    assert_eq!(idle.read(), None);
    assert!(TcpStream::connect(proxy.address()).is_err());
    assert_eq!(proxy.get("/readyz").0, 503);
    release.send(()).unwrap();
    assert!(busy.try_receive::<ProduceRequest>(9).is_some());
    assert!(proxy.wait().success());

    let trail = proxy.trail();
    trail.assert_well_formed();
    assert_fields!(trail.of("Write").only(), {"outcome": "acknowledged"});
    assert_fields!(trail.of("ProxyCleanShutdown").only(), {"outcome": "drained"});
    assert_eq!(trail.of("ClientClose").distinct("initiator"), ["proxy"]);
}

#[test]
fn a_silent_broker_and_a_dead_sink_cannot_hold_the_exit() {
    let (arrived, arrival) = mpsc::channel();
    let mut proxy = Launch::new(&scripted::serve(move |_| arrived.send(()).unwrap()))
        .set("shutdownTimeout", "3s")
        .set(
            "audit.emitters",
            &format!("[log, {{kafka: {{bootstrapServers: '127.0.0.1:{}'}}}}]", free_ports(1)),
        )
        .start();
    let mut client = Raw::connect(&proxy.address());
    client.send(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    arrival.recv().unwrap();
    proxy.signal(Signal::TERM);
    assert_eq!(proxy.wait().code(), Some(1));

    let trail = proxy.trail();
    trail.assert_well_formed();
    assert_fields!(trail.of("Write").only(), {"outcome": "unknown"});
    assert_fields!(trail.of("ProxyCleanShutdown").only(), {"outcome": "timedOut"});
    assert_fields!(trail.of("EventsDropped").only(), {"emitter": "kafka", "firstSeq": 1, "lastSeq": trail.len(), "reason": "shutdown"});
    assert!(
        proxy
            .stderr()
            .contains(&format!("emitter kafka has not delivered the last {} events", trail.len()))
    );
}

#[test]
fn serves_new_connections_during_the_drain_delay_and_ends_it_at_a_second_signal() {
    let mut proxy = Launch::new(&scripted::agreeable()).set("drainDelay", "1h").start();
    proxy.signal(Signal::TERM);
    wait_until("/readyz", || proxy.get("/readyz") == (503, "not ready: shutting down\n".into()));
    Raw::connect(&proxy.address()).call(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    let trail = proxy.stop();
    assert_fields!(trail.of("Write").only(), {"outcome": "acknowledged"});
    assert_fields!(trail.of("ProxyCleanShutdown").only(), {"outcome": "drained"});
}

#[test]
fn the_drain_delay_ends_by_itself() {
    let mut proxy = Launch::new(&scripted::agreeable()).set("drainDelay", "500ms").start();
    let signalled = std::time::Instant::now();
    proxy.stop();
    assert!(signalled.elapsed().as_millis() >= 500);
}
