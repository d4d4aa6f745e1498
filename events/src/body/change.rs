use serde_json::Value;
use uuid::Uuid;

use super::{fields, is_false, words};
use crate::{Op, ResourceType};

fields! {
    pub struct AdminChange {
        /// What was done.
        pub action: Action,
        /// The ACL operation that it needs.
        pub op: Option<Op>,
        /// The type of the resource. For an ACL, that of the resource it governs.
        pub resource_type: ResourceType,
        /// The name of the resource. Absent when the wire does not show it.
        pub resource_name: Option<String>,
        /// The id of a topic that was created or deleted, or whose name no broker would tell.
        pub topic_id: Option<Uuid>,
        /// What became of it.
        pub outcome: ChangeOutcome,
        /// Kafka's name for the error.
        pub error: Option<String>,
        /// Present when the client only asked whether the change would work. Nothing was changed.
        #[serde(default, skip_serializing_if = "is_false")]
        pub validate_only: bool,
        /// Present for a new ACL that grants power over the cluster, or over all resources of a type.
        #[serde(default, skip_serializing_if = "is_false")]
        pub admin_like: bool,
        /// From the level `request`: the `retention.ms` that a change of configuration sets, as a number.
        pub retention_ms: Option<i64>,
        /// From the level `request`: what was asked, in the fields of Kafka's protocol.
        pub request: Option<Value>,
        /// From the level `response`: what was answered.
        pub response: Option<Value>,
        /// At the level `state`: the configuration before a change to it, or of a deleted topic.
        pub before: Option<Value>,
        /// At the level `state`: the configuration after the change, once the broker shows it.
        pub after: Option<Value>,
    }
}

words! {
    pub enum Action {
        CreateTopic,
        DeleteTopic,
        CreatePartitions,
        AlterConfig,
        CreateAcl,
        DeleteAcl,
        AlterQuota,
        SetCredential,
        DeleteCredential,
        CreateToken,
        RenewToken,
        ExpireToken,
        DeleteGroup,
        RemoveMembers,
        ResetOffsets,
        DeleteOffsets,
        AlterShareState,
        WriteTransactionMarkers,
        ReassignPartitions,
        MoveReplicas,
        ElectLeaders,
        UpdateFeature,
        UnregisterNode,
        AddVoter,
        RemoveVoter,
    }

    pub enum ChangeOutcome {
        /// The broker confirmed it.
        Success,
        /// The broker confirmed it for some partitions and not for others.
        Partial,
        /// The broker or the proxy's policy did not permit it.
        Denied,
        /// The broker refused it for another reason.
        Failure,
        /// It may have happened: a timeout or a lost connection.
        Unknown,
    }
}
