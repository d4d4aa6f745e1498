//! The events for authorization decisions.

use std::sync::Arc;

use uuid::Uuid;

use super::resource::HasResource;
use crate::declare::{enums, fields, is_false};
use crate::{Op, ResourceType};

fields! {
    #[derive(Eq, Hash)]
    pub struct Decision {
        /// The operation, as Kafka's ACLs name it.
        pub op: Op,
        /// Present if the response does not show which operation the broker checked. It was one of
        /// these.
        pub possible_ops: Option<Vec<Op>>,
        /// Present if this operation on the Cluster resource would also have authorized the
        /// request. The response does not show which of the two ACLs applied.
        pub or_cluster_op: Option<Op>,
        /// The type of the resource.
        pub resource_type: ResourceType,
        /// The name of the resource. Absent if neither the request nor the response contains it.
        pub resource_name: Option<Arc<str>>,
        /// The topic id, if the proxy could not resolve it to a name.
        pub topic_id: Option<Uuid>,
        /// Who decided.
        pub decided_by: Decider,
        /// The name of the proxy's policy.
        pub policy_name: Option<Arc<str>>,
        /// The policy rule that decided. Absent if the operation was denied because no rule
        /// matched.
        pub matched_rule: Option<Arc<str>>,
        /// Present when the policy is in `dryRun` mode, so that the decision had no effect.
        #[serde(default, skip_serializing_if = "is_false")]
        pub dry_run: bool,
        /// Present the first time that the broker lets a session use cluster-admin rights.
        #[serde(default, skip_serializing_if = "is_false")]
        pub admin_like: bool,
    }
}

fields! {
    #[derive(Eq, Hash)]
    pub struct Requested {
        /// The operation, as Kafka's ACLs name it.
        pub op: Option<Op>,
        /// For a change to the cluster, the `action` of the `AdminChange` that will follow.
        pub action: Option<crate::Action>,
        /// The type of the resource.
        pub resource_type: ResourceType,
        /// The name of the resource. Absent if neither the request nor the response contains it.
        pub resource_name: Option<Arc<str>>,
        /// The topic id, if the proxy could not resolve it to a name.
        pub topic_id: Option<Uuid>,
    }
}

enums! {
    pub enum Decider {
        /// The broker, as its answer shows.
        Broker,
        /// The proxy, by its own policy or its own check of a login.
        Proxy,
    }
}

impl Decision {
    pub fn by_broker(op: Op, resource_type: ResourceType, resource_name: Option<Arc<str>>) -> Self {
        Self {
            op,
            possible_ops: None,
            resource_type,
            resource_name,
            topic_id: None,
            decided_by: Decider::Broker,
            or_cluster_op: None,
            policy_name: None,
            matched_rule: None,
            dry_run: false,
            admin_like: false,
        }
    }
}

impl HasResource for Decision {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((self.resource_type, self.resource_name.as_deref().unwrap_or("")))
    }

    fn op(&self) -> Option<Op> {
        Some(self.op)
    }
}

impl HasResource for Requested {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((self.resource_type, self.resource_name.as_deref().unwrap_or("")))
    }

    fn op(&self) -> Option<Op> {
        self.op
    }
}
