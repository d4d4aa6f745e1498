//! Follows a client's SASL logins, records their outcomes, and sets the session's principal.
//!
//! The broker checks the credentials. The proxy reads the name that the client claims, and makes it
//! the principal only once the broker has accepted the login. The one credential that the proxy may
//! check too is an OAuth token, if it has the issuer's keys. On a gateway that checks logins itself,
//! the verdicts come from the session's caller instead of the broker.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_events::{Body, Decider, Party, SaslFailure, SessionExpired};
use kwitness_protocol::{Field, PREFIX, View, code, key};

use crate::call::Call;
use crate::context::Context;
use crate::sasl::{Accepted, Bearer, Login, Logins, Outcome, Refusal, Reply, TokenInspector};
use crate::topology::Topology;

const ANONYMOUS: &str = "User:ANONYMOUS";

pub struct Authenticator {
    pub logins: Logins,
    login: Login,
    expiry: Expiry,
    tokens: Arc<dyn TokenInspector>,
    topology: Arc<Topology>,
}

/// When the broker will consider the login expired.
#[derive(Default)]
struct Expiry {
    /// The broker counts from some moment after this, so `at` is never too late.
    token_sent: Option<Instant>,
    at: Option<Instant>,
    was_used_after: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoginStage {
    /// The cluster wants a login, and this client has not completed one.
    Unauthenticated,
    Reauthenticating,
    /// The client has logged in, or needs no login.
    Settled,
}

/// What is to become of one step of a login.
pub enum LoginVerdict {
    Forward,
    /// The token's key is unknown, and the issuer may have rotated its keys.
    AwaitKeys,
    /// The failure is recorded. The client is to be told this, and disconnected.
    Refuse(String),
}

impl Authenticator {
    pub fn new(logins: Logins, tokens: Arc<dyn TokenInspector>, topology: Arc<Topology>) -> Self {
        Self { logins, login: Login::default(), expiry: Expiry::default(), tokens, topology }
    }

    /// The end of an opaque login shows only at the next request, which may be late and large. So
    /// such a login counts as settled.
    pub fn stage(&self) -> LoginStage {
        match (self.login.is_in_progress(), self.login.has_succeeded()) {
            (true, _) if self.login.is_opaque() => LoginStage::Settled,
            (true, true) => LoginStage::Reauthenticating,
            (true, false) => LoginStage::Unauthenticated,
            (false, false) if self.needs_login() => LoginStage::Unauthenticated,
            (false, _) => LoginStage::Settled,
        }
    }

    fn needs_login(&self) -> bool {
        match self.logins {
            Logins::Relayed => self.topology.needs_login(),
            Logins::NotOffered => false,
            Logins::Checked(_) => true,
        }
    }

    /// Whether a handshake would now start a re-authentication.
    pub fn is_logged_in(&self) -> bool {
        self.login.has_succeeded() && !self.login.is_in_progress()
    }

    pub fn is_logging_in(&self) -> bool {
        self.login.is_in_progress()
    }

    /// Whether a login is under way whose end cannot be seen, as with Kerberos. The broker may
    /// already know the client under a new name.
    pub fn is_in_opaque_login(&self) -> bool {
        self.login.is_opaque()
    }

    /// Whether the broker's frames are tokens without a header, as after SaslHandshake v0.
    pub fn expects_bare_token(&self) -> bool {
        self.login.expects_bare_token()
    }

    /// Where the end of the tokens cannot be seen, a frame that could be a request is judged as
    /// one. Every API key starts with a zero byte, and no GSSAPI token does.
    pub fn is_bare_token(&self, frame: &[u8]) -> bool {
        self.login.expects_bare_token()
            && !(self.login.is_opaque() && frame.get(PREFIX) == Some(&0))
    }

