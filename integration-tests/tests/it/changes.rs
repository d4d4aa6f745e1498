//! `AdminChange`, at each level, on real Kafka.

use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::create_topics_request::CreatableTopic;
use kafka_protocol::messages::delete_acls_request::DeleteAclsFilter;
use kafka_protocol::messages::delete_topics_request::DeleteTopicState;
use kafka_protocol::messages::incremental_alter_configs_request::{
    AlterConfigsResource, AlterableConfig,
};
use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, metadata, text};
use kwitness_integration_tests::*;
use rdkafka::consumer::{CommitMode, Consumer};
use serde_json::json;

pub fn set(
    resource_type: i8,
    name: &str,
    key: &str,
    value: &str,
) -> IncrementalAlterConfigsRequest {
    let config = AlterableConfig::default().with_name(text(key)).with_value(Some(text(value)));
    let resource = AlterConfigsResource::default()
        .with_resource_type(resource_type)
        .with_resource_name(text(name));
    IncrementalAlterConfigsRequest::default()
        .with_resources(vec![resource.with_configs(vec![config])])
}

#[test]
#[ignore = "needs real Kafka"]
fn each_level_adds_its_bodies() {
    let kafka = Kafka::shared();
    let levels = ["none", "metadata", "request", "response", "state"];
    let rules = json!(levels.map(|level| json!({"clientIds": level, "level": level})));
    let mut proxy =
        Launch::new(&kafka.bootstrap(Sasl)).set("audit.rules", &rules.to_string()).start();
    let connect = |level| Raw::connect(&proxy.address()).logged_in("admin").named(level);
    let topics = levels.map(|_| kafka.topic("payments", 1));
    for (level, topic) in levels.into_iter().zip(&topics) {
        // What is pipelined behind the change must come back in its order.
        let mut client = connect(level);
        let frames = [
            client.frame(1, &set(2, &topic.name, "retention.ms", "60000")),
            client.frame(12, &metadata(&[])),
        ];
        client.write(&frames.concat());
        assert_eq!(
            client.try_receive::<IncrementalAlterConfigsRequest>(1).unwrap().1.responses[0]
                .error_code,
            0
        );
        assert!(client.try_receive::<MetadataRequest>(12).is_some());
    }
    let by_id = DeleteTopicState::default().with_name(None).with_topic_id(topics[4].id);
    connect("state")
        .call(6, &DeleteTopicsRequest::default().with_topics(vec![by_id]).with_timeout_ms(30_000));

    let changes = proxy.stop().of("AdminChange");
    assert_eq!(changes.texts("clientId"), ["metadata", "request", "response", "state", "state"]);
    let bodies = changes.iter().map(|event| {
        ["request", "response", "before", "after"]
            .iter()
            .filter(|body| event.get(body).is_some())
            .count()
    });
    assert_eq!(bodies.collect::<Vec<_>>(), [0, 1, 2, 4, 3]);
    assert_fields!(changes[3], {
        "principal": "User:admin", "action": "alterConfig", "resourceType": "Topic", "resourceName": topics[4].name, "outcome": "success",
        "before": {"retention.ms": "604800000"}, "after": {"retention.ms": "60000"},
    });
    assert_eq!(
        changes[3]["request"]["configs"],
        json!([{"name": "retention.ms", "configOperation": "SET", "value": "60000"}])
    );
    assert_fields!(changes[4], {"action": "deleteTopic", "resourceName": topics[4].name, "outcome": "success"});
    assert_eq!(changes[4]["before"]["retention.ms"], "60000");
}

