//! Connects the SASL observer to the session's frames and to its identity.

use bytes::Bytes;
use kwitness_events::Body;

use super::Session;
use super::exchange::{Call, Exchange, Memo};
use crate::api::SASL_HANDSHAKE;
use crate::audit::Cause;
use crate::clock::Now;
use crate::sasl::{Outcome, Reply};
use crate::wire::{PREFIX, View};

const ANONYMOUS: &str = "User:ANONYMOUS";
const ILLEGAL_SASL_STATE: i16 = 34;

impl Session {
    /// An ordinary request without a login makes the session anonymous.
    pub(super) fn note_ordinary_request(&mut self) {
        let session = self.recorder.session();
        if session.principal.is_none() && !session.identity_unknown && !self.login.is_in_progress()
        {
            self.recorder.update(|session| session.principal = Some(ANONYMOUS.into()));
        }
    }

    pub(super) fn login_request(&mut self, call: Call, request: View, now: Now) -> Memo {
        if call.api.key() == SASL_HANDSHAKE {
            let abandoned = self
                .login
                .handshake(request.text("mechanism").unwrap_or_default(), call.version == 0);
            self.conclude_login(abandoned, Some(call.cause()), now);
        } else {
            self.login.token(request.bytes("authBytes"));
        }
        Memo::LoginStep
    }

    pub(super) fn login_reply(&mut self, call: Call, response: View, now: Now) {
        let code = response.error_code();
        let outcome = match call.api.key() {
            SASL_HANDSHAKE => self.login.handshake_reply(code),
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

    pub(super) fn bare_token(&mut self, frame: Bytes) {
        self.login.token(&frame[PREFIX..]);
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
            Some(Outcome::Failure(failure)) => Body::ClientSaslAuthFailure(failure),
            Some(Outcome::Success(success)) => {
                self.recorder.update(|session| {
                    session.principal =
                        success.authorized_id.as_ref().map(|name| format!("User:{name}"));
                    session.identity_unknown = session.principal.is_none();
                });
                Body::ClientSaslAuthSuccess(success)
            }
        };
        self.recorder.record(now, cause, body);
    }
}
