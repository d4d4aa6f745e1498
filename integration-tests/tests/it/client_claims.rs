//! What a client says is not believed until the broker confirms it.

use kafka_protocol::messages::alter_partition_reassignments_request::{
    ReassignablePartition, ReassignableTopic,
};
use kafka_protocol::messages::delete_topics_request::DeleteTopicState;
use kafka_protocol::messages::elect_leaders_request::TopicPartitions;
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;
use kafka_protocol::messages::leave_group_request::MemberIdentity;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::offset_commit_request::{
    OffsetCommitRequestPartition, OffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::CLUSTER;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch, fetched_offsets, metadata, text};
use kwitness_integration_tests::*;
use rustix::process::Signal;
use serde_json::json;

const POLICY: &str = "{denyRules: [{resourceNames: 'secret-*'}], allowRules: [{name: rest}]}";

fn behind_policy(kafka: &Kafka) -> Proxy {
    Launch::new(&kafka.bootstrap(Open)).set("virtualClusters.0.authorization", POLICY).start()
}

/// Sends the topic's real id with a false name, in every request whose answer can echo the two.
fn misname(client: &mut Raw, topic: &Topic) {
    let name = Some(text("harmless").into());
    let entry = MetadataRequestTopic::default().with_topic_id(topic.id).with_name(name.clone());
    for version in [10, 11] {
        client.call(version, &metadata(&[]).with_topics(Some(vec![entry.clone()])));
    }
    let entry = DeleteTopicState::default().with_topic_id(topic.id).with_name(name);
    client
        .call(6, &DeleteTopicsRequest::default().with_topics(vec![entry]).with_timeout_ms(30_000));
}

#[test]
#[ignore = "needs real Kafka 4"]
fn a_client_cannot_give_a_topic_another_name() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("secret", 1);
    let leader = kafka.leader(&topic);
    kafka.direct(leader).call(9, &topic.produce(0, batch(0, 3, 1)));
    let use_by_id = |proxy: &Proxy| {
        misname(&mut Raw::connect(&proxy.address()), &topic);
        let mut other = Raw::connect(&proxy.broker(leader));
        let fetched = fetched_offsets(&other.call(16, &topic.fetch(0, 0, 1 << 20)));
        let written = other.call(13, &topic.produce(0, batch(0, 1, 1)));
        (fetched, written.responses[0].partition_responses[0].error_code)
    };

    let mut proxy = behind_policy(kafka);
    assert_eq!(use_by_id(&proxy), (vec![], 29));
    let trail = proxy.stop();
    assert_eq!(trail.of("OperationDenied").distinct("resourceName"), [&topic.name]);

    let quiet = "[{resourceNames: harmless, level: none}]";
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).set("audit.rules", quiet).start();
    assert_eq!(use_by_id(&proxy), (vec![0, 1, 2], 0));
    let trail = proxy.stop();
    assert_eq!(trail.offsets("Read", &topic.name), [(0, 0), (0, 1), (0, 2)].into());
    assert_eq!(trail.offsets("Write", &topic.name), [(0, 3)].into());
    assert_fields!(trail.of("AdminChange").only(), {"resourceName": topic.name, "outcome": "failure"});
}

#[test]
fn a_refused_metadata_request_does_not_say_that_the_cluster_needs_no_login() {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::Metadata => call.answer(&MetadataResponse::default()),
        _ => call.agree(),
    });
    let proxy = Launch::new(&broker).start();
    assert_eq!(Raw::connect(&proxy.address()).handshake(1, "PLAIN"), 0);
    Raw::connect(&proxy.address()).call(12, &metadata(&[]));
    let large = Topic::named("t").produce(0, batch(0, 1, 600 << 10));
    assert!(Raw::connect(&proxy.address()).try_call(9, &large).is_none());
}

#[test]
#[ignore = "needs real Kafka"]
fn a_batch_that_the_broker_cannot_look_into_gives_no_decision() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("magic", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let mut records = batch(0, 1, 1).to_vec();
    records[16] = 5;
    let mut client = Raw::connect(&proxy.address()).logged_in("mallory");
    let answer = client.call(9, &topic.produce(0, records.into()));
    assert_eq!(answer.responses[0].partition_responses[0].error_code, 2);
    assert!(!kafka.principals_on(&topic.name).contains(&"User:mallory".to_owned()));
    assert_eq!(proxy.stop().with("api", "Produce").len(), 0);
}

