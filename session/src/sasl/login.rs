//! Follows a SASL login as it passes between the client and the broker.
//!
//! No message says "the login is complete", so each mechanism's own rule decides that. The name in the
//! client's message is only a claim until then. Nothing is altered, and no secret is kept.

use kwitness_events::text::clipped;
use kwitness_events::{Decider, SaslFailure, SaslSuccess};
use kwitness_protocol::code;

use super::aws;
use super::bearer::{Bearer, Refusal};
use super::mechanism::{self, Claim, Mechanism, NameKind, Reply, Step};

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
    /// Only the first token of a Kerberos login holds the ticket that the broker checks.
    has_sent_token: bool,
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
        let abandoned = self.fail("the client started another login", None);
        self.attempt = Some(Attempt {
            name: name[..name.floor_char_boundary(MAX_MECHANISM)].into(),
            mechanism: Mechanism::named(name),
            is_bare,
            is_open: false,
            claim: Claim::default(),
            steps: 0,
            has_sent_token: false,
            is_rejected: false,
        });
        abandoned
    }

    pub fn handshake_reply(&mut self, code: i16) -> Option<Outcome> {
        if code != 0 {
            return self.fail(
                &format!("the broker refused the handshake: {}", code::name(code)),
                Some(Decider::Broker),
            );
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
        attempt.has_sent_token = true;
        match attempt.mechanism {
            // This is how a client says that it has read the refusal.
            Mechanism::OAuth if attempt.is_rejected && bytes == [1] => {}
            Mechanism::OAuth => {
                let token = mechanism::bearer_token(bytes);
                let bearer = inspect(token);
                attempt.claim = match bearer.name {
                    None => Claim::of_aws_key(token.and_then(aws::key_in_token)),
                    name => Claim { name, kind: NameKind::User, groups: bearer.groups },
                };
                attempt.is_rejected = false;
                return bearer.refusal.map_or(Ok(()), Err);
            }
            Mechanism::Gssapi => {}
            mechanism if attempt.steps == 0 => attempt.claim = mechanism.claim(bytes),
            _ => {}
        }
        Ok(())
    }

    /// Call it before [`Self::token`]. `holder` reads the client's name from a Kerberos ticket.
    pub fn read_ticket(&mut self, holder: impl FnOnce() -> Option<String>) {
        if let Some(attempt) = &mut self.attempt
            && attempt.mechanism == Mechanism::Gssapi
            && !attempt.has_sent_token
        {
            attempt.claim.name = holder();
        }
    }

    /// The proxy has checked a token, and the exchange goes on.
    pub fn challenge(&mut self) {
        self.attempt.iter_mut().for_each(|attempt| attempt.steps += 1);
    }

    /// The proxy has checked the credentials of `user`.
    pub fn accept(
        &mut self,
        user: String,
        groups: Vec<String>,
        lifetime_ms: i64,
    ) -> Option<Outcome> {
        self.attempt.as_mut()?.claim = Claim { name: Some(user), kind: NameKind::User, groups };
        self.succeed(lifetime_ms, Decider::Proxy)
    }

    pub fn token_reply(&mut self, reply: Reply) -> Option<Outcome> {
        // The broker's message is left out: a custom handler could echo the credential in it.
        if reply.code != 0 {
            return self.fail(
                &format!("the broker refused the login: {}", code::name(reply.code)),
                Some(Decider::Broker),
            );
        }
        let attempt = self.attempt.as_mut()?;
        attempt.steps += 1;
        match attempt.mechanism.step(attempt.steps, &reply) {
            Step::More => None,
            Step::Rejected | Step::Complete if attempt.is_rejected => None,
            Step::Rejected => {
                attempt.is_rejected = true;
                Some(attempt.failure(
                    "the broker rejected the token",
                    self.has_succeeded,
                    Some(Decider::Broker),
                ))
            }
            Step::Complete => self.succeed(reply.lifetime_ms, Decider::Broker),
        }
    }

    /// The broker has served an ordinary request, which it does only after a login.
    pub fn served(&mut self) -> Option<Outcome> {
        if self.is_opaque() { self.succeed(0, Decider::Broker) } else { None }
    }

    /// Ends the login in progress, if there is one.
    pub fn fail(&mut self, reason: &str, decided_by: Option<Decider>) -> Option<Outcome> {
        let attempt = self.attempt.take().filter(|attempt| !attempt.is_rejected)?;
        Some(attempt.failure(reason, self.has_succeeded, decided_by))
    }

    fn succeed(&mut self, lifetime_ms: i64, decided_by: Decider) -> Option<Outcome> {
        let Attempt { name: mechanism, claim, .. } = self.attempt.take()?;
        let name_of = |kind| claim.name.clone().filter(|_| claim.kind == kind);
        let success = SaslSuccess {
            authorized_id: name_of(NameKind::User),
            mechanism,
            reauthentication: std::mem::replace(&mut self.has_succeeded, true),
            session_lifetime_ms: Some(lifetime_ms).filter(|lifetime| *lifetime > 0),
            token_id: name_of(NameKind::DelegationToken),
            access_key_id: name_of(NameKind::AwsAccessKey),
            decided_by: Some(decided_by),
        };
        Some(Outcome::Success(success, claim.groups))
    }
}

impl Attempt {
    fn failure(
        &self,
        reason: &str,
        reauthentication: bool,
        decided_by: Option<Decider>,
    ) -> Outcome {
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
            decided_by,
        })
    }
}
