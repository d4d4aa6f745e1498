//! The operations and resource types of Kafka's ACLs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An ACL operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Op {
    Read,
    Write,
    Create,
    Delete,
    Alter,
    Describe,
    ClusterAction,
    DescribeConfigs,
    AlterConfigs,
    IdempotentWrite,
    CreateTokens,
    DescribeTokens,
    TwoPhaseCommit,
}

/// The type of a resource. ACLs know the first six; the others appear only in `AdminChange`
/// and `ResourcesListed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum ResourceType {
    Topic,
    Group,
    Cluster,
    TransactionalId,
    DelegationToken,
    User,
    Broker,
    BrokerLogger,
    ClientMetrics,
    Quota,
    Feature,
    Acl,
}