/// A connection through the proxy to the group's coordinator, once that serves the group.
pub fn coordinator(proxy: &Proxy, key_type: i8, key: &str) -> String {
    let find = FindCoordinatorRequest::default().with_key(text(key)).with_key_type(key_type);
    let found = wait_for("a coordinator", || {
        Some(Raw::connect(&proxy.address()).call(3, &find)).filter(|found| found.error_code == 0)
    });
    proxy.broker(found.node_id.0)
}

fn join(client: &mut Raw, group: &str) -> String {
    let protocol = JoinGroupRequestProtocol::default().with_name(text("p"));
    let request = JoinGroupRequest::default()
        .with_group_id(text(group).into())
        .with_session_timeout_ms(120_000)
        .with_rebalance_timeout_ms(120_000)
        .with_protocol_type(text("test"))
        .with_protocols(vec![protocol]);
    let joined = wait_for("the group", || {
        Some(client.call(3, &request)).filter(|joined| joined.error_code == 0)
    });
    joined.member_id.to_string()
}

#[test]
#[ignore = "needs real Kafka"]
fn removing_a_member_is_recorded_whatever_the_reason_says() {
    let mut proxy = Launch::new(&Kafka::shared().bootstrap(Open)).start();
    let group = unique("group");
    let address = coordinator(&proxy, 0, &group);
    let mut member = Raw::connect(&address).named("app");
    for (client_id, reason) in [("tool", "maintenance"), ("app", "removed by an admin")] {
        let leaver = MemberIdentity::default().with_member_id(text(&join(&mut member, &group)));
        let leave = LeaveGroupRequest::default()
            .with_group_id(text(&group).into())
            .with_members(vec![leaver.with_reason(Some(text(reason)))]);
        assert_eq!(
            Raw::connect(&address).named(client_id).call(5, &leave).members[0].error_code,
            0
        );
    }
    let id = text(&join(&mut member, &group));
    let leave = LeaveGroupRequest::default().with_group_id(text(&group).into()).with_member_id(id);
    assert_eq!(Raw::connect(&address).named("old-tool").call(2, &leave).error_code, 0);

    let changes = proxy.stop().of("AdminChange");
    assert_eq!(changes.texts("clientId"), ["tool", "old-tool"]);
    assert_fields!(changes[0], {"action": "removeMembers", "resourceName": group, "outcome": "success"});
}

#[test]
#[ignore = "needs real Kafka 4"]
fn a_departure_in_another_members_name_is_a_removal_in_the_consumer_protocol_too() {
    let mut proxy = Launch::new(&Kafka::shared().bootstrap(Open)).start();
    let group = unique("group");
    let address = coordinator(&proxy, 0, &group);
    let mut member = Raw::connect(&address).named("app");
    for client_id in ["app", "tool"] {
        let beat = ConsumerGroupHeartbeatRequest::default()
            .with_group_id(text(&group).into())
            .with_member_id(text(&unique("member")));
        let first = beat
            .clone()
            .with_rebalance_timeout_ms(60_000)
            .with_subscribed_topic_names(Some(vec![text("none").into()]))
            .with_topic_partitions(Some(Vec::new()));
        wait_until("the group", || member.call(1, &first).error_code == 0);
        let left = Raw::connect(&address).named(client_id).call(1, &beat.with_member_epoch(-1));
        assert_eq!(left.error_code, 0);
    }
    assert_fields!(proxy.stop().of("AdminChange").only(), {"action": "removeMembers", "clientId": "tool"});
}

