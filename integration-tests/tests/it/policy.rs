//! There is no way round the proxy's policy, on a broker that allows everything.

use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::{Rd, drain};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch, fetched_offsets, metadata, text};
use kwitness_integration_tests::*;
use rdkafka::Message;
use rdkafka::consumer::Consumer;

const POLICY: &str = "{name: guard, denyRules: [{name: secrets, resourceNames: '*secret*'}, {name: fixed, ops: CREATE, resourceNames: 'fixed-*'}], allowRules: [{name: rest}]}";

/// An open and a secret topic with three records each, both on the broker that `client` reaches.
struct Scene {
    kafka: &'static Kafka,
    open: Topic,
    secret: Topic,
    leader: i32,
    /// The secret topic's partition on that broker.
    partition: i32,
    proxy: Proxy,
}

impl Scene {
    fn new(mode: &str) -> Self {
        let kafka = Kafka::shared();
        let open = kafka.topic("open", 1);
        let (secret, leader) =
            (kafka.topic_named(&format!("{}-secret", open.name), 3), kafka.leader(&open));
        let partition =
            kafka.leaders(&secret.name).iter().position(|other| *other == leader).unwrap() as i32;
        kafka.direct(leader).call(9, &open.produce(0, batch(0, 3, 1)));
        kafka.direct(leader).call(9, &secret.produce(partition, batch(0, 3, 1)));
        let launch =
            Launch::new(&kafka.bootstrap(Open)).set("virtualClusters.0.authorization", POLICY);
        Self {
            kafka,
            open,
            secret,
            leader,
            partition,
            proxy: launch.set("virtualClusters.0.authorization.mode", mode).start(),
        }
    }

    fn client(&self) -> Raw {
        Raw::connect(&self.proxy.broker(self.leader))
    }

    fn secret_fetch(&self) -> FetchRequest {
        self.secret.fetch(self.partition, 0, 1 << 20)
    }

    fn mixed_produce(&self) -> ProduceRequest {
        let mut request = self.secret.produce(self.partition, batch(0, 1, 5000));
        request.topic_data.extend(self.open.produce(0, batch(0, 1, 5000)).topic_data);
        request
    }

    fn stored(&self) -> [usize; 2] {
        [self.open.fetch(0, 0, 1 << 20), self.secret_fetch()]
            .map(|fetch| fetched_offsets(&self.kafka.direct(self.leader).call(12, &fetch)).len())
    }
}

fn fetch_codes(response: &FetchResponse) -> Vec<i16> {
    response
        .responses
        .iter()
        .flat_map(|topic| &topic.partitions)
        .map(|partition| partition.error_code)
        .collect()
}

