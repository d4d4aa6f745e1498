//! Configuration files and variables as people write them.

use kwitness_integration_tests::kafka::{Kafka, Listener::Sasl, password};
use kwitness_integration_tests::process::finish;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::*;

use crate::trail_sources::query;

#[test]
#[ignore = "needs real Kafka"]
fn variables_and_a_password_file_configure_the_kafka_emitter() {
    let kafka = Kafka::shared();
    let (bootstrap, topic) = (kafka.bootstrap(Sasl), kafka.topic("audit", 1).name);
    let mut launch = Launch::new(&scripted::agreeable()).file("password", password("admin") + "\n");
    for (name, value) in [
        ("0", "log"),
        ("1_KAFKA_BOOTSTRAP_SERVERS", &bootstrap),
        ("1_KAFKA_TOPIC", &topic),
        ("1_KAFKA_PROPERTIES_SECURITY_PROTOCOL", "SASL_PLAINTEXT"),
        ("1_KAFKA_PROPERTIES_SASL_MECHANISM", "PLAIN"),
        ("1_KAFKA_PROPERTIES_SASL_USERNAME", "admin"),
        ("1_KAFKA_PROPERTIES_SASL_PASSWORD", "${file:password}"),
    ] {
        launch = launch.variable(&format!("KWITNESS_AUDIT_EMITTERS_{name}"), value);
    }
    let mut proxy = launch.variable("KWITNESS_LOG", "trace").start();
    proxy.stop();
    let stdout = std::fs::read_to_string(proxy.path("stdout")).unwrap();
    let source = format!("kafka://{}/{topic}", kafka.bootstrap(kafka::Listener::Open));
    assert_eq!(query(&proxy, &[&source]).1, stdout);
    assert!(!(stdout + &proxy.stderr()).contains(&password("admin")));
}

#[test]
fn a_misspelt_variable_is_named_on_stderr() {
    for (variable, is_accepted) in [
        ("KWITNESS_VIRTUAL_CLUSTERS_0_GATEWAYS_0_ADVERTISE_PORT", true),
        ("KWITNESS_AUDIT_EMITTERS_0_LOG_ROTATE_MAXSIZE", false),
    ] {
        let launch = Launch::new("127.0.0.1:1").variable(variable, "9192");
        let finished = finish(launch.command("check").arg("--offline"), "");
        assert!(
            finished.succeeded == is_accepted && finished.stderr.contains(variable),
            "{}",
            finished.stderr
        );
    }
}

#[test]
fn an_emitter_that_refuses_a_secret_does_not_repeat_it() {
    for emitter in [
        "{http: {url: 'ftp://siem:${file:secret}@127.0.0.1:1'}}",
        "{http: {url: 'http://127.0.0.1:1', timeout: '${file:secret}'}}",
        "{kafka: {bootstrapServers: '127.0.0.1:1', properties: {security.protocol: '${file:secret}'}}}",
    ] {
        let launch =
            Launch::new("127.0.0.1:1").file("secret", "hunter2\n").set("audit.emitters.0", emitter);
        let finished = finish(launch.command("check").arg("--offline"), "");
        let output = finished.stdout + &finished.stderr;
        assert!(
            !finished.succeeded
                && output.contains("audit.emitters[0]")
                && !output.contains("hunter2"),
            "{output}"
        );
    }
}
