//! The work that a session leaves to its caller, because it takes a socket or a long time.

use bytes::Bytes;
use kwitness_config::Mechanism;

use crate::in_flight::Relayed;

/// What a session needs from its caller before it can go on.
#[derive(Clone)]
pub enum Errand {
    /// What the broker offers, for `Session::answer_api_versions`.
    ApiVersions,
    /// A verdict on a token, for `Session::answer_token`.
    Token { mechanism: Mechanism, token: Bytes },
    /// A connection to a broker, and then `Session::connected`.
    Connect,
}

/// The state of a session whose logins the proxy checks.
#[derive(Default)]
pub struct OwnLogin {
    pub mechanism: Option<Mechanism>,
    /// With the request that waits for it, which a token without a header lacks.
    pub errand: Option<(Errand, Option<Relayed>)>,
}
