use super::{fields, words};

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
        /// The kind of fault.
        pub reason: Violation,
        /// The fault in words. It never quotes the frame.
        pub detail: String,
        /// Who sent the frame, or was too slow.
        pub sender: Party,
    }
}

words! {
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
        /// A response answers no request in flight.
        UnexpectedResponse,
        /// The peer speaks TLS, HTTP or something else that this port does not.
        WrongProtocol,
        /// Another of the configured `limits` was passed.
        LimitExceeded,
    }
}