#[test]
#[ignore = "needs real Kafka"]
fn a_topic_deleted_by_id_has_the_name_in_the_answer() {
    const DELETE: i8 = 6;
    let kafka = Kafka::shared();
    let (topic, user) = (kafka.topic("doomed", 1), unique("janitor"));
    kafka.allow(&format!("User:{user}"), DELETE, CLUSTER, "kafka-cluster");
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let mut client = Raw::connect(&proxy.address());
    assert_eq!(client.handshake(1, "OAUTHBEARER"), 0);
    let token = pki::jwt(None, &json!({"sub": user, "scope": "kafka", "exp": 4_000_000_000u64}));
    assert!(client.token(&pki::bearer(&token)).auth_bytes.is_empty());
    let by_id = DeleteTopicState::default().with_name(None).with_topic_id(topic.id);
    let answer = client
        .call(6, &DeleteTopicsRequest::default().with_topics(vec![by_id]).with_timeout_ms(30_000));
    assert_eq!(answer.responses[0].error_code, 0);
    assert_fields!(proxy.stop().of("AdminChange").only(), {
        "action": "deleteTopic", "resourceName": topic.name, "topicId": topic.id.to_string(), "outcome": "success",
    });
}

#[test]
#[ignore = "needs real Kafka 4"]
fn a_deny_rule_for_a_topic_beats_every_right_on_the_cluster() {
    let kafka = Kafka::shared();
    let (secret, open) = (kafka.topic("secret", 1), kafka.topic("open", 1));
    let mut proxy = behind_policy(kafka);
    let mut client = Raw::connect(&proxy.address());
    let shown = [
        format!("{:?}", client.call(1, &ListConfigResourcesRequest::default())),
        format!("{:?}", client.call(4, &DescribeLogDirsRequest::default().with_topics(None))),
    ];
    for listing in shown {
        assert!(listing.contains(&open.name) && !listing.contains("secret-"), "{listing}");
    }

    let replicas = |topic: &Topic| {
        let mut answer = kafka.direct(1001).call(12, &metadata(&[&topic.name]));
        answer.topics.remove(0).partitions.remove(0).replica_nodes
    };
    let reversed = |topic: &Topic| replicas(topic).into_iter().rev().collect::<Vec<_>>();
    let (stays, moves_to) = (replicas(&secret), reversed(&open));
    let topics = [&secret, &open].map(|topic| {
        let partition = ReassignablePartition::default().with_replicas(Some(reversed(topic)));
        ReassignableTopic::default()
            .with_name(text(&topic.name).into())
            .with_partitions(vec![partition])
    });
    let moved =
        client.call(0, &AlterPartitionReassignmentsRequest::default().with_topics(topics.into()));
    let codes: Vec<_> =
        moved.responses.iter().map(|topic| topic.partitions[0].error_code).collect();
    assert_eq!(codes, [29, 0]);
    wait_until("the permitted move", || replicas(&open) == moves_to);
    assert_eq!(replicas(&secret), stays);

    let one =
        TopicPartitions::default().with_topic(text(&secret.name).into()).with_partitions(vec![0]);
    let elected =
        client.call(2, &ElectLeadersRequest::default().with_topic_partitions(Some(vec![one])));
    assert_eq!(elected.replica_election_results[0].partition_result[0].error_code, 29);
    assert_eq!(
        client.call(2, &ElectLeadersRequest::default().with_topic_partitions(None)).error_code,
        29
    );

    let changes = proxy.stop().of("AdminChange");
    assert_eq!(changes.texts("outcome"), ["denied", "success", "denied", "denied"]);
}

#[test]
#[ignore = "needs real Kafka"]
fn commits_from_outside_a_group_give_the_first_each_rewind_and_one_for_the_rest() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("assigned", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let address = coordinator(&proxy, 0, &topic.name);
    let commit = |offset| {
        let partition = OffsetCommitRequestPartition::default().with_committed_offset(offset);
        let entry = OffsetCommitRequestTopic::default().with_name(text(&topic.name).into());
        OffsetCommitRequest::default()
            .with_group_id(text(&topic.name).into())
            .with_topics(vec![entry.with_partitions(vec![partition])])
    };
    let is_stored = |client: &mut Raw, offset| {
        client.call(8, &commit(offset)).topics[0].partitions[0].error_code == 0
    };
    wait_until("the coordinator", || is_stored(&mut Raw::connect(&address), 0));
    let mut client = Raw::connect(&address).named("consumer");
    assert!((1..=60).chain([7]).all(|offset| is_stored(&mut client, offset)));

    let changes = proxy.stop().of("AdminChange").with("clientId", "consumer");
    let told: Vec<_> = changes
        .iter()
        .map(|change| {
            json!([
                change["request"]["topics"][0]["partitions"][0]["committedOffset"],
                change["count"]
            ])
        })
        .collect();
    assert_eq!(json!(told), json!([[1, null], [7, null], [60, 59]]));
}