    /// A request that is no part of a login makes a session without one anonymous.
    pub fn note_ordinary_request(&mut self, cx: &mut Context) {
        self.expiry.was_used_after = self.has_expired(cx);
        let session = cx.recorder.session();
        if session.principal.is_none() && !session.identity_unknown && !self.login.is_in_progress()
        {
            cx.recorder.update(|session| session.principal = Some(ANONYMOUS.into()));
        }
    }

    /// A broker that serves Metadata to a client without a login wants none.
    pub fn note_metadata_served(&self) {
        if self.logins == Logins::Relayed
            && !self.login.is_in_progress()
            && !self.login.has_succeeded()
        {
            self.topology.learn_login(false);
        }
    }

    /// Takes a SaslHandshake or SaslAuthenticate request.
    pub fn request(
        &mut self,
        cx: &mut Context,
        call: Call,
        request: View,
        may_wait: bool,
    ) -> LoginVerdict {
        if call.key() != key::SASL_HANDSHAKE {
            return self.token(cx, Some(call), request.bytes(Field::AuthBytes), may_wait);
        }
        let mechanism = request.text(Field::Mechanism).unwrap_or_default();
        let abandoned = self.login.handshake(mechanism, call.version == 0);
        self.conclude(cx, Some(call), abandoned);
        LoginVerdict::Forward
    }

    /// `call` is absent for a token without a header.
    pub fn token(
        &mut self,
        cx: &mut Context,
        call: Option<Call>,
        token: &[u8],
        may_wait: bool,
    ) -> LoginVerdict {
        self.expiry.token_sent = Some(cx.now.instant);
        self.login.read_ticket(|| self.tokens.ticket_holder(token));
        let refusal =
            match self.login.token(token, |bearer| self.tokens.inspect(bearer, cx.now.wall)) {
                Ok(()) => return LoginVerdict::Forward,
                Err(Refusal::UnknownKey) if may_wait => return LoginVerdict::AwaitKeys,
                Err(refusal) => format!("the proxy refused the login: {refusal}"),
            };
        let failure = self.login.fail(&refusal, Some(Decider::Proxy));
        self.conclude(cx, call, failure);
        LoginVerdict::Refuse(refusal)
    }

    /// Takes a SaslHandshake or SaslAuthenticate response.
    pub fn response(&mut self, cx: &mut Context, call: Call, response: View) {
        let code = response.error_code();
        let outcome = if call.key() == key::SASL_HANDSHAKE {
            if code == code::NONE {
                self.topology.learn_login(true);
            }
            self.login.handshake_reply(code)
        } else {
            let lifetime_ms = response.int(Field::SessionLifetimeMs).unwrap_or(0);
            self.login.token_reply(Reply {
                code,
                bytes: response.bytes(Field::AuthBytes),
                lifetime_ms,
            })
        };
        self.conclude(cx, Some(call), outcome);
    }

    pub fn bare_token_reply(&mut self, cx: &mut Context, bytes: &[u8]) {
        let outcome = self.login.token_reply(Reply { code: code::NONE, bytes, lifetime_ms: 0 });
        self.conclude(cx, None, outcome);
    }

    /// An opaque login has succeeded once the broker serves a request. A request that is sent between
    /// two tokens is answered too, but with an error or with nothing in it.
    pub fn judge_opaque_login(&mut self, cx: &mut Context, call: Call, response: View) {
        let (mut was_served, mut was_refused) =
            (response.each(Field::Brokers).next().is_some(), false);
        response.error_codes(&mut |code| {
            was_refused |= code == code::ILLEGAL_SASL_STATE;
            was_served = true;
        });
        let outcome = match (was_refused, was_served) {
            (true, _) => self.login.fail(
                "the client sent a request before the login was complete",
                Some(Decider::Broker),
            ),
            (false, true) => self.login.served(),
            (false, false) => None,
        };
        self.conclude(cx, Some(call), outcome);
    }

