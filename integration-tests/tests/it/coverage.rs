//! Topic ids, transactions, listings and `Request` events.

use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::describe_user_scram_credentials_request::UserName;
use kafka_protocol::messages::*;
use kafka_protocol::records::RecordBatchDecoder;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata, text};
use kwitness_integration_tests::*;
use rdkafka::producer::{BaseRecord, Producer};
use serde_json::json;

#[test]
#[ignore = "needs real Kafka 4"]
fn a_topic_that_is_made_again_is_told_apart_by_its_id() {
    let kafka = Kafka::shared();
    let name = unique("twice");
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).set("audit.coalesce.offsets", "1h").start();
    let ids = [(); 2].map(|()| {
        let topic = kafka.topic_named(&name, 1);
        let mut client = Raw::connect(&proxy.broker(kafka.leader(&topic)));
        client.call(0, &ApiVersionsRequest::default());
        client.call(13, &topic.produce(0, batch(0, 8, 1)));
        client.call(16, &topic.fetch(0, 0, 1 << 20));
        let entry = DeleteRecordsTopic::default()
            .with_name(text(&name).into())
            .with_partitions(vec![DeleteRecordsPartition::default().with_offset(8)]);
        client.call(
            2,
            &DeleteRecordsRequest::default().with_topics(vec![entry]).with_timeout_ms(30_000),
        );
        let delete = DeleteTopicsRequest::default().with_topic_names(vec![text(&name).into()]);
        assert_eq!(
            kafka.direct(1001).call(5, &delete.with_timeout_ms(30_000)).responses[0].error_code,
            0
        );
        topic.id.to_string()
    });
    let trail = proxy.stop().with("topicName", &*name);
    for id in ids {
        let mut events: Vec<_> =
            trail.with("topicId", id).names().into_iter().map(String::from).collect();
        events.sort();
        assert_eq!(events, ["Delete", "Read", "Write"]);
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn commits_are_coalesced_and_aborts_are_not() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("transactions", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).set("audit.coalesce.offsets", "1h").start();
    let producer = Rd::to(&proxy.address()).set("transactional.id", &topic.name).producer();
    producer.init_transactions(PATIENCE).unwrap();
    for commits in [true, true, true, false, false, true] {
        producer.begin_transaction().unwrap();
        producer.send(BaseRecord::<(), _>::to(&topic.name).payload("x")).unwrap();
        producer.flush(PATIENCE).unwrap();
        match commits {
            true => producer.commit_transaction(PATIENCE).unwrap(),
            false => producer.abort_transaction(PATIENCE).unwrap(),
        }
    }
    drop(producer);
    let mut stored = kafka.direct(kafka.leader(&topic)).call(12, &topic.fetch(0, 0, 1 << 20));
    let mut records = stored.responses.remove(0).partitions.remove(0).records.unwrap();
    let first = RecordBatchDecoder::decode(&mut records).unwrap().records.remove(0);

    let trail = proxy.stop();
    // A coordinator that is still loading leaves an attempt unknown, and the client tries again.
    let ends = trail.of("TransactionEnd").0.into_iter().filter(|end| end["outcome"] != "unknown");
    let ends = trail::Trail(ends.collect());
    let outcomes: Vec<_> = ends.iter().map(|end| json!([end["outcome"], end["count"]])).collect();
    assert_eq!(
        json!(outcomes),
        json!([["committed", 3], ["aborted", null], ["aborted", null], ["committed", null]])
    );
    assert_fields!(ends[0], {"transactionalId": topic.name, "producerId": first.producer_id, "producerEpoch": first.producer_epoch});
    assert_fields!(trail.of("Write")[0], {"transactionalId": topic.name, "producerId": first.producer_id});
}

#[test]
fn a_transaction_whose_end_is_not_answered_is_unknown_and_a_refused_end_is_none() {
    let broker = scripted::serve(|mut call| match call.request::<EndTxnRequest>().producer_epoch {
        0 => call.answer(&EndTxnResponse::default().with_error_code(90)),
        _ => call.close(),
    });
    let mut proxy = Launch::new(&broker).start();
    let mut client = Raw::connect(&proxy.address());
    let end =
        EndTxnRequest::default().with_transactional_id(text("tx").into()).with_committed(true);
    client.call(3, &end);
    assert!(client.try_call(3, &end.with_producer_epoch(1)).is_none());
    assert_fields!(proxy.stop().of("TransactionEnd").only(), {"producerEpoch": 1, "outcome": "unknown"});
}

