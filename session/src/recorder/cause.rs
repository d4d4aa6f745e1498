//! Which request an event belongs to, and what kind of client sent it.

use kwitness_events::RequestRef;

/// The request that something happened in.
#[derive(Clone, Copy)]
pub struct Cause {
    pub key: i16,
    pub api: &'static str,
    pub correlation_id: i32,
}

impl From<Cause> for RequestRef {
    fn from(cause: Cause) -> Self {
        Self { api: cause.api.into(), correlation_id: cause.correlation_id }
    }
}

/// What a client id says of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ClientRole {
    Client,
    /// It looks like another proxy's emitter. Anyone can claim that, so it exempts nothing.
    OtherEmitter,
    OwnEmitter,
}
