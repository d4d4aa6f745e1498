//! The sizes and times that a session is held to. A client that has not logged in gets less of both.

use std::sync::Arc;
use std::time::Instant;

use kwitness_config::Limits;
use kwitness_protocol::key;

use crate::authenticator::LoginStage;

const MAX_LOGIN_ELEMENTS: usize = 4;

pub struct SessionLimits {
    config: Arc<Limits>,
    last_frame: Instant,
    /// When the connection was made, or a re-authentication started.
    login_began: Instant,
}

/// A timeout that has run out, with the limit as messages give it.
pub enum Timeout {
    Login(String),
    Idle(String),
}

impl SessionLimits {
    pub fn new(config: Arc<Limits>, now: Instant) -> Self {
        Self { config, last_frame: now, login_began: now }
    }

    pub fn max_request_size(&self, stage: LoginStage) -> usize {
        let size = self.config.max_request_size.bytes();
        match stage {
            LoginStage::Unauthenticated => size.min(self.config.max_login_request_size.bytes()),
            LoginStage::Reauthenticating | LoginStage::Settled => size,
        }
    }

    /// Each array element of a request can become an event, so a client without a login may send only
    /// a few. Metadata is exempt: it leaves no events unless the broker serves it, and it is how the
    /// proxy learns that a cluster no longer wants logins.
    pub fn max_elements(&self, stage: LoginStage, api_key: i16) -> usize {
        match stage == LoginStage::Unauthenticated && api_key != key::METADATA {
            true => MAX_LOGIN_ELEMENTS,
            false => self.config.max_array_elements.get(),
        }
    }

    pub fn max_response_size(&self) -> usize {
        self.config.max_response_size.bytes()
    }

    pub fn max_in_flight(&self) -> usize {
        self.config.max_in_flight.get()
    }

    pub fn note_frame(&mut self, now: Instant) {
        self.last_frame = now;
    }

    /// Starts both timeouts again.
    pub fn restart(&mut self, now: Instant) {
        (self.last_frame, self.login_began) = (now, now);
    }

    pub fn deadline(&self, stage: LoginStage) -> Option<Instant> {
        match stage {
            LoginStage::Settled => self.last_frame.checked_add(self.config.idle_timeout.0),
            _ => self.login_began.checked_add(self.config.login_timeout.0),
        }
    }

    pub fn expired(&self, stage: LoginStage, now: Instant) -> Option<Timeout> {
        self.deadline(stage).filter(|deadline| *deadline <= now)?;
        Some(match stage {
            LoginStage::Settled => {
                Timeout::Idle(format!("{:?} (limits.idleTimeout)", self.config.idle_timeout.0))
            }
            _ => Timeout::Login(format!("{:?} (limits.loginTimeout)", self.config.login_timeout.0)),
        })
    }
}
