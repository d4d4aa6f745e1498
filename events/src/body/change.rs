//! The event for a change to the cluster, such as a new topic, ACL or configuration.

use serde_json::Value;
use uuid::Uuid;

use super::resource::HasResource;
use crate::declare::{enums, fields, is_false};
use crate::{Op, ResourceType};

fields! {
    pub struct AdminChange {
        /// What was done.
        pub action: Action,
        /// The ACL operation that the change requires.
        pub op: Option<Op>,
        /// The type of the resource. For an ACL, this is the type of the resource that the ACL
        /// applies to.
        pub resource_type: ResourceType,
        /// The name of the resource. Absent if neither the request nor the response contains it.
        pub resource_name: Option<String>,
        /// The topic id. Present if the topic was created or deleted, or if the proxy could not
        /// resolve the id to a name.
        pub topic_id: Option<Uuid>,
        /// The result of the change.
        pub outcome: ChangeOutcome,
        /// Kafka's name for the error.
        pub error: Option<String>,
        /// Present when the client only asked whether the change would work. Nothing was changed.
        #[serde(default, skip_serializing_if = "is_false")]
        pub validate_only: bool,
        /// Present if a new ACL grants rights on the cluster, or on all resources of a type.
        #[serde(default, skip_serializing_if = "is_false")]
        pub admin_like: bool,
        /// The `retention.ms` that a configuration change sets, as a number. Recorded at level
        /// `request` and above.
        pub retention_ms: Option<i64>,
        /// The request, with the field names of Kafka's protocol. Recorded at level `request` and
        /// above.
        pub request: Option<Value>,
        /// The response. Recorded at level `response` and above.
        pub response: Option<Value>,
        /// The resource's configuration before it was changed, or before the topic was deleted.
        /// Recorded at level `state`.
        pub before: Option<Value>,
        /// The resource's configuration after the change, once the broker reports it. Recorded at
        /// level `state`.
        pub after: Option<Value>,
    }
}

enums! {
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
        /// The change may have happened, because the request timed out or the connection was lost.
        Unknown,
    }
}

impl HasResource for AdminChange {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((self.resource_type, self.resource_name.as_deref().unwrap_or("")))
    }

    fn op(&self) -> Option<Op> {
        self.op
    }
}
