//! Logins and denials on real Kafka.

use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::{DESCRIBE, TOPIC, WRITE};
use kwitness_integration_tests::kafka::{Kafka, Listener::*, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, batch, metadata};
use kwitness_integration_tests::*;

#[test]
#[ignore = "needs real Kafka"]
fn the_log_the_topic_and_the_counters_agree_on_logins_and_denials() {
    let kafka = Kafka::shared();
    let (topic, audit_topic) = (kafka.topic("acl", 1), unique("audit"));
    kafka.allow("User:alice", WRITE, TOPIC, &topic.name);
    kafka.allow("User:mallory", DESCRIBE, TOPIC, &topic.name);
    let secured = format!(
        "{{security.protocol: SASL_PLAINTEXT, sasl.mechanism: SCRAM-SHA-512, sasl.username: admin, sasl.password: {}}}",
        password("admin")
    );
    let emitter = format!(
        "{{bootstrapServers: '{}', topic: {audit_topic}, partitions: 3, properties: {secured}}}",
        kafka.bootstrap(Sasl)
    );
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl))
        .set("instanceName", "edge-1")
        .set("audit.emitters", &format!("[log, metrics, {{kafka: {emitter}}}]"))
        .start();
    let counter = |event: &str| {
        format!("kwitness_audit_events_total{{event=\"{event}\",virtual_cluster=\"test\"}}")
    };
    assert_eq!(proxy.metric(&counter("OperationDenied")), 0.0);

    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        Rd::to(&proxy.address()).sasl(mechanism, "alice", &password("alice")).produce(
            &topic.name,
            1,
            10,
        );
        let wrong = Rd::to(&proxy.address()).sasl(mechanism, "bob", "guess");
        let _producer = wrong.producer();
        wait_until("the refusal", || {
            wrong.notes.errors.lock().iter().any(|error| error.contains("Authentication failed"))
        });
    }
    let mut mallory = Raw::connect(&proxy.broker(kafka.leader(&topic))).logged_in("mallory");
    for _ in 0..3 {
        assert_eq!(
            mallory.call(9, &topic.produce(0, batch(0, 1, 1))).responses[0].partition_responses[0]
                .error_code,
            29
        );
    }
    assert_eq!(
        mallory.call(13, &topic.fetch(0, 0, 1000)).responses[0].partitions[0].error_code,
        29
    );
    assert_eq!(
        mallory.call(12, &topic.fetch(0, 0, 1000).with_replica_id(7.into())).responses[0]
            .partitions[0]
            .error_code,
        29
    );
    assert_eq!(
        mallory.call(12, &metadata(&["hidden"]).with_allow_auto_topic_creation(true)).topics[0]
            .error_code,
        29
    );
    mallory.call(12, &MetadataRequest::default().with_topics(None));
    drop(mallory);

    wait_until("every session to end", || {
        proxy.metric("kwitness_open_connections{virtual_cluster=\"test\"}") == 0.0
    });
    wait_until("the counters to agree with the log", || {
        let trail = proxy.trail().with("virtualCluster", "test");
        trail.of("ClientClose").len() == trail.of("ClientAccept").len()
            && trail
                .distinct("event")
                .iter()
                .all(|event| proxy.metric(&counter(event)) == trail.of(event).occurrences() as f64)
    });
    let trail = proxy.stop();
    let (on_topic, keys) = Rd::to(&kafka.bootstrap(Open)).audit_topic(&audit_topic);
    assert_eq!(on_topic, trail);
    assert_eq!(
        keys,
        trail
            .texts("sessionId")
            .iter()
            .map(|id| if id.is_empty() { "edge-1" } else { id })
            .collect::<Vec<_>>()
    );

    let failures = trail.of("ClientSaslAuthFailure").with("attemptedAuthorizedId", "bob");
    assert_eq!(
        (failures.distinct("mechanism").len(), failures.distinct("principal")),
        (3, vec![""])
    );
    assert_eq!(trail.of("ClientSaslAuthSuccess").distinct("authorizedId"), ["alice", "mallory"]);
    assert_eq!(trail.of("Write").distinct("principal"), ["User:alice"]);
    let denied = trail.of("OperationDenied").with("principal", "User:mallory");
    assert_eq!(denied.texts("op"), ["WRITE", "READ", "CLUSTER_ACTION", "DESCRIBE", "WRITE"]);
    assert_fields!(denied[0], {"resourceType": "Topic", "resourceName": topic.name, "decidedBy": "broker", "count": null});
    assert_fields!(denied[1], {"resourceName": topic.name});
    assert_fields!(denied[3], {"resourceName": "hidden", "possibleOps": ["DESCRIBE", "CREATE"]});
    assert_fields!(denied[4], {"count": 2});
    assert_eq!(trail.of("OperationAllowed").with("principal", "User:mallory").len(), 0);
}
