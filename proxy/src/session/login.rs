//! Connects the SASL observer to the session's frames and to its identity.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use kwitness_events::{Body, Party, SaslFailure, SessionExpired};

use super::Session;
use super::exchange::{Call, Exchange, Memo};
use crate::api::SASL_HANDSHAKE;
use crate::audit::Cause;
use crate::clock::Now;
use crate::oauth::{Keys, Refusal};
use crate::sasl::{Outcome, Reply};
use crate::wire::{Draft, PREFIX, View};

const ANONYMOUS: &str = "User:ANONYMOUS";
const ILLEGAL_SASL_STATE: i16 = 34;
const SASL_AUTHENTICATION_FAILED: i16 = 58;

/// When the broker will consider the login expired.
#[derive(Default)]
pub(super) struct Expiry {
    /// The broker counts from some moment after this, so `at` is never too late.
    token_sent: Option<Instant>,
    at: Option<Instant>,
    was_used_after: bool,
}

impl Session {
    /// An ordinary request without a login makes the session anonymous.
    pub(super) fn note_ordinary_request(&mut self, now: Now) {
        self.expiry.was_used_after = self.expiry.at.is_some_and(|at| at <= now.instant);
        let session = self.recorder.session();
        if session.principal.is_none() && !session.identity_unknown && !self.login.is_in_progress()
        {
            self.recorder.update(|session| session.principal = Some(ANONYMOUS.into()));
        }
    }

    /// `None` when the request is not to be forwarded.
    pub(super) fn login_request(
        &mut self,
        call: Call,
        request: View,
        frame: &Bytes,
        may_wait: bool,
        now: Now,
    ) -> Option<Memo> {
        if call.api.key() != SASL_HANDSHAKE {
            return self
                .take_token(request.bytes("authBytes"), Some(call), frame, may_wait, now)
                .then_some(Memo::LoginStep);
        }
        if self.login.has_succeeded() && !self.login.is_in_progress() {
            self.login_began = now.instant;
        }
        let abandoned =
            self.login.handshake(request.text("mechanism").unwrap_or_default(), call.version == 0);
        self.conclude_login(abandoned, Some(call.cause()), now);
        Some(Memo::LoginStep)
    }

    /// Returns whether the token may go on to the broker. `call` is absent for a bare one.
    fn take_token(
        &mut self,
        token: &[u8],
        call: Option<Call>,
        frame: &Bytes,
        may_wait: bool,
        now: Now,
    ) -> bool {
        self.expiry.token_sent = Some(now.instant);
        let refusal =
            match self.login.token(token, |bearer| self.setup.tokens.inspect(bearer, now.wall)) {
                Ok(()) => return true,
                // The issuer may have rotated its keys.
                Err(Refusal::UnknownKey) if may_wait => {
                    (self.parked, self.awaits_keys) = (Some(frame.clone()), true);
                    return false;
                }
                Err(refusal) => format!("the proxy refused the login: {refusal}"),
            };
        let failure = self.login.fail(&refusal);
        self.conclude_login(failure, call.map(|call| call.cause()), now);
        if let Some(call) = call {
            let answer =
                Draft::new(call.response_layout).set_int("errorCode", SASL_AUTHENTICATION_FAILED);
            self.answer(call, &answer.set_text("errorMessage", refusal.clone()), now);
        }
        self.end(Party::Proxy, &refusal, now.instant + Duration::from_secs(1));
        false
    }

    /// The keys to refresh before [`Self::keys_refreshed`] lets the session go on.
    pub fn awaited_keys(&self) -> Option<&Arc<Keys>> {
        self.setup.tokens.keys.as_ref().filter(|_| self.awaits_keys)
    }

    pub fn keys_refreshed(&mut self, now: Now) {
        self.awaits_keys = false;
        self.resume_request(now);
    }

