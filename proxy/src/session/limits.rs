//! The sizes and times that a session is held to.

use std::time::Instant;

use kwitness_events::{Party, Violation};

use super::{Fault, Session};
use crate::api::METADATA;
use crate::clock::Now;

const MAX_LOGIN_ELEMENTS: usize = 4;

impl Session {
    pub fn max_request_size(&self) -> usize {
        let limits = &self.setup.limits;
        match self.is_stranger() {
            true => limits.max_login_request_size.bytes().min(limits.max_request_size.bytes()),
            false => limits.max_request_size.bytes(),
        }
    }

    /// Each element can become an event. Metadata leaves none unless it is answered, and is how the
    /// proxy learns that a cluster no longer wants logins.
    pub(super) fn max_elements(&self, key: i16) -> usize {
        match self.is_stranger() && key != METADATA {
            true => MAX_LOGIN_ELEMENTS,
            false => self.setup.limits.max_array_elements.get(),
        }
    }

    pub fn max_response_size(&self) -> usize {
        self.setup.limits.max_response_size.bytes()
    }

    /// For time that passed while the proxy itself held the traffic back.
    pub fn excuse_wait(&mut self, now: Now) {
        (self.last_frame, self.login_began) = (now.instant, now.instant);
    }

    fn is_stranger(&self) -> bool {
        self.awaits_login() && !self.login.has_succeeded()
    }

    /// The end of an opaque login shows only at the next request, which may be late and large.
    fn awaits_login(&self) -> bool {
        match self.login.is_in_progress() {
            true => !self.login.is_opaque(),
            false => !self.login.has_succeeded() && self.setup.topology.needs_login(),
        }
    }

    /// The moment at which the session runs out of time, and whether that is for its login.
    pub(super) fn time_limit(&self) -> Option<(Instant, bool)> {
        let limits = &self.setup.limits;
        match self.awaits_login() {
            _ if self.ending.is_some() => None,
            true => Some((self.login_began.checked_add(limits.login_timeout.0)?, true)),
            false => Some((self.last_frame.checked_add(limits.idle_timeout.0)?, false)),
        }
    }

    pub(super) fn enforce_time_limit(&mut self, now: Now) {
        let Some((_, is_login)) = self.time_limit().filter(|(at, _)| *at <= now.instant) else {
            return;
        };
        let limit = match is_login {
            true => format!("{:?} (limits.loginTimeout)", self.setup.limits.login_timeout.0),
            false => format!("{:?} (limits.idleTimeout)", self.setup.limits.idle_timeout.0),
        };
        let (sender, detail) = if !self.awaiting.is_empty() {
            (Party::Broker, format!("no answer within {limit}"))
        } else if is_login {
            (Party::Client, format!("no login within {limit}"))
        } else {
            // Clients leave connections unused all the time, so this is nobody's fault.
            return self.end(Party::Proxy, &format!("idle for {limit}"), now.instant);
        };
        self.violation(sender, Fault::new(Violation::LimitExceeded, detail), now);
    }
}
