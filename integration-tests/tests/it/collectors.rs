//! The `http` and `otlp` emitters, against servers that are stopped and started again.

use kwitness_integration_tests::pki::CA;
use kwitness_integration_tests::process::{Daemon, python};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

fn survives_an_outage_and_a_rejection(kind: &str) {
    let (launch, port) =
        (Launch::new(&scripted::agreeable()).sealed().file("ca.pem", CA.cert_pem()), free_ports(1));
    let (received, pem, log) = (
        launch.path("received"),
        CA.server().write(&launch.path("server.pem")),
        launch.path("server.log"),
    );
    let serve = || {
        Daemon::start(
            python(&format!("{kind}_collector.py")).arg(port.to_string()).arg(&received).arg(&pem),
            &log,
        )
    };
    let emitter = format!(
        "{{{kind}: {{url: 'https://localhost:{port}', tls: {{ca: ca.pem}}, gzip: true, headersFile: headers}}}}"
    );
    let launch =
        launch.file("headers", "Authorization: Bearer stale\n").variable("KWITNESS_LOG", "trace");
    let (server, mut proxy) =
        (serve(), launch.set("audit.emitters", &format!("[log, {emitter}]")).start());
    let write = |address: &str, topic: &str| {
        drop(Raw::connect(address).call(9, &Topic::named(topic).produce(0, batch(0, 1, 1))))
    };
    let wait_for_write = |topic: &str| {
        wait_until(topic, || !Trail::read(&received).offsets("Write", topic).is_empty())
    };

    wait_until("the refusal", || {
        ["401", "Unauthenticated"].iter().any(|text| proxy.get("/readyz").1.contains(text))
    });
    std::fs::write(proxy.path("headers"), "Authorization: Bearer hunter2\n").unwrap();
    write(&proxy.address(), "before");
    wait_for_write("before");
    drop(server);
    write(&proxy.address(), "during");
    wait_until("the outage", || {
        proxy.metric(&format!("kwitness_emitter_up{{emitter=\"{kind}\"}}")) == 0.0
    });
    proxy.stop();
    proxy.restart();
    write(&proxy.address(), "poison");
    let _server = serve();
    wait_for_write("during");
    wait_until("both reports", || Trail::read(&received).of("EventsDropped").sum("dropped") >= 2);
    let all = proxy.stop();

    let mut wanted = all.0.clone();
    wanted.retain(|event| !event.to_string().contains("poison"));
    let mut delivered = Vec::new();
    for event in Trail::read(&received).0 {
        delivered.extend((!delivered.contains(&event)).then_some(event));
    }
    assert_eq!(Trail(delivered).names(), Trail(wanted).names());
    assert_eq!(all.of("EventsDropped").distinct("reason"), ["rejected"]);
    proxy.assert_verifies(&["--whole", "received"]);
    assert!(!proxy.stderr().contains("hunter2"));
}

#[test]
#[ignore = "needs Python"]
fn http() {
    survives_an_outage_and_a_rejection("http");
}

#[test]
#[ignore = "needs Python and grpcio"]
fn otlp() {
    survives_an_outage_and_a_rejection("otlp");
}
