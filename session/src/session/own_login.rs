//! The logins that the proxy answers in the broker's place.
//!
//! Invariants, on a gateway that checks logins:
//! - No request of a login is forwarded, and no other request is before the login has succeeded.
//! - A re-authentication cannot change the principal or the mechanism.

use std::time::Duration;

use bytes::Bytes;
use kwitness_config::Mechanism;
use kwitness_events::{Body, SessionExpired};
use kwitness_protocol::{Draft, Field, PREFIX, Value, View, code, key};

use super::Session;
use crate::api_versions::{self, VersionRange};
use crate::authenticator::LoginStage;
use crate::call::{Call, Request};
use crate::errand::Errand;
use crate::in_flight::Relayed;
use crate::lifecycle::{Awaited, Closer, Lifecycle};
use crate::sasl::{Logins, Verdict};
use crate::time::Now;

/// The time for a client to read why its login was refused.
pub(super) const AFTER_REFUSED_LOGIN: Duration = Duration::from_secs(1);

impl Session {
    pub fn errand(&self) -> Option<Errand> {
        match self.lifecycle {
            Lifecycle::Connecting => Some(Errand::Connect),
            _ if self.lifecycle.awaited() != Some(Awaited::Errand) => None,
            _ => self.own_login.as_ref()?.errand.as_ref().map(|(errand, _)| errand.clone()),
        }
    }

    /// An error is why no broker could be asked.
    pub fn answer_api_versions(&mut self, ranges: Result<&[VersionRange], String>, now: Now) {
        match (self.end_errand(now), ranges) {
            (Some(relayed), Ok(ranges)) => {
                let answer = api_versions::answer(relayed.call.response_layout, ranges);
                self.respond_locally(relayed, &answer);
            }
            (_, Err(reason)) => self.close_within(Closer::Proxy(reason), Duration::ZERO),
            (None, Ok(_)) => {}
        }
        self.release_responses();
    }

    pub fn answer_token(&mut self, verdict: Verdict, now: Now) {
        let relayed = self.end_errand(now);
        let call = relayed.as_ref().map(|relayed| relayed.call);
        let is_renewal = self.authenticator.stage() == LoginStage::Reauthenticating;
        let principal = self.cx.recorder.session().principal.as_deref();
        let user = principal.and_then(|principal| principal.strip_prefix("User:"));
        match verdict {
            Verdict::Challenge(message) => self.send_token(relayed, &message, 0),
            Verdict::Accepted(accepted) if is_renewal && user != Some(&accepted.user) => {
                let reason = "a re-authentication cannot change the principal";
                self.refuse_login(relayed, code::SASL_AUTHENTICATION_FAILED, reason, reason);
            }
            Verdict::Accepted(mut accepted) => {
                let reply = std::mem::take(&mut accepted.reply);
                let lifetime_ms = self.authenticator.accept(&mut self.cx, call, accepted);
                self.send_token(relayed, &reply, lifetime_ms);
                if !is_renewal {
                    self.lifecycle.await_broker();
                }
            }
            Verdict::Refused { reason, told } => {
                self.refuse_login(relayed, code::SASL_AUTHENTICATION_FAILED, &reason, &told)
            }
        }
        self.release_responses();
    }

    /// Takes an ApiVersions request before the login, or any SASL request.
    pub(super) fn answer_login_request(&mut self, request: Request, view: View, relayed: Relayed) {
        let (call, stage) = (request.call, self.authenticator.stage());
        let is_between_logins = !self.authenticator.is_logging_in();
        let Logins::Checked(offered) = self.authenticator.logins.clone() else {
            let answer = Draft::new(call.response_layout)
                .set_int(Field::ErrorCode, code::ILLEGAL_SASL_STATE);
            return self.respond_locally(relayed, &answer);
        };
        let current = self.own_login.as_ref().and_then(|own| own.mechanism);
        match (call.key(), current) {
            (key::API_VERSIONS, _) if is_between_logins => {
                self.begin_errand(Errand::ApiVersions, Some(relayed))
            }
            (key::SASL_HANDSHAKE, _)
                if is_between_logins && (stage != LoginStage::Settled || call.version > 0) =>
            {
                let offered = current.map_or(offered, |current| vec![current]);
                self.shake_hands(
                    view.text(Field::Mechanism).unwrap_or_default(),
                    &offered,
                    relayed,
                );
            }
            (key::SASL_AUTHENTICATE, Some(_)) if !is_between_logins => {
                self.check_token(
                    request.frame.slice_ref(view.bytes(Field::AuthBytes)),
                    Some(relayed),
                );
            }
            _ => {
                let reason = format!("the client sent {} out of turn", call.api.name());
                self.refuse_login(Some(relayed), code::ILLEGAL_SASL_STATE, &reason, &reason);
            }
        }
    }

