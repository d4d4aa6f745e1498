use std::sync::Arc;

use uuid::Uuid;

use super::{fields, words};
use crate::{Op, ResourceType};

fields! {
    #[derive(Eq, Hash)]
    pub struct Decision {
        /// The operation, as Kafka's ACLs name it.
        pub op: Op,
        /// Present when the wire does not show which operation was decided: it was one of these.
        pub possible_ops: Option<Vec<Op>>,
        /// The type of the resource.
        pub resource_type: ResourceType,
        /// The name of the resource. Absent when the wire does not show it.
        pub resource_name: Option<Arc<str>>,
        /// The topic's id, when no broker would tell its name.
        pub topic_id: Option<Uuid>,
        /// Who decided.
        pub decided_by: Decider,
    }
}

words! {
    pub enum Decider {
        /// The broker's authorizer, as its answer shows.
        Broker,
        /// The proxy's own policy.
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
        }
    }
}