#[test]
#[ignore = "needs real Kafka"]
fn one_event_for_each_resource_with_its_own_outcome_and_flags() {
    let kafka = Kafka::shared();
    let (taken, new, nobody) = (kafka.topic("taken", 1), unique("new"), unique("User:nobody"));
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let mut client = Raw::connect(&proxy.address());
    let topic = |name: &str| {
        CreatableTopic::default()
            .with_name(text(name).into())
            .with_num_partitions(1)
            .with_replication_factor(1)
    };
    let create = CreateTopicsRequest::default()
        .with_topics(vec![topic(&taken.name), topic(&new)])
        .with_timeout_ms(30_000);
    client.call(7, &create.with_validate_only(true));
    let acl = |resource_type, name: &str, permission| {
        let acl = AclCreation::default()
            .with_resource_type(resource_type)
            .with_resource_name(text(name))
            .with_resource_pattern_type(3);
        acl.with_principal(text(&nobody))
            .with_host(text("*"))
            .with_operation(2)
            .with_permission_type(permission)
    };
    for creations in
        [vec![acl(2, &new, 3), acl(2, "*", 3)], vec![acl(4, "kafka-cluster", 3), acl(3, "*", 2)]]
    {
        client.call(3, &CreateAclsRequest::default().with_creations(creations));
    }
    let filter = DeleteAclsFilter::default()
        .with_resource_type_filter(1)
        .with_resource_name_filter(None)
        .with_pattern_type_filter(1);
    let filter = filter
        .with_principal_filter(Some(text(&nobody)))
        .with_host_filter(None)
        .with_operation(1)
        .with_permission_type(1);
    client.call(3, &DeleteAclsRequest::default().with_filters(vec![filter]));

    let trail = proxy.stop();
    let created = trail.with("action", "createTopic");
    assert_fields!(created[0], {"resourceName": taken.name, "outcome": "failure", "error": "TOPIC_ALREADY_EXISTS", "validateOnly": true});
    assert_fields!(created[1], {"resourceName": new, "outcome": "success", "error": null, "validateOnly": true});
    assert_eq!(
        trail
            .with("action", "createAcl")
            .iter()
            .map(|event| event["adminLike"] == true)
            .collect::<Vec<_>>(),
        [false, true, true, false]
    );
    assert_fields!(trail.with("action", "createAcl")[0]["request"], {"principal": nobody, "operation": "ALL", "permissionType": "ALLOW"});
    assert_eq!(
        (
            trail.with("action", "deleteAcl").len(),
            trail.with("action", "deleteAcl").distinct("resourceType")
        ),
        (4, vec!["Cluster", "Group", "Topic"])
    );
    assert_fields!(trail.of("OperationAllowed").with("adminLike", true).only(), {"op": "ALTER", "resourceType": "Cluster", "api": "CreateAcls"});
}

#[test]
#[ignore = "needs real Kafka"]
fn secrets_show_at_no_level() {
    let kafka = Kafka::shared();
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).args(&["--audit-policy", "state"]).start();
    let mut client = Raw::connect(&proxy.address()).logged_in("admin");
    for key in
        ["ssl.keystore.password", "listener.name.sasl.plain.sasl.jaas.config", "my.plugin.pin"]
    {
        client.call(1, &set(4, "", key, "hunter2").with_validate_only(key != "my.plugin.pin"));
    }
    let token = client.call(2, &CreateDelegationTokenRequest::default().with_max_lifetime_ms(-1));
    client.call(
        2,
        &ExpireDelegationTokenRequest::default()
            .with_hmac(token.hmac)
            .with_expiry_time_period_ms(-1),
    );

    let changes = proxy.stop().of("AdminChange");
    assert!(changes.len() == 5 && !format!("{changes:?}").contains("hunter2"), "{changes:?}");
    assert_eq!(changes[2]["after"], json!({"my.plugin.pin": "[redacted]"}));
    assert_fields!(changes[3], {"action": "createToken", "resourceName": token.token_id.as_str()});
    assert_eq!(
        [&changes[3]["response"]["hmac"], &changes[4]["request"]["hmac"]],
        ["[redacted]"; 2]
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn a_members_commit_is_routine_and_an_outsiders_is_a_reset() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("commits", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let rd = Rd::to(&proxy.address()).set("group.id", &topic.name);
    rd.produce(&topic.name, 1, 5);
    rd.consume(&topic.name, 5);
    let mut start = rdkafka::TopicPartitionList::new();
    start.add_partition_offset(&topic.name, 0, rdkafka::Offset::Offset(0)).unwrap();
    rd.set("client.id", "outsider").consumer().commit(&start, CommitMode::Sync).unwrap();

    let trail = proxy.stop();
    assert_eq!(
        trail.of("OperationAllowed").with("api", "OffsetCommit").distinct("clientId"),
        ["outsider", "rdkafka"]
    );
    assert_fields!(trail.of("AdminChange").only(), {"action": "resetOffsets", "resourceName": topic.name, "clientId": "outsider", "outcome": "success"});
}

#[test]
fn a_change_without_an_answer_is_unknown() {
    let mut proxy = Launch::new(&scripted::serve(|mut call| call.close())).start();
    assert!(
        Raw::connect(&proxy.address()).try_call(1, &set(2, "t", "retention.ms", "1")).is_none()
    );
    assert_fields!(proxy.stop().of("AdminChange").only(), {"resourceName": "t", "outcome": "unknown"});
}
