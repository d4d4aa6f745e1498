//! The phases of a session.
//!
//! ```text
//! Connecting -> Serving <-> Holding
//!      |           |           |
//!      +-------> Closing <-----+
//! ```
//!
//! A session whose login the proxy checks starts in `Serving`, and is `Connecting` after that login.
//!
//! A closing session takes no more requests, but those in flight get until a deadline, because their
//! responses tell what became of the client's writes. The first reason to close stands, and so does
//! the earliest deadline.

use std::time::Instant;

use bytes::Bytes;
use kwitness_events::Party;

pub enum Lifecycle {
    /// There is no connection to a broker yet.
    Connecting,
    Serving,
    /// One request is held back, and the client is not read.
    Holding(Held),
    Closing(Box<Closing>),
}

/// A request that cannot be judged yet.
pub struct Held {
    pub frame: Bytes,
    pub awaits: Awaited,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    /// The broker's answer to a request of the proxy's own.
    InternalResponse,
    /// The issuer's current keys, for an OAuth token whose key is unknown.
    SigningKeys,
    /// The outcome of an [`Errand`](crate::Errand).
    Errand,
}

pub struct Closing {
    closer: Closer,
    deadline: Instant,
    /// A request that was held when the session began to close is still served.
    held: Option<Held>,
    is_aborted: bool,
    is_client_gone: bool,
}

/// Who ends a connection, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Closer {
    Client(String),
    Broker(String),
    Proxy(String),
    /// The whole proxy is stopping.
    Shutdown,
}

impl Closer {
    /// The `initiator` and the `reason` of the closing events.
    pub fn describe(self) -> (Party, String) {
        match self {
            Self::Client(reason) => (Party::Client, reason),
            Self::Broker(reason) => (Party::Broker, reason),
            Self::Proxy(reason) => (Party::Proxy, reason),
            Self::Shutdown => (Party::Proxy, "the proxy is shutting down".into()),
        }
    }
}

impl Lifecycle {
    pub fn connected(&mut self) {
        if matches!(self, Self::Connecting) {
            *self = Self::Serving;
        }
    }

    /// For a session that has served a login without a broker.
    pub fn await_broker(&mut self) {
        if matches!(self, Self::Serving) {
            *self = Self::Connecting;
        }
    }

    pub fn hold(&mut self, frame: Bytes, awaits: Awaited) {
        match self {
            Self::Closing(closing) => closing.held = Some(Held { frame, awaits }),
            _ => *self = Self::Holding(Held { frame, awaits }),
        }
    }

    /// What the held request waits for, if one is held.
    pub fn awaited(&self) -> Option<Awaited> {
        match self {
            Self::Holding(held) => Some(held.awaits),
            Self::Closing(closing) => closing.held.as_ref().map(|held| held.awaits),
            Self::Connecting | Self::Serving => None,
        }
    }

    pub fn take_held(&mut self) -> Option<Held> {
        match std::mem::replace(self, Self::Serving) {
            Self::Holding(held) => Some(held),
            other => {
                *self = other;
                self.closing_mut()?.held.take()
            }
        }
    }

    pub fn close(&mut self, closer: Closer, deadline: Instant) {
        let is_client_gone = matches!(closer, Closer::Client(_));
        if let Self::Closing(closing) = self {
            closing.deadline = closing.deadline.min(deadline);
            closing.is_client_gone |= is_client_gone;
        } else {
            let held = self.take_held();
            *self = Self::Closing(Box::new(Closing {
                closer,
                deadline,
                held,
                is_aborted: false,
                is_client_gone,
            }));
        }
    }

    /// Notes that the session ends with requests unanswered or responses unsent.
    pub fn abort(&mut self) {
        if let Some(closing) = self.closing_mut() {
            closing.is_aborted = true;
        }
    }

    pub fn closer(&self) -> Option<&Closer> {
        self.closing().map(|closing| &closing.closer)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.closing().map(|closing| closing.deadline)
    }

    pub fn is_aborted(&self) -> bool {
        self.closing().is_some_and(|closing| closing.is_aborted)
    }

    pub fn is_client_gone(&self) -> bool {
        self.closing().is_some_and(|closing| closing.is_client_gone)
    }

    fn closing(&self) -> Option<&Closing> {
        if let Self::Closing(closing) = self { Some(closing) } else { None }
    }

    fn closing_mut(&mut self) -> Option<&mut Closing> {
        if let Self::Closing(closing) = self { Some(closing) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    #[expect(clippy::disallowed_methods)]
    fn closing_keeps_the_held_request_the_first_closer_and_the_earliest_deadline() {
        let (mut lifecycle, now) = (Lifecycle::Connecting, Instant::now());
        lifecycle.connected();
        lifecycle.hold("request".into(), Awaited::InternalResponse);
        lifecycle.close(Closer::Shutdown, now + Duration::from_secs(9));
        assert!(!lifecycle.is_client_gone());
        lifecycle.close(Closer::Client("left".into()), now);
        lifecycle.connected();
        assert_eq!(
            (lifecycle.closer(), lifecycle.deadline()),
            (Some(&Closer::Shutdown), Some(now))
        );
        assert!(lifecycle.is_client_gone());
        assert_eq!(lifecycle.take_held().unwrap().frame, "request");
        assert!(lifecycle.awaited().is_none() && lifecycle.closer().is_some());
    }
}