    /// Closes the session unless its login allows `call`, which is no part of a login. A broker
    /// does not answer such a request either.
    pub(super) fn is_admitted_by_own_login(&mut self, call: Call) -> bool {
        let reason = if !self.authenticator.is_logged_in() {
            let reason = format!("the client sent {} before it had logged in", call.api.name());
            self.authenticator.refuse(&mut self.cx, Some(call), &reason);
            reason
        } else if self.authenticator.has_expired(&self.cx) {
            self.cx.record(call, Body::ClientSessionExpired(SessionExpired {}));
            "the client's login has expired".into()
        } else {
            return true;
        };
        self.close_within(Closer::Proxy(reason), AFTER_REFUSED_LOGIN);
        false
    }

    pub(super) fn check_bare_token(&mut self, frame: Bytes) {
        self.check_token(frame.slice(PREFIX..), None);
    }

    fn shake_hands(&mut self, name: &str, offered: &[Mechanism], relayed: Relayed) {
        let (call, mechanism) =
            (relayed.call, offered.iter().copied().find(|one| one.name() == name));
        self.authenticator.open(&mut self.cx, call, name);
        let names = offered.iter().map(|mechanism| Value::Text(mechanism.name()));
        let code = mechanism.map_or(code::UNSUPPORTED_SASL_MECHANISM, |_| code::NONE);
        let answer = Draft::new(call.response_layout).set_int(Field::ErrorCode, code);
        self.respond_locally(relayed, &answer.set_values(Field::Mechanisms, names.collect()));
        self.own_login.iter_mut().for_each(|own| own.mechanism = mechanism);
        if mechanism.is_none() {
            let reason = "the client asked for a mechanism that it cannot use on this gateway";
            self.authenticator.refuse(&mut self.cx, Some(call), reason);
            self.close_within(Closer::Proxy(reason.into()), AFTER_REFUSED_LOGIN);
        }
    }

    fn check_token(&mut self, token: Bytes, relayed: Option<Relayed>) {
        if let Some(mechanism) = self.own_login.as_ref().and_then(|own| own.mechanism) {
            self.authenticator.note_checked_token(&self.cx, &token);
            self.begin_errand(Errand::Token { mechanism, token }, relayed);
        }
    }

    fn send_token(&mut self, relayed: Option<Relayed>, token: &[u8], lifetime_ms: i64) {
        let Some(relayed) = relayed else {
            let frame = [&(token.len() as u32).to_be_bytes(), token].concat();
            return self.in_flight.to_client.push(frame.into());
        };
        let answer = Draft::new(relayed.call.response_layout)
            .set(Field::ErrorMessage, Value::Null)
            .set(Field::AuthBytes, Value::Bytes(token))
            .set_int(Field::SessionLifetimeMs, lifetime_ms);
        self.respond_locally(relayed, &answer);
    }

    /// After handshake v0 there is no response that could hold an error, so there is only the close.
    fn refuse_login(&mut self, relayed: Option<Relayed>, code: i16, reason: &str, told: &str) {
        self.authenticator.refuse(
            &mut self.cx,
            relayed.as_ref().map(|relayed| relayed.call),
            reason,
        );
        if let Some(relayed) = relayed {
            let answer = Draft::new(relayed.call.response_layout).set_int(Field::ErrorCode, code);
            self.respond_locally(relayed, &answer.set_text(Field::ErrorMessage, told.into()));
        }
        self.close_within(Closer::Proxy("the login failed".into()), AFTER_REFUSED_LOGIN);
    }

    fn begin_errand(&mut self, errand: Errand, relayed: Option<Relayed>) {
        if let Some(own) = &mut self.own_login {
            own.errand = Some((errand, relayed));
            self.lifecycle.hold(Bytes::new(), Awaited::Errand);
        }
    }

    fn end_errand(&mut self, now: Now) -> Option<Relayed> {
        self.cx.now = now;
        self.lifecycle.take_held();
        let relayed = self.own_login.as_mut()?.errand.take()?.1?;
        self.cx.recorder.set_client_id(relayed.client_id.as_deref());
        Some(relayed)
    }
}
