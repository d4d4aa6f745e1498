//! What a session needs to know of logins that the proxy answers itself. Checking one takes the users
//! file, a clock and time to hash, so the caller does that.

use std::time::Duration;

use kwitness_config::Mechanism;

/// Who answers a client's SASL requests.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Logins {
    #[default]
    Relayed,
    /// The proxy has logged in for the client. It answers as a listener without SASL does.
    NotOffered,
    /// The proxy checks logins with these mechanisms, and connects to a broker only after one.
    Checked(Vec<Mechanism>),
}

/// The outcome of checking one token.
pub enum Verdict {
    /// The exchange goes on with this message to the client.
    Challenge(Vec<u8>),
    Accepted(Accepted),
    /// `reason` is for the trail. The client is only `told` what helps no guessing.
    Refused {
        reason: String,
        told: String,
    },
}

pub struct Accepted {
    pub user: String,
    pub groups: Vec<String>,
    /// The last message to the client.
    pub reply: Vec<u8>,
    pub lifetime: Option<Duration>,
}