#[test]
fn no_real_name_or_address_comes_out_after_pseudonyms_are_turned_on() {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::SaslAuthenticate => call.answer(&SaslAuthenticateResponse::default()),
        _ => call.agree(),
    });
    let config = |more: &str| {
        format!(
            "virtualClusters: [{{name: v, target: {{bootstrapServers: '${{TARGET}}'}}, gateways: [{{listen: '127.0.0.1:${{PORT}}'}}]}}]\n\
             audit: {{coalesce: {{offsets: 1h}}, {more}}}"
        )
    };
    let mut proxy =
        Launch::new(&broker).config(&config("")).file("key", "0123456789abcdef").start();
    let mut client = Raw::connect(&proxy.address()).logged_in("alice");
    for _ in 0..2 {
        client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    }
    let peer = client.stream.local_addr().unwrap().to_string();
    std::fs::write(proxy.path("kwitness.yaml"), config("pseudonyms: {keyFile: key}")).unwrap();
    proxy.signal(Signal::HUP);
    let reloaded = proxy.wait_for("ConfigReload", 1)[0]["seq"].as_u64().unwrap() as usize;

    let after = trail::Trail(proxy.stop()[reloaded..].to_vec());
    assert_eq!(after.of("Write").occurrences(), 2);
    assert!(
        !format!("{after:?}").contains("alice") && !format!("{after:?}").contains(&peer),
        "{after:?}"
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn a_tokens_owner_has_the_type_that_the_broker_checks() {
    let kafka = Kafka::shared();
    let (mut proxy, owner) = (Launch::new(&kafka.bootstrap(Sasl)).start(), unique("owner"));
    let request = CreateDelegationTokenRequest::default()
        .with_owner_principal_type(Some(text("Group")))
        .with_owner_principal_name(Some(text(&owner)));
    assert_eq!(
        Raw::connect(&proxy.address()).logged_in("mallory").call(3, &request).error_code,
        65
    );
    assert!(kafka.log().contains(&format!("User:LITERAL:Group:{owner} ")));
    assert_fields!(proxy.stop().of("OperationDenied").only(), {"resourceName": format!("Group:{owner}")});
}

#[test]
#[ignore = "needs real Kafka"]
fn the_brokers_decisions_are_those_on_what_the_policy_let_it_see() {
    let kafka = Kafka::shared();
    let (secret, open) = (kafka.topic("secret", 1), kafka.topic("open", 1));
    let mut proxy =
        Launch::new(&kafka.bootstrap(Sasl)).set("virtualClusters.0.authorization", POLICY).start();
    let connect =
        |user| Raw::connect(&proxy.broker(kafka.leader(&secret))).named(user).logged_in(user);

    // Without a login of its own, the proxy learns the brokers' addresses from a client.
    Raw::connect(&proxy.address()).logged_in("admin").call(12, &metadata(&[]));

    // Only the batch that the policy takes out is transactional, so the broker never checks the id.
    let mut transactional = batch(0, 1, 1).to_vec();
    transactional[22] |= 0x10;
    let mut produce =
        open.produce(0, batch(0, 1, 1)).with_transactional_id(Some(text(&open.name).into()));
    produce.topic_data.extend(secret.produce(0, transactional.into()).topic_data);
    connect("admin").call(5, &produce);
    assert!(!kafka.log().contains(&format!("TransactionalId:LITERAL:{} ", open.name)));

    let fetch = secret.fetch(0, 0, 1 << 20);
    connect("mallory").call(6, &fetch.clone().with_replica_id(0.into()));
    connect("bob").call(13, &fetch);

    let by_broker =
        proxy.stop().with("decidedBy", "broker").with("mechanism", serde_json::Value::Null);
    assert_eq!(by_broker.with("clientId", "admin").texts("resourceType"), ["Topic"]);
    assert_fields!(by_broker.with("clientId", "mallory").only(), {"event": "OperationDenied", "op": "CLUSTER_ACTION"});
    assert_fields!(by_broker.with("clientId", "bob").only(), {"event": "OperationDenied", "topicId": secret.id.to_string()});
}
