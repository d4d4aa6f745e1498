//! The events for SASL authentication.

use super::decision::Decider;
use super::resource::no_resource;
use crate::declare::{fields, is_false};

fields! {
    pub struct SaslSuccess {
        /// The authenticated user name. Absent if the SASL exchange does not reveal it.
        pub authorized_id: Option<String>,
        /// The SASL mechanism.
        pub mechanism: String,
        /// Whether this is a re-authentication of a session that had logged in before.
        pub reauthentication: bool,
        /// The session lifetime that was granted. Absent if the session never expires.
        pub session_lifetime_ms: Option<i64>,
        /// The id of the delegation token that was used. The SASL exchange does not reveal the
        /// token's owner.
        pub token_id: Option<String>,
        /// The AWS access key id that signed an Amazon MSK IAM login.
        pub access_key_id: Option<String>,
        /// Who checked the credentials. Absent in events of older releases.
        pub decided_by: Option<Decider>,
    }

    pub struct SessionExpired {}

    pub struct SaslFailure {
        /// The user name that the client claimed. It has not been authenticated.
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
        /// Who refused the login. Absent if the connection ended before anyone had decided.
        pub decided_by: Option<Decider>,
    }
}

no_resource!(SaslSuccess, SessionExpired, SaslFailure);
