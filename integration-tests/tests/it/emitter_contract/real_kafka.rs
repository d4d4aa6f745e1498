//! The clauses of the contract that only a real broker can judge.

use kafka_protocol::messages::DeleteTopicsRequest;
use kwitness_integration_tests::admin::{DESCRIBE, TOPIC, WRITE};
use kwitness_integration_tests::kafka::Listener::{Mtls, Open, Sasl};
use kwitness_integration_tests::kafka::{Kafka, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::pki::{CA, Identity};
use kwitness_integration_tests::raw::{metadata, text};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::{unique, wait_until};

use super::{Subject, check, launch};

const CREATE: i8 = 5;

fn emitter(servers: &str, topic: &str, settings: &str) -> String {
    format!("{{kafka: {{name: siem, bootstrapServers: '{servers}', topic: {topic}, {settings}}}}}")
}

fn read(topic: &str) -> Trail {
    Rd::to(&Kafka::shared().bootstrap(Open)).audit_topic(topic).0
}

fn exists(topic: &str, node_id: i32) -> bool {
    let request = metadata(&[topic]).with_allow_auto_topic_creation(false);
    Kafka::shared().direct(node_id).call(12, &request).topics[0].error_code == 0
}

#[test]
#[ignore = "needs real Kafka"]
fn a_small_max_message_bytes_loses_and_repeats_nothing() {
    let kafka = Kafka::shared();
    for partitions in [1, 3] {
        let topic = unique("small");
        let settings =
            format!("partitions: {partitions}, topicConfig: {{max.message.bytes: 32768}}");
        let mut subject =
            Subject::start(launch(&emitter(&kafka.bootstrap(Open), &topic, &settings)));
        subject.write("many", 300);
        subject.wait_until_healthy();
        assert_eq!(subject.proxy.stop(), read(&topic));
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn a_certificate_that_is_replaced_on_disk_is_taken() {
    let (kafka, topic) = (Kafka::shared(), Kafka::shared().topic("renewed", 1).name);
    kafka.allow("User:CN=renewed", WRITE, TOPIC, &topic);
    let properties = "properties: {security.protocol: ssl, ssl.ca.location: ca.pem, \
        ssl.certificate.location: client.pem, ssl.key.location: client.pem}";
    let launch =
        launch(&emitter(&kafka.bootstrap(Mtls), &topic, properties)).file("ca.pem", CA.cert_pem());
    Identity::ca("Former CA", None).client("renewed").write(&launch.path("client.pem"));
    let mut subject = Subject::start(launch);
    subject.write("t", 1);
    subject.fails_with(&["ssl://"]);
    CA.client("renewed").write(&subject.proxy.path("client.pem"));
    subject.wait_until_healthy();
    assert_eq!(subject.proxy.stop(), read(&topic));
}

#[test]
#[ignore = "needs real Kafka"]
fn a_deleted_topic_is_made_again() {
    let (kafka, topic) = (Kafka::shared(), Kafka::shared().topic("deleted", 1).name);
    let mut subject = Subject::start(launch(&emitter(&kafka.bootstrap(Open), &topic, "")));
    subject.write("before", 1);
    subject.wait_until_healthy();
    let request = DeleteTopicsRequest::default().with_topic_names(vec![text(&topic).into()]);
    kafka.direct(kafka.node_ids()[0]).call(5, &request.with_timeout_ms(60_000));
    wait_until("the deletion", || kafka.node_ids().iter().all(|&node| !exists(&topic, node)));
    subject.write("after", 3);
    subject.wait_until_healthy();
    assert_eq!(read(&topic).of("Write").texts("topicName"), ["after"; 3]);
}

#[test]
#[ignore = "needs real Kafka"]
fn check_names_what_the_emitter_lacks_and_changes_nothing() {
    let kafka = Kafka::shared();
    let as_bob = format!(
        "properties: {{security.protocol: sasl_plaintext, sasl.mechanism: PLAIN, \
         sasl.username: bob, sasl.password: {}}}",
        password("bob")
    );
    let check = |topic: &str, settings: &str| {
        check(
            &launch(&emitter(&kafka.bootstrap(Sasl), topic, &format!("{as_bob}, {settings}"))),
            &[],
        )
    };
    let fails = |topic: &str, settings: &str, cause: &str| {
        let (code, text) = check(topic, settings);
        assert!(code == 1 && text.contains(cause), "{cause}: {text}");
    };

    let (existing, missing) = (kafka.topic("checked", 1).name, unique("missing"));
    fails(&existing, "", "lacks WRITE");
    kafka.allow("User:bob", DESCRIBE, TOPIC, &existing);
    kafka.allow("User:bob", WRITE, TOPIC, &missing);
    fails(&existing, "", "lacks WRITE");
    kafka.allow("User:bob", WRITE, TOPIC, &existing);
    let (code, text) = check(&existing, "");
    assert!(code == 0 && text.contains("ok: emitter siem"), "{text}");
    assert!(read(&existing).is_empty());

    fails(&missing, "", "lacks CREATE");
    kafka.allow("User:bob", CREATE, TOPIC, &missing);
    fails(&missing, "replicationFactor: 5", "5 replicas, and the number of brokers is 3");
    fails(&missing, "topicConfig: {retention.ms: long}", "topicConfig");
    let (code, text) = check(&missing, "replicationFactor: 3");
    assert!(code == 0 && text.contains("not checked: emitter siem"), "{text}");
    assert!(!exists(&missing, kafka.node_ids()[0]));
}

#[test]
#[ignore = "needs real Kafka"]
fn check_fails_for_a_principal_that_may_create_the_topic_but_write_nowhere() {
    let (kafka, topic, name) = (Kafka::shared(), unique("missing"), unique("creator"));
    kafka.allow(&format!("User:CN={name}"), CREATE, TOPIC, &topic);
    kafka.allow(&format!("User:CN={name}"), DESCRIBE, TOPIC, &topic);
    let launch =
        launch(&emitter(&kafka.bootstrap(Mtls), &topic, "tls: {ca: ca.pem, cert: me.pem}"));
    CA.client(&name).write(&launch.path("me.pem"));
    let (code, text) = check(&launch.file("ca.pem", CA.cert_pem()), &[]);
    assert!(code == 1 && text.contains("lacks WRITE"), "{text}");
}