#[test]
#[ignore = "needs real Kafka"]
fn listings_say_what_was_asked_for_and_how_much_was_shown() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("listed", 1);
    let policy =
        format!("{{allowRules: [{{resourceTypes: Cluster}}, {{resourceNames: {}}}]}}", topic.name);
    let mut proxy =
        Launch::new(&kafka.bootstrap(Open)).set("virtualClusters.0.authorization", &policy).start();
    let mut client = Raw::connect(&proxy.address());
    client.call(12, &metadata(&[]));
    client.call(12, &metadata(&[&topic.name]));
    for _ in 0..4 {
        assert_eq!(client.call(12, &MetadataRequest::default().with_topics(None)).topics.len(), 1);
    }
    let groups = client.call(4, &ListGroupsRequest::default()).groups.len();
    let users = ["alice", "nobody"].map(|name| UserName::default().with_name(text(name)));
    client.call(0, &DescribeUserScramCredentialsRequest::default().with_users(Some(users.into())));

    let listed = proxy.stop().of("ResourcesListed");
    let topics = listed.with("resourceType", "Topic");
    assert_eq!((topics.len(), topics.occurrences()), (2, 4));
    assert_fields!(topics[1], {"api": "Metadata", "names": null, "returned": 1, "count": 3});
    assert_fields!(listed.with("resourceType", "Group").only(), {"returned": groups});
    assert_fields!(listed.with("resourceType", "User").only(), {"names": ["User:alice", "User:nobody"], "returned": 1});
}

#[test]
#[ignore = "needs real Kafka"]
fn a_rule_that_names_request_records_each_request_without_records_or_secrets() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("asked", 1);
    let rules = "[{events: Request, apis: Heartbeat, level: metadata},
        {events: Request, apis: [Produce, Fetch, SaslAuthenticate, IncrementalAlterConfigs], level: response}, {level: state}]";
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).set("audit.rules", rules).start();
    let mut client = Raw::connect(&proxy.address()).logged_in("admin");
    client.call(12, &metadata(&[]));
    let mut client =
        Raw::connect(&proxy.broker(kafka.leader(&topic))).named("asker").logged_in("admin");
    client.call(9, &topic.produce(0, batch(0, 1, 50)));
    client.send(9, &topic.produce(0, batch(0, 1, 50)).with_acks(0));
    client.call(12, &topic.fetch(0, 0, 1 << 20));
    client.call(12, &metadata(&[]));
    client.call(1, &crate::changes::set(2, &topic.name, "my.password", "hunter2"));
    let beat = client.call(4, &HeartbeatRequest::default().with_group_id(text(&topic.name).into()));

    let requests = proxy.stop().of("Request").with("clientId", "asker");
    let apis =
        ["SaslAuthenticate", "Produce", "Produce", "Fetch", "IncrementalAlterConfigs", "Heartbeat"];
    assert_eq!(requests.texts("api"), apis);
    assert!(!format!("{requests:?}").contains("hunter2"));
    assert_fields!(requests[1], {"apiVersion": 9, "errorCode": 0, "principal": "User:admin"});
    assert_eq!(requests[1]["request"]["topicData"][0]["partitionData"][0]["records"], "[redacted]");
    assert_fields!(requests[2], {"errorCode": null, "response": null});
    assert_eq!(requests[3]["response"]["responses"][0]["partitions"][0]["records"], "[redacted]");
    assert_fields!(requests[4], {"errorCode": 40, "error": "INVALID_CONFIG"});
    assert_fields!(requests[5], {"errorCode": beat.error_code, "request": null, "response": null});
}

#[test]
fn requests_about_an_audit_topic_are_coalesced_so_that_they_do_not_feed_the_trail() {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::Fetch => match call.request::<FetchRequest>().topics.first() {
            Some(topic) => call.answer(&scripted::deliver(&topic.topic, batch(0, 1, 1))),
            None => call.agree(),
        },
        _ => call.agree(),
    });
    let mut proxy = Launch::new(&broker)
        .set("audit", "{trailTopics: audit, rules: [{events: Request}]}")
        .start();
    for name in ["audit", "payments"] {
        let (mut client, topic) = (Raw::connect(&proxy.address()).named(name), Topic::named(name));
        for _ in 0..5 {
            client.call(9, &topic.produce(0, batch(0, 1, 1)));
            client.call(12, &topic.fetch(0, 0, 1));
            client.call(12, &FetchRequest::default());
        }
    }
    let requests = proxy.stop().of("Request");
    let [audit, payments] = ["audit", "payments"].map(|name| requests.with("clientId", name));
    assert_eq!([audit.len(), payments.len()], [4, 15]);
    assert_eq!(audit.occurrences(), 15);
}
