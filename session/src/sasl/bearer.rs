//! What a session needs to know of an OAuth bearer token. Reading and verifying one takes the
//! issuer's keys, so the caller does that.

use kwitness_events::Timestamp;

pub trait TokenInspector: Send + Sync {
    /// `token` is `None` when the client's message does not parse.
    fn inspect(&self, token: Option<&str>, now: Timestamp) -> Bearer;

    /// The short name of the client in the first token of a GSSAPI login, if its ticket can be read.
    fn ticket_holder(&self, _token: &[u8]) -> Option<String> {
        None
    }
}

/// What a token says. Until the broker accepts the token, it is only a claim.
#[derive(Debug, Default, PartialEq)]
pub struct Bearer {
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub refusal: Option<Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the message holds no bearer token")]
    NoToken,
    #[error("the token is not a JWT")]
    Opaque,
    #[error("the token is unsigned or malformed")]
    Malformed,
    #[error("the token's signature algorithm is not supported")]
    Algorithm,
    #[error("the token's header lists a critical extension that is not supported")]
    CriticalHeader,
    #[error("the token is insecure: its RSA key is shorter than 2048 bits")]
    WeakKey,
    #[error("the token's key is not among the issuer's")]
    UnknownKey,
    #[error("the token's signature is wrong")]
    Signature,
    #[error("the token has expired, or has no expiry")]
    Expired,
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token is from another issuer")]
    Issuer,
    #[error("the token is for another audience")]
    Audience,
}
