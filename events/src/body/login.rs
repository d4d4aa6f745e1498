use super::{fields, is_false};

fields! {
    pub struct SaslSuccess {
        /// The name that the login proved. Absent when the exchange does not show it.
        pub authorized_id: Option<String>,
        /// The SASL mechanism.
        pub mechanism: String,
        /// Whether the session had logged in before.
        pub reauthentication: bool,
        /// How long the broker lets the session live. Absent when it never expires.
        pub session_lifetime_ms: Option<i64>,
        /// The id of the delegation token that was used. Its owner is not on the wire.
        pub token_id: Option<String>,
    }

    pub struct SessionExpired {}

    pub struct SaslFailure {
        /// The name that the client claimed. It is unproven.
        pub attempted_authorized_id: Option<String>,
        /// The SASL mechanism that the client asked for.
        pub mechanism: Option<String>,
        /// `peerAddress` without its port, for counting attempts by address.
        pub peer_ip: Option<String>,
        /// Why the login failed.
        pub reason: String,
        /// Present when the session had logged in before.
        #[serde(default, skip_serializing_if = "is_false")]
        pub reauthentication: bool,
    }
}