#[test]
#[ignore = "needs real Kafka"]
fn the_allowed_part_of_a_mixed_request_is_carried_out() {
    let mut scene = Scene::new("enforce");
    for version in [3, 9, 11] {
        let response = scene.client().call(version, &scene.mixed_produce());
        let answers: Vec<_> = response
            .responses
            .iter()
            .map(|topic| (topic.name.as_str(), topic.partition_responses[0].error_code))
            .collect();
        assert_eq!(answers, [(&*scene.secret.name, 29), (&scene.open.name, 0)]);
    }
    assert!(scene.client().try_call(9, &scene.mixed_produce().with_acks(0)).is_none());
    wait_until("the write with acks=0", || scene.stored() == [7, 3]);
    for version in [4, 12, 13] {
        let mut fetch = scene.secret_fetch();
        fetch
            .topics
            .extend([fetch.topics[0].clone(), scene.open.fetch(0, 0, 1 << 20).topics.remove(0)]);
        let response = scene.client().call(version, &fetch);
        assert_eq!((fetch_codes(&response), fetched_offsets(&response).len()), (vec![29, 0], 7));
    }

    let trail = scene.proxy.stop();
    assert_eq!(
        [trail.of("Write").distinct("topicName"), trail.of("Read").distinct("topicName")],
        [[&*scene.open.name]; 2]
    );
    for denial in trail.of("OperationDenied").iter() {
        assert_fields!(denial, {"resourceName": scene.secret.name, "decidedBy": "proxy", "policyName": "guard", "matchedRule": "secrets", "dryRun": null});
    }
    assert_eq!(trail.of("OperationDenied").len(), 7);
    assert_eq!(
        trail.of("OperationAllowed").with("decidedBy", "proxy").distinct("matchedRule"),
        ["rest"]
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn no_records_come_by_a_resumed_session_or_a_replica_id() {
    let scene = Scene::new("enforce");
    let session = scene
        .kafka
        .direct(scene.leader)
        .call(13, &scene.secret_fetch().with_session_epoch(0))
        .session_id;
    let resumed = scene
        .client()
        .call(13, &FetchRequest::default().with_session_id(session).with_session_epoch(1));
    assert_eq!((fetch_codes(&resumed), fetched_offsets(&resumed)), (vec![29], vec![]));

    let as_replica = scene.secret_fetch().with_replica_id((-3).into());
    assert_eq!(fetched_offsets(&scene.kafka.direct(scene.leader).call(12, &as_replica)).len(), 3);
    for replica_id in [-3, -2, 4711] {
        let response =
            scene.client().call(12, &as_replica.clone().with_replica_id(replica_id.into()));
        assert_eq!((fetch_codes(&response), fetched_offsets(&response)), (vec![29], vec![]));
    }
}

#[test]
#[ignore = "needs real Kafka 4"]
fn no_topic_shows_by_its_id_or_through_a_regular_expression() {
    let scene = Scene::new("enforce");
    let written = scene.client().call(13, &scene.mixed_produce());
    assert_eq!(
        written
            .responses
            .iter()
            .map(|topic| topic.partition_responses[0].error_code)
            .collect::<Vec<_>>(),
        [29, 0]
    );
    for name in [None, Some(text(&scene.open.name).into())] {
        let by_id = MetadataRequestTopic::default().with_topic_id(scene.secret.id).with_name(name);
        assert!(
            !format!(
                "{:?}",
                scene.client().call(12, &metadata(&[]).with_topics(Some(vec![by_id])))
            )
            .contains("secret")
        );
    }
    let pages = scene
        .client()
        .call(0, &DescribeTopicPartitionsRequest::default().with_response_partition_limit(2000));
    assert!(
        format!("{pages:?}").contains(&scene.open.name) && !format!("{pages:?}").contains("secret")
    );

    for protocol in ["classic", "consumer"] {
        let consumer = Rd::to(&scene.proxy.address()).set("group.protocol", protocol).consumer();
        consumer.subscribe(&[&format!("^{}.*", scene.open.name)]).unwrap();
        let topics = wait_for("records", || {
            Some(drain(&consumer, |record| record.topic().to_owned()))
                .filter(|topics| !topics.is_empty())
        });
        assert!(topics.iter().all(|topic| *topic == scene.open.name));
        assert_eq!(consumer.assignment().unwrap().count(), 1);
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn listings_hide_and_auto_creation_obeys_in_every_version() {
    let scene = Scene::new("enforce");
    let exists = |name: &str| {
        scene.kafka.direct(scene.leader).call(12, &metadata(&[name])).topics[0].error_code == 0
    };
    for version in [0, 1, 3, 4, 12] {
        let all = scene
            .client()
            .call(version, &MetadataRequest::default().with_topics((version == 0).then(Vec::new)));
        assert!(
            format!("{all:?}").contains(&scene.open.name) && !format!("{all:?}").contains("secret")
        );
        let ask = |names: &[&str]| {
            let response =
                scene.client().call(version, &metadata(names).with_allow_auto_topic_creation(true));
            assert_eq!(
                response
                    .topics
                    .iter()
                    .map(|topic| topic.name.as_ref().unwrap().as_str())
                    .collect::<Vec<_>>(),
                names
            );
            assert_eq!(response.brokers[0].host.as_str(), "127.0.0.1");
            response.topics.iter().map(|topic| topic.error_code).collect::<Vec<_>>()
        };
        assert_eq!(ask(&[&scene.secret.name]), [29]);
        let (fixed, secret, free) = (unique("fixed"), unique("secret"), unique("free"));
        assert_eq!(ask(&[&fixed, &secret, &scene.open.name, &free]), [29, 29, 0, 3]);
        wait_until("the permitted topic", || exists(&free));
        assert!(!exists(&fixed) && !exists(&secret));
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn a_dry_run_records_what_would_be_denied_and_blocks_nothing() {
    let mut scene = Scene::new("dryRun");
    scene.client().call(9, &scene.mixed_produce());
    assert_eq!(
        (scene.stored(), fetched_offsets(&scene.client().call(13, &scene.secret_fetch())).len()),
        ([4, 4], 4)
    );
    assert!(
        format!("{:?}", scene.client().call(12, &MetadataRequest::default().with_topics(None)))
            .contains(&scene.secret.name)
    );
    let trail = scene.proxy.stop();
    assert_eq!(
        trail.of("OperationDenied").with("dryRun", true).with("matchedRule", "secrets").texts("op"),
        ["WRITE", "READ"]
    );
    assert_eq!(trail.offsets("Read", &scene.secret.name).len(), 4);
}

#[test]
fn a_request_is_judged_as_who_the_client_has_proven_to_be() {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::SaslAuthenticate => call.answer(&SaslAuthenticateResponse::default()),
        _ => call.agree(),
    });
    let policy = "{allowRules: [{principals: ['User:alice', 'User:ANONYMOUS']}]}";
    let proxy = Launch::new(&broker).set("virtualClusters.0.authorization", policy).start();
    for (mechanism, token, code) in [
        ("PLAIN", &b"\0alice\0pw"[..], 0),
        ("PLAIN", b"\0bob\0pw", 29),
        ("SCRAM-SHA-256", b"n,,n=alice,r=1", 29),
        ("OAUTHBEARER", &pki::bearer("opaque"), 29),
        ("CUSTOM", b"alice", 29),
    ] {
        let mut client = Raw::connect(&proxy.address());
        let frames = [
            client.frame(1, &SaslHandshakeRequest::default().with_mechanism(text(mechanism))),
            client.frame(
                2,
                &SaslAuthenticateRequest::default().with_auth_bytes(token.to_vec().into()),
            ),
            client.frame(9, &Topic::named("t").produce(0, batch(0, 1, 1))),
        ];
        client.write(&frames.concat());
        (0..2).for_each(|_| assert!(client.read().is_some()));
        assert_eq!(
            client.try_receive::<ProduceRequest>(9).unwrap().1.responses[0].partition_responses[0]
                .error_code,
            code,
            "{mechanism}"
        );
    }
}
