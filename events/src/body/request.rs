//! The events for listings, and for requests that an audit rule asks to record.

use serde_json::Value;

use super::resource::{HasResource, no_resource};
use crate::declare::fields;
use crate::{Op, ResourceType};

fields! {
    #[derive(Eq, Hash)]
    pub struct ResourcesListed {
        /// The type of the resources.
        pub resource_type: ResourceType,
        /// The names that the client asked for. Absent when it asked for all. More than 100 names
        /// are spread over several events.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub names: Vec<String>,
        /// The number of resources in the response that the client received.
        pub returned: u64,
    }

    pub struct RequestDetails {
        /// The version of the API.
        pub api_version: i16,
        /// The first error code in the response, or 0 if it has none. Absent if no response
        /// arrived.
        pub error_code: Option<i16>,
        /// Kafka's name for that error.
        pub error: Option<String>,
        /// The request, with the field names of Kafka's protocol. Recorded at level `request` and
        /// above.
        pub request: Option<Value>,
        /// The response that the client received. Recorded at level `response` and above.
        pub response: Option<Value>,
    }
}

impl HasResource for ResourcesListed {
    fn resource(&self) -> Option<(ResourceType, &str)> {
        Some((self.resource_type, ""))
    }

    fn op(&self) -> Option<Op> {
        None
    }
}

no_resource!(RequestDetails);