    /// A broker ends an expired session by closing it at the next request, without a response.
    pub fn note_broker_close(&mut self, cx: &mut Context, has_requests_in_flight: bool) {
        if self.has_expired(cx)
            && !self.login.is_in_progress()
            && (self.expiry.was_used_after || has_requests_in_flight)
        {
            cx.recorder.record(cx.now, None, Body::ClientSessionExpired(SessionExpired {}));
        }
    }

    /// A login that is still under way when the connection closes has failed.
    pub fn note_close(&mut self, cx: &mut Context, initiator: Party, reason: &str) {
        let abandoned = self.login.fail(
            &match initiator {
                Party::Client => "the client abandoned the login".to_owned(),
                Party::Broker => "the broker closed the connection without an answer".to_owned(),
                Party::Proxy => format!("the proxy closed the connection: {reason}"),
            },
            None,
        );
        self.conclude(cx, None, abandoned);
    }

    /// Starts a login that the proxy checks.
    pub fn open(&mut self, cx: &mut Context, call: Call, mechanism: &str) {
        let abandoned = self.login.handshake(mechanism, call.version == 0);
        self.login.handshake_reply(code::NONE);
        self.conclude(cx, Some(call), abandoned);
    }

    /// Notes the name that a token claims, for the event of a failure.
    pub fn note_checked_token(&mut self, cx: &Context, token: &[u8]) {
        self.expiry.token_sent = Some(cx.now.instant);
        let inspect = |bearer: Option<&str>| Bearer {
            refusal: None,
            ..self.tokens.inspect(bearer, cx.now.wall)
        };
        let _ = self.login.token(token, inspect);
        self.login.challenge();
    }

    /// Returns the session's lifetime in milliseconds, or 0 for none.
    pub fn accept(&mut self, cx: &mut Context, call: Option<Call>, accepted: Accepted) -> i64 {
        let lifetime_ms = accepted
            .lifetime
            .map_or(0, |lifetime| lifetime.as_millis().clamp(1, i64::MAX as u128) as i64);
        self.expiry.token_sent = Some(cx.now.instant);
        let success = self.login.accept(accepted.user, accepted.groups, lifetime_ms);
        self.conclude(cx, call, success);
        lifetime_ms
    }

    /// Records a refusal by the proxy, also of a client that never began to log in.
    pub fn refuse(&mut self, cx: &mut Context, call: Option<Call>, reason: &str) {
        let failure = self.login.fail(reason, Some(Decider::Proxy)).unwrap_or_else(|| {
            Outcome::Failure(SaslFailure {
                attempted_authorized_id: None,
                mechanism: None,
                peer_ip: None,
                reason: reason.into(),
                reauthentication: self.login.has_succeeded(),
                decided_by: Some(Decider::Proxy),
            })
        });
        self.conclude(cx, call, Some(failure));
    }

    pub fn has_expired(&self, cx: &Context) -> bool {
        self.expiry.at.is_some_and(|at| at <= cx.now.instant)
    }

    fn conclude(&mut self, cx: &mut Context, call: Option<Call>, outcome: Option<Outcome>) {
        let body = match outcome {
            None => return,
            Some(Outcome::Failure(failure)) => Body::ClientSaslAuthFailure(SaslFailure {
                peer_ip: Some(cx.recorder.peer().to_string()),
                ..failure
            }),
            Some(Outcome::Success(success, groups)) => {
                let names = [
                    ("User", &success.authorized_id),
                    ("DelegationToken", &success.token_id),
                    ("AwsAccessKey", &success.access_key_id),
                ];
                let principal = names
                    .into_iter()
                    .find_map(|(kind, name)| Some(format!("{kind}:{}", name.as_ref()?)));
                cx.recorder.update(|session| {
                    (session.identity_unknown, session.principal, session.groups) =
                        (principal.is_none(), principal, groups);
                    // At the broker, a login replaces the identity of a certificate.
                    session.broker_principal.take_if(|_| self.logins == Logins::Relayed);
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
        cx.recorder.record(cx.now, call.map(|call| call.cause()), body);
    }
}
