//! Follows a SASL login as it passes between the client and the broker.
//!
//! No message says "the login is complete", so each mechanism's own rule decides that. The name in the
//! client's message is only a claim until then. Nothing is altered, and no secret is kept.

use kwitness_events::text::clipped;
use kwitness_events::{SaslFailure, SaslSuccess};
use kwitness_protocol::code;

use super::bearer::{Bearer, Refusal};
use super::mechanism::{self, Claim, Mechanism, Reply, Step};

/// Longer than the name of any registered mechanism.
const MAX_MECHANISM: usize = 64;
/// Anyone can attempt a name, and must not fill the journal with it.
const MAX_ATTEMPTED: usize = 1024;

#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// With the principal's groups.
    Success(SaslSuccess, Vec<String>),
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
    /// The latest token was refused and recorded so. Only a fresh one is another attempt.
    is_rejected: bool,
}

impl Login {
    pub fn is_in_progress(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn has_succeeded(&self) -> bool {
        self.has_succeeded
    }

    pub fn expects_bare_token(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.is_open && attempt.is_bare)
    }

    /// Whether the end of the exchange cannot be told from its tokens.
    pub fn is_opaque(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| {
            attempt.is_open && matches!(attempt.mechanism, Mechanism::Gssapi | Mechanism::Opaque)
        })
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
            is_rejected: false,
        });
        abandoned
    }

    pub fn handshake_reply(&mut self, code: i16) -> Option<Outcome> {
        if code != 0 {
            return self.fail(&format!("the broker refused the handshake: {}", code::name(code)));
        }
        self.attempt.as_mut()?.is_open = true;
        None
    }

    /// An error means that the proxy itself refuses the token, which must then not be forwarded.
    pub fn token(
        &mut self,
        bytes: &[u8],
        inspect: impl FnOnce(Option<&str>) -> Bearer,
    ) -> Result<(), Refusal> {
        let Some(attempt) = &mut self.attempt else { return Ok(()) };
        match attempt.mechanism {
            // This is how a client says that it has read the refusal.
            Mechanism::OAuth if attempt.is_rejected && bytes == [1] => {}
            Mechanism::OAuth => {
                let bearer = inspect(mechanism::bearer_token(bytes));
                attempt.claim = Claim { name: bearer.name, is_token: false, groups: bearer.groups };
                attempt.is_rejected = false;
                return bearer.refusal.map_or(Ok(()), Err);
            }
            mechanism if attempt.steps == 0 => attempt.claim = mechanism.claim(bytes),
            _ => {}
        }
        Ok(())
    }

    pub fn token_reply(&mut self, reply: Reply) -> Option<Outcome> {
        // The broker's message is left out: a custom handler could echo the credential in it.
        if reply.code != 0 {
            return self.fail(&format!("the broker refused the login: {}", code::name(reply.code)));
        }
        let attempt = self.attempt.as_mut()?;
        attempt.steps += 1;
        match attempt.mechanism.step(attempt.steps, &reply) {
            Step::More => None,
            Step::Rejected | Step::Complete if attempt.is_rejected => None,
            Step::Rejected => {
                attempt.is_rejected = true;
                Some(attempt.failure("the broker rejected the token", self.has_succeeded))
            }
            Step::Complete => self.succeed(reply.lifetime_ms),
        }
    }

    /// The broker has served an ordinary request, which it does only after a login.
    pub fn served(&mut self) -> Option<Outcome> {
        if self.is_opaque() { self.succeed(0) } else { None }
    }

    /// Ends the login in progress, if there is one.
    pub fn fail(&mut self, reason: &str) -> Option<Outcome> {
        let attempt = self.attempt.take().filter(|attempt| !attempt.is_rejected)?;
        Some(attempt.failure(reason, self.has_succeeded))
    }

    fn succeed(&mut self, lifetime_ms: i64) -> Option<Outcome> {
        let Attempt { name: mechanism, claim, .. } = self.attempt.take()?;
        let (authorized_id, token_id) =
            if claim.is_token { (None, claim.name) } else { (claim.name, None) };
        let success = SaslSuccess {
            authorized_id,
            mechanism,
            reauthentication: std::mem::replace(&mut self.has_succeeded, true),
            session_lifetime_ms: Some(lifetime_ms).filter(|lifetime| *lifetime > 0),
            token_id,
        };
        Some(Outcome::Success(success, claim.groups))
    }
}

impl Attempt {
    fn failure(&self, reason: &str, reauthentication: bool) -> Outcome {
        Outcome::Failure(SaslFailure {
            attempted_authorized_id: self
                .claim
                .name
                .as_deref()
                .map(|name| clipped(name, MAX_ATTEMPTED).into()),
            mechanism: Some(self.name.clone()),
            peer_ip: None,
            reason: reason.into(),
            reauthentication,
        })
    }
}
