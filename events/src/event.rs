//! An event as the proxy creates it, before the bus has given it a sequence number.

use std::borrow::Cow;
use std::sync::Arc;

use uuid::Uuid;

use crate::declare::{fields, is_false};
use crate::{Body, Redaction, Timestamp};

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub timestamp: Timestamp,
    pub session: Option<Arc<Session>>,
    pub request: Option<RequestRef>,
    pub coalesced: Option<Coalesced>,
    pub body: Body,
    /// The fields to omit or pseudonymize when the event is written.
    pub redaction: Option<Arc<Redaction>>,
}

impl Event {
    /// An event that belongs to no session.
    pub fn of_process(timestamp: Timestamp, body: Body) -> Self {
        Self { timestamp, session: None, request: None, coalesced: None, body, redaction: None }
    }
}

fields! {
    pub struct Process {
        /// A random id for each run of the proxy. Together with `seq` it identifies an event.
        pub process_uuid: Uuid,
        /// The configured `instanceName`.
        pub instance_name: Option<String>,
    }

    #[derive(Default)]
    pub struct Session {
        /// A random id for each client connection.
        pub session_id: Uuid,
        /// The virtual cluster that the client connected to. Absent when several share the port and
        /// the client named none of them.
        pub virtual_cluster: Option<Arc<str>>,
        /// The client's address and port.
        pub peer_address: String,
        /// The authenticated principal, written as in Kafka's ACLs, or `User:ANONYMOUS` if the
        /// client did not authenticate. For a delegation token it is `DelegationToken:` followed by
        /// the token's id, and for Amazon MSK IAM it is `AwsAccessKey:` followed by the access key
        /// id. Absent until the principal is known.
        pub principal: Option<String>,
        /// The principal under which the proxy connected to the broker for this client. Present
        /// with `target.clientIdentity` or a gateway's `sasl`, where it differs from `principal`.
        pub broker_principal: Option<String>,
        /// Present if the client logged in, but the SASL exchange does not reveal its principal.
        #[serde(default, skip_serializing_if = "is_false")]
        pub identity_unknown: bool,
        /// The groups in the client's OAuth token.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub groups: Vec<String>,
        /// The client id in the request header. The client chooses it.
        pub client_id: Option<String>,
        /// The client's software name and version. The client chooses them.
        pub user_agent: Option<String>,
    }

    pub struct RequestRef {
        /// The Kafka API of the request that caused the event.
        pub api: Cow<'static, str>,
        /// The request's correlation id. In a coalesced event, that of the last request.
        pub correlation_id: i32,
    }

    #[derive(Copy)]
    pub struct Coalesced {
        /// How many occurrences the event stands for. Absent means 1.
        pub count: u64,
        /// When the first of them happened.
        pub first_timestamp: Timestamp,
    }
}
