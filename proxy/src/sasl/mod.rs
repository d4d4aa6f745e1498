//! Follows a SASL login as it passes. Nothing is altered, and no secret is kept.

mod mechanism;
#[cfg(test)]
mod tests;

use kwitness_events::{SaslFailure, SaslSuccess};

use self::mechanism::{Claim, Mechanism, Step};
use crate::wire::error_name;

/// Longer than the name of any registered mechanism.
const MAX_MECHANISM: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Success(SaslSuccess),
    Failure(SaslFailure),
}

#[derive(Default)]
pub struct Login {
    attempt: Option<Attempt>,
    has_succeeded: bool,
}

struct Attempt {
    name: String,
    mechanism: Mechanism,
    /// After handshake v0, tokens travel as frames without a header.
    is_bare: bool,
    /// Whether the broker has accepted the handshake.
    is_open: bool,
    claim: Claim,
    /// Tokens that the broker has accepted.
    steps: usize,
}

/// The broker's answer to a token.
pub struct Reply<'a> {
    pub code: i16,
    pub bytes: &'a [u8],
    pub lifetime_ms: i64,
}

impl Login {
    pub fn is_in_progress(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn expects_bare_token(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.is_open && attempt.is_bare)
    }

    /// Whether the end of the exchange cannot be told from its tokens.
    pub fn is_opaque(&self) -> bool {
        self.attempt
            .as_ref()
            .is_some_and(|attempt| attempt.is_open && attempt.mechanism == Mechanism::Opaque)
    }

    /// A handshake in the middle of a login abandons that login.
    pub fn handshake(&mut self, name: &str, is_bare: bool) -> Option<Outcome> {
        let abandoned = self.fail("the client started another login");
        self.attempt = Some(Attempt {
            name: name[..name.floor_char_boundary(MAX_MECHANISM)].into(),
            mechanism: Mechanism::named(name),
            is_bare,
            is_open: false,
            claim: Claim::default(),
            steps: 0,
        });
        abandoned
    }

    pub fn handshake_reply(&mut self, code: i16) -> Option<Outcome> {
        if code != 0 {
            return self.fail(&format!("the broker refused the handshake: {}", error_name(code)));
        }
        self.attempt.as_mut()?.is_open = true;
        None
    }

    pub fn token(&mut self, bytes: &[u8]) {
        if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.steps == 0) {
            attempt.claim = attempt.mechanism.claim(bytes);
        }
    }

    pub fn token_reply(&mut self, reply: Reply) -> Option<Outcome> {
        // The broker's message is left out: a custom handler could echo the credential in it.
        if reply.code != 0 {
            return self.fail(&format!("the broker refused the login: {}", error_name(reply.code)));
        }
        let attempt = self.attempt.as_mut()?;
        attempt.steps += 1;
        match attempt.mechanism.step(attempt.steps, &reply) {
            Step::More => None,
            Step::Complete => self.succeed(reply.lifetime_ms),
        }
    }

    /// The broker has served an ordinary request, which it does only after a login.
    pub fn served(&mut self) -> Option<Outcome> {
        if self.is_opaque() { self.succeed(0) } else { None }
    }

    /// Ends the login in progress, if there is one.
    pub fn fail(&mut self, reason: &str) -> Option<Outcome> {
        let attempt = self.attempt.take()?;
        Some(Outcome::Failure(SaslFailure {
            attempted_authorized_id: attempt.claim.name,
            mechanism: Some(attempt.name),
            reason: reason.into(),
            reauthentication: self.has_succeeded,
        }))
    }

    fn succeed(&mut self, lifetime_ms: i64) -> Option<Outcome> {
        let Attempt { name: mechanism, claim, .. } = self.attempt.take()?;
        let (authorized_id, token_id) =
            if claim.is_token { (None, claim.name) } else { (claim.name, None) };
        Some(Outcome::Success(SaslSuccess {
            authorized_id,
            mechanism,
            reauthentication: std::mem::replace(&mut self.has_succeeded, true),
            session_lifetime_ms: Some(lifetime_ms).filter(|lifetime| *lifetime > 0),
            token_id,
        }))
    }
}