    /// A broker ends an expired session by closing it at the next request, without a word.
    pub(super) fn note_broker_close(&mut self, now: Now) {
        let is_past = self.expiry.at.is_some_and(|at| at <= now.instant);
        if is_past
            && !self.login.is_in_progress()
            && (self.expiry.was_used_after || !self.awaiting.is_empty())
        {
            self.recorder.record(now, None, Body::ClientSessionExpired(SessionExpired {}));
        }
    }

    pub(super) fn login_reply(&mut self, call: Call, response: View, now: Now) {
        let code = response.error_code();
        let outcome = match call.api.key() {
            SASL_HANDSHAKE => {
                if code == 0 {
                    self.setup.topology.learn_login(true);
                }
                self.login.handshake_reply(code)
            }
            _ => {
                let lifetime_ms = response.int("sessionLifetimeMs").unwrap_or(0);
                self.login.token_reply(Reply {
                    code,
                    bytes: response.bytes("authBytes"),
                    lifetime_ms,
                })
            }
        };
        self.conclude_login(outcome, Some(call.cause()), now);
    }

    /// Where the end of the tokens cannot be seen, a frame that could be a request is judged as
    /// one. Every API key starts with a zero byte, and no GSSAPI token does.
    pub(super) fn is_bare_token(&self, frame: &[u8]) -> bool {
        self.login.expects_bare_token()
            && !(self.login.is_opaque() && frame.get(PREFIX) == Some(&0))
    }

    pub(super) fn bare_token(&mut self, frame: Bytes, may_wait: bool, now: Now) {
        if !self.take_token(&frame[PREFIX..], None, &frame, may_wait, now) {
            return;
        }
        if !self.login.is_opaque() {
            self.awaiting.push_back(Exchange::BareToken);
        }
        self.to_broker.push(frame);
    }

    pub(super) fn bare_token_reply(&mut self, frame: Bytes, now: Now) {
        let outcome =
            self.login.token_reply(Reply { code: 0, bytes: &frame[PREFIX..], lifetime_ms: 0 });
        self.conclude_login(outcome, None, now);
        self.to_client.push(frame);
    }

    /// A request sent between tokens is answered too, but with an error or with nothing in it.
    pub(super) fn judge_opaque_login(&mut self, call: Call, response: View, now: Now) {
        let (mut was_served, mut was_refused) = (response.each("brokers").next().is_some(), false);
        response.error_codes(&mut |code| {
            was_refused |= code == ILLEGAL_SASL_STATE;
            was_served = true;
        });
        let outcome = match (was_refused, was_served) {
            (true, _) => self.login.fail("the client sent a request before the login was complete"),
            (false, true) => self.login.served(),
            (false, false) => None,
        };
        self.conclude_login(outcome, Some(call.cause()), now);
    }

    pub(super) fn conclude_login(
        &mut self,
        outcome: Option<Outcome>,
        cause: Option<Cause>,
        now: Now,
    ) {
        let body = match outcome {
            None => return,
            Some(Outcome::Failure(failure)) => Body::ClientSaslAuthFailure(SaslFailure {
                peer_ip: Some(self.recorder.peer().to_string()),
                ..failure
            }),
            Some(Outcome::Success(success, groups)) => {
                let user = success.authorized_id.as_ref().map(|name| format!("User:{name}"));
                let principal = user.or_else(|| {
                    success.token_id.as_ref().map(|id| format!("DelegationToken:{id}"))
                });
                self.recorder.update(|session| {
                    (session.identity_unknown, session.principal, session.groups) =
                        (principal.is_none(), principal, groups);
                });
                let lifetime =
                    success.session_lifetime_ms.map(|ms| Duration::from_millis(ms.unsigned_abs()));
                let at = self
                    .expiry
                    .token_sent
                    .zip(lifetime)
                    .and_then(|(sent, lifetime)| sent.checked_add(lifetime));
                self.expiry = Expiry { at, ..Expiry::default() };
                Body::ClientSaslAuthSuccess(success)
            }
        };
        self.recorder.record(now, cause, body);
    }
}
