//! The events for opening and closing connections, and for protocol errors.

use super::resource::no_resource;
use crate::declare::{enums, fields};

fields! {
    pub struct ClientAccept {
        /// The proxy's address that the client connected to.
        pub local_address: String,
        /// The load balancer that the connection came through, when it sent a PROXY header.
        pub via_address: Option<String>,
    }

    pub struct ClientClose {
        /// Why the connection ended.
        pub reason: String,
        /// Who ended it.
        pub initiator: Party,
        /// Bytes of Kafka frames received from the client.
        pub bytes_in: u64,
        /// Bytes of Kafka frames sent to the client.
        pub bytes_out: u64,
    }

    pub struct BrokerLink {
        /// The broker's real address. Absent when no broker could be chosen.
        pub broker_address: Option<String>,
        /// The broker's node id. Absent for a bootstrap server.
        pub node_id: Option<i32>,
        /// Why the connection failed or ended.
        pub reason: Option<String>,
    }

    pub struct ProtocolViolation {
        /// The kind of violation.
        pub reason: Violation,
        /// A description of the violation. It never quotes the frame's contents.
        pub detail: String,
        /// The side that sent the frame, or that was too slow.
        pub sender: Party,
    }
}

enums! {
    pub enum Party {
        Client,
        Broker,
        Proxy,
    }

    pub enum Violation {
        /// The bytes are not what the API and version prescribe.
        MalformedFrame,
        /// The frame's length is over the limit.
        FrameTooLarge,
        /// The API key is not one that brokers offer to clients.
        UnknownApi,
        /// The version is too old or too new.
        UnsupportedVersion,
        /// A Produce request names one partition twice.
        DuplicatePartition,
        /// A response does not match any request in flight.
        UnexpectedResponse,
        /// The peer speaks TLS, HTTP or another protocol that this port does not expect.
        WrongProtocol,
        /// One of the other configured `limits` was exceeded.
        LimitExceeded,
    }
}

no_resource!(ClientAccept, ClientClose, BrokerLink, ProtocolViolation);
