//! The broker, its users' ACLs, and the topics that a round starts with. Everything here talks
//! straight to the broker.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use kwitness_integration_tests::admin::*;
use kwitness_integration_tests::kafka::Kafka;
use kwitness_integration_tests::raw::{Topic, framed};
use kwitness_integration_tests::wait_until;
use serde_json::{Value as Json, json};

use super::message::{Call, bytes, error_codes, items, uuid};
use super::records::{Header, Label, batch};

pub const NODE: i32 = 1;
pub const PARTITIONS: i64 = 2;
/// Every name of a topic, group or transactional id starts with one of these.
pub const PREFIXES: [&str; 3] = ["open", "secret", "closed"];
/// `admin` is a super user, and `mallory` has no ACL.
pub const USERS: [&str; 5] = ["admin", "alice", "bob", "carol", "mallory"];

const CREATE: i8 = 5;
/// Bob passes the first check of many APIs and fails the second. Carol's rights on the cluster stand
/// in for rights on topics that she may not describe.
const ACLS: [(&str, i8, &[i8], &str); 11] = [
    ("alice", ALL, &[TOPIC, GROUP, TRANSACTIONAL_ID], "open"),
    ("alice", ALL, &[TOPIC, GROUP, TRANSACTIONAL_ID], "secret"),
    ("alice", DESCRIBE, &[CLUSTER], "kafka-cluster"),
    ("bob", READ, &[TOPIC, GROUP], "open"),
    ("bob", WRITE, &[TRANSACTIONAL_ID], "open"),
    ("bob", DESCRIBE, &[TOPIC, GROUP, TRANSACTIONAL_ID], "secret"),
    ("bob", WRITE, &[TOPIC], "closed"),
    ("bob", CREATE, &[TOPIC], "closed"),
    ("carol", ALL, &[CLUSTER], "kafka-cluster"),
    ("carol", ALL, &[GROUP], "open"),
    ("carol", WRITE, &[TOPIC], "open-a"),
];

/// Records stay on disk after their deletion, sessions may log in again, and nothing waits long.
const PROPERTIES: &str = "
log.segment.delete.delay.ms=300000
log.index.size.max.bytes=4096
connections.max.reauth.ms=3600000
connection.failed.authentication.delay.ms=0
group.min.session.timeout.ms=10
offsets.topic.num.partitions=1
transaction.state.log.num.partitions=1
share.coordinator.state.topic.num.partitions=1
";

pub struct Cluster {
    pub kafka: Kafka,
}

/// The names of one round.
#[derive(Clone)]
pub struct Names {
    /// Ends each name, so that no round meets what another has left.
    pub suffix: String,
    pub topics: Vec<Topic>,
}

impl Names {
    pub fn name(&self, prefix: &str, middle: &str) -> String {
        format!("{prefix}-{middle}{}", self.suffix)
    }
}

impl Cluster {
    pub fn start() -> Self {
        let cluster = Self { kafka: Kafka::start(&[NODE], PROPERTIES) };
        for (user, operation, resource_types, prefix) in ACLS {
            for &resource_type in resource_types {
                cluster.kafka.allow(&format!("User:{user}"), operation, resource_type, prefix);
            }
        }
        // Looking for a coordinator makes the broker create its topic.
        let share_key = format!("any:{}:0", BASE64_URL_SAFE_NO_PAD.encode([7; 16]));
        for key_type in 0..3 {
            let request = json!({"keyType": key_type, "coordinatorKeys": [share_key]});
            cluster.insist("FindCoordinator", 6, &request);
        }
        cluster
    }

    /// Creates a round's topics, each with a few batches that share groups can read from the start.
    pub fn prepare(&self, round: u64) -> Names {
        let mut names = Names { suffix: format!("-r{round}"), topics: Vec::new() };
        let topics =
            PREFIXES.iter().flat_map(|prefix| ["a", "b"].map(|one| names.name(prefix, one)));
        let new = |name| json!({"name": name, "numPartitions": PARTITIONS, "replicationFactor": 1});
        let request = json!({"topics": topics.map(new).collect::<Json>()});
        let created = self.call("CreateTopics", 7, &request);
        for topic in items(&created["topics"]) {
            let id = super::message::uuid_of(&topic["topicId"]);
            let id = id.unwrap_or_else(|| panic!("not created: {topic}"));
            names.topics.push(Topic { name: topic["name"].as_str().unwrap().into(), id });
        }
        names.topics.sort_by(|a, b| a.name.cmp(&b.name));

        let each_partition = |list: &str, entry: &dyn Fn(&Topic, i64) -> Json| -> Json {
            let topic = |topic: &Topic| {
                let partitions: Json = (0..PARTITIONS).map(|index| entry(topic, index)).collect();
                json!({"name": topic.name, "topicId": uuid(topic.id), list: partitions})
            };
            names.topics.iter().map(topic).collect()
        };
        let ends = each_partition(
            "partitions",
            &|_, index| json!({"partitionIndex": index, "timestamp": -1}),
        );
        self.insist("ListOffsets", 7, &json!({"replicaId": -1, "topics": ends}));
        for first in [0, 3] {
            let data = each_partition("partitionData", &|topic, partition| {
                let label = |serial| Label {
                    request: 0,
                    serial,
                    principal: "User:ANONYMOUS".into(),
                    topic: topic.name.clone(),
                    partition,
                };
                let records = batch(Header::default(), &[first, first + 1, first + 2].map(label));
                json!({"index": partition, "records": bytes(records)})
            });
            let request = json!({"acks": -1, "timeoutMs": 60_000, "topicData": data});
            let answer = self.call("Produce", 9, &request);
            assert!(error_codes(&answer).iter().all(|code| *code == 0), "{answer}");
        }
        let starts = each_partition("partitions", &|_, index| json!({"partition": index}));
        for prefix in PREFIXES {
            let request = json!({"groupId": names.name(prefix, "share"), "topics": starts});
            self.insist("InitializeShareGroupState", 0, &request);
        }
        names
    }

    /// Deletes the topics and the empty groups, so that listings stay short in a long run.
    pub fn clear(&self) {
        let listed = |answer: &Json, list: &str, field: &str| -> Json {
            let entries = items(&answer[list]).iter().filter(|one| one["isInternal"] != true);
            entries.map(|one| one[field].clone()).collect()
        };
        let topics = listed(&self.call("Metadata", 9, &json!({"topics": null})), "topics", "name");
        self.call("DeleteTopics", 5, &json!({"topicNames": topics, "timeoutMs": 60_000}));
        let groups = listed(&self.call("ListGroups", 4, &json!({})), "groups", "groupId");
        self.call("DeleteGroups", 2, &json!({"groupsNames": groups}));
    }

    fn call(&self, api: &str, version: i16, request: &Json) -> Json {
        let (call, mut client) = (Call::new(api, version), self.kafka.direct(NODE));
        client.write(&framed(&call.encode(1, "set-up", request).0));
        call.decode_response(1, &client.read().unwrap()).unwrap()
    }

    /// Repeats a request until its answer holds no error.
    fn insist(&self, api: &str, version: i16, request: &Json) {
        wait_until(api, || {
            error_codes(&self.call(api, version, request)).iter().all(|code| *code == 0)
        });
    }
}
