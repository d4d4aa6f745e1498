//! Sets up topics and ACLs straight on a cluster, and waits until every broker knows of them.

use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::create_topics_request::CreatableTopic;
use kafka_protocol::messages::*;

use crate::kafka::Kafka;
use crate::raw::{Topic, metadata, text};
use crate::{unique, wait_for, wait_until};

pub const TOPIC: i8 = 2;
pub const GROUP: i8 = 3;
pub const CLUSTER: i8 = 4;
pub const TRANSACTIONAL_ID: i8 = 5;
pub const ALL: i8 = 2;
pub const READ: i8 = 3;
pub const WRITE: i8 = 4;
pub const DESCRIBE: i8 = 8;
const PREFIXED: i8 = 4;
const ALLOW: i8 = 3;

impl Kafka {
    /// A new topic with a replica on every broker.
    pub fn topic(&self, prefix: &str, partitions: i32) -> Topic {
        self.topic_named(&unique(prefix), partitions)
    }

    pub fn topic_named(&self, name: &str, partitions: i32) -> Topic {
        let nodes = self.node_ids();
        let topic =
            CreatableTopic::default().with_name(text(name).into()).with_num_partitions(partitions);
        let request = CreateTopicsRequest::default()
            .with_topics(vec![topic.with_replication_factor(nodes.len() as i16)]);
        let created =
            self.direct(nodes[0]).call(7, &request.with_timeout_ms(60_000)).topics.remove(0);
        assert_eq!(created.error_code, 0, "{created:?}");
        let topic = Topic { name: name.into(), id: created.topic_id };
        for node in nodes {
            wait_until("the topic", || {
                self.direct(node).call(12, &metadata(&[name])).topics[0].topic_id == topic.id
            });
        }
        for (partition, leader) in self.leaders(name).into_iter().enumerate().rev().take(3) {
            let fetch = topic.fetch(partition as i32, 0, 1);
            wait_until("a leader", || {
                self.direct(leader).call(12, &fetch).responses[0].partitions[0].error_code == 0
            });
        }
        topic
    }

    /// The leader of each partition.
    pub fn leaders(&self, topic: &str) -> Vec<i32> {
        wait_for("leaders", || {
            let mut partitions = self
                .direct(self.node_ids()[0])
                .call(12, &metadata(&[topic]))
                .topics
                .remove(0)
                .partitions;
            partitions.sort_by_key(|partition| partition.partition_index);
            let leaders: Vec<_> =
                partitions.iter().map(|partition| partition.leader_id.0).collect();
            Some(leaders).filter(|leaders| !leaders.is_empty() && !leaders.contains(&-1))
        })
    }

    pub fn leader(&self, topic: &Topic) -> i32 {
        self.leaders(&topic.name)[0]
    }

    /// Allows an operation on every resource whose name starts with `prefix`.
    pub fn allow(&self, principal: &str, operation: i8, resource_type: i8, prefix: &str) {
        let pattern = if resource_type == CLUSTER { 3 } else { PREFIXED };
        let acl = AclCreation::default()
            .with_resource_type(resource_type)
            .with_resource_name(text(prefix))
            .with_resource_pattern_type(pattern)
            .with_principal(text(principal))
            .with_host(text("*"))
            .with_operation(operation)
            .with_permission_type(ALLOW);
        let nodes = self.node_ids();
        assert_eq!(
            self.direct(nodes[0])
                .call(3, &CreateAclsRequest::default().with_creations(vec![acl]))
                .results[0]
                .error_code,
            0
        );
        let filter = DescribeAclsRequest::default()
            .with_resource_type_filter(resource_type)
            .with_resource_name_filter(Some(text(prefix)))
            .with_pattern_type_filter(pattern)
            .with_principal_filter(Some(text(principal)))
            .with_host_filter(None)
            .with_operation(operation)
            .with_permission_type(ALLOW);
        for node in nodes {
            wait_until("the ACL", || !self.direct(node).call(3, &filter).resources.is_empty());
        }
    }
}
