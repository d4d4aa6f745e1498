use serde_json::Value;

use super::fields;
use crate::ResourceType;

fields! {
    #[derive(Eq, Hash)]
    pub struct ResourcesListed {
        /// The type of the resources.
        pub resource_type: ResourceType,
        /// The names that the client asked for. Absent when it asked for all. More than 100 names
        /// are spread over several events.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub names: Vec<String>,
        /// How many resources the answer showed to the client.
        pub returned: u64,
    }

    pub struct RequestDetails {
        /// The version of the API.
        pub api_version: i16,
        /// The first error code in the answer, or 0 if it has none. Absent when no answer came.
        pub error_code: Option<i16>,
        /// Kafka's name for that error.
        pub error: Option<String>,
        /// From the level `request`: the request, in the fields of Kafka's protocol.
        pub request: Option<Value>,
        /// From the level `response`: the answer that the client got.
        pub response: Option<Value>,
    }
}
