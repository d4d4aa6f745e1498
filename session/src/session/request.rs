//! The way of a client's frame: it is parsed, held back if the proxy must look something up first,
//! filtered by the policy, and only then forwarded.

use std::time::Duration;

use bytes::Bytes;
use kwitness_events::Party;
use kwitness_events::text::clipped;
use kwitness_protocol::{Draft, Field, PREFIX, RequestHeader, View, code, key};
use uuid::Uuid;

use super::Session;
use super::own_login::AFTER_REFUSED_LOGIN;
use crate::api::{self, entries};
use crate::api_versions;
use crate::auditors::changes::ConfigSnapshot;
use crate::auditors::reads::Reader;
use crate::auditors::writes::Produced;
use crate::auditors::{announcements, requests};
use crate::authenticator::LoginVerdict;
use crate::call::{Call, Request};
use crate::enforcement::{self, Filtered};
use crate::fault::Fault;
use crate::in_flight::{Purpose, Relayed, RequestKind};
use crate::internal_request::InternalRequest;
use crate::lifecycle::{Awaited, Closer};
use crate::recorder::ClientRole;
use crate::sasl::Logins;
use crate::time::Now;

/// With its headers, a response of this size fits a buffer of 1 MiB.
const TIGHT_FETCH: i64 = 960 << 10;
/// Every event of a session repeats the client's software and version, so their length is bounded.
const MAX_SOFTWARE: usize = 128;
/// The time for the responses to the requests before a denied write with acks=0.
const AFTER_DENIED_WRITE: Duration = Duration::from_secs(5);

impl Session {
    /// Takes one whole frame from the client. Call it only while [`Self::wants_request`].
    pub fn request(&mut self, frame: Bytes, now: Now) {
        self.cx.now = now;
        self.limits.note_frame(now.instant);
        self.judge(frame, true);
    }

    pub fn keys_refreshed(&mut self, now: Now) {
        self.cx.now = now;
        self.resume_request();
    }

    pub(super) fn resume_request(&mut self) {
        if let Some(held) = self.lifecycle.take_held() {
            self.judge(held.frame, false);
        }
    }

    /// A request may be held back once for what the proxy lacks. The second time it makes do.
    fn judge(&mut self, frame: Bytes, may_wait: bool) {
        self.role = ClientRole::Client;
        if self.authenticator.is_bare_token(&frame) {
            return match self.own_login {
                Some(_) => self.check_bare_token(frame),
                None => self.bare_token(frame, may_wait),
            };
        }
        if let Err(fault) = self.parse_and_admit(&frame, may_wait) {
            self.violation(Party::Client, fault, self.cx.now);
        }
        self.release_responses();
    }

    fn parse_and_admit(&mut self, frame: &Bytes, may_wait: bool) -> Result<(), Fault> {
        let header = RequestHeader::read(frame)?;
        self.role = self.cx.recorder.role_of_header(&header);
        self.cx.recorder.set_client_id(header.client_id);
        if let Some(response) = api_versions::answer_if_too_new(&header) {
            self.in_flight.respond_locally(response);
            return Ok(());
        }
        let call = Call::of(&header)?;
        if self.own_login.is_some()
            && !call.is_part_of_login()
            && !self.is_admitted_by_own_login(call)
        {
            return Ok(());
        }
        let mut admit = || {
            let (header, body) = header.split(call.request_layout.is_flexible())?;
            let request = Request { call, frame, header, body };
            match call.is_part_of_login() {
                true => self.admit_login(request, may_wait),
                false => self.admit(request, may_wait),
            }
        };
        admit().map_err(|fault| call.explain(fault))
    }

    fn admit_login(&mut self, request: Request, may_wait: bool) -> Result<(), Fault> {
        let (call, view) = (request.call, self.check(request)?);
        let mut relayed = self.remember(request, RequestKind::LoginStep);
        if call.key() == key::SASL_HANDSHAKE && self.authenticator.is_logged_in() {
            self.limits.restart(self.cx.now.instant);
        }
        let is_answered_here = if call.key() == key::API_VERSIONS {
            self.note_software(view);
            relayed.kind = RequestKind::Ordinary;
            self.own_login.is_some() && !self.authenticator.is_logged_in()
        } else {
            self.authenticator.logins != Logins::Relayed
        };
        if is_answered_here {
            self.answer_login_request(request, view, relayed);
            return Ok(());
        }
        let verdict = match call.key() {
            key::API_VERSIONS => LoginVerdict::Forward,
            _ => self.authenticator.request(&mut self.cx, call, view, may_wait),
        };
        match verdict {
            LoginVerdict::Forward => self.forward(relayed, request.frame),
            LoginVerdict::AwaitKeys => {
                self.lifecycle.hold(request.frame.clone(), Awaited::SigningKeys)
            }
            LoginVerdict::Refuse(reason) => {
                let response = Draft::new(call.response_layout)
                    .set_int(Field::ErrorCode, code::SASL_AUTHENTICATION_FAILED)
                    .set_text(Field::ErrorMessage, reason.clone());
                self.respond_locally(relayed, &response);
                self.close_within(Closer::Proxy(reason), AFTER_REFUSED_LOGIN);
            }
        }
        Ok(())
    }

    fn bare_token(&mut self, frame: Bytes, may_wait: bool) {
        match self.authenticator.token(&mut self.cx, None, &frame[PREFIX..], may_wait) {
            LoginVerdict::Forward => {
                // A GSSAPI step may have no reply, so its tokens are not counted.
                if !self.authenticator.is_in_opaque_login() {
                    self.in_flight.expect_bare_token();
                }
                self.in_flight.to_broker.push(frame);
            }
            LoginVerdict::AwaitKeys => self.lifecycle.hold(frame, Awaited::SigningKeys),
            LoginVerdict::Refuse(reason) => {
                self.close_within(Closer::Proxy(reason), AFTER_REFUSED_LOGIN)
            }
        }
    }

    fn admit(&mut self, request: Request, may_wait: bool) -> Result<(), Fault> {
        let call = request.call;
        let (kind, view, unknown_ids) = if call.key() == key::PRODUCE {
            let produced = Produced::scan(request, &self.cx.names, self.max_elements(call))?;
            let unknown_ids = produced.unknown_ids(&self.cx.names);
            // Only a policy needs more of a Produce request than its scanner gives.
            let view = self.enforcer.is_some().then(|| self.check(request)).transpose()?;
            (RequestKind::Produce(produced), view, unknown_ids)
        } else {
            let view = self.check(request)?;
            (self.kind_of(call, view), Some(view), self.unknown_ids_asked(call, view))
        };
        self.authenticator.note_ordinary_request(&mut self.cx);
        if may_wait && self.look_up_names(unknown_ids)
            || view.is_some_and(|view| self.begin_snapshot(call, view))
        {
            self.lifecycle.hold(request.frame.clone(), Awaited::InternalResponse);
            return Ok(());
        }

        let mut relayed = self.remember(request, kind);
        let is_audited = !(call.api.checks.is_empty() && call.api.changes.is_empty());
        if matches!(relayed.kind, RequestKind::Ordinary) && is_audited && self.inspects_requests() {
            relayed.body = view.map(Into::into);
        }
        if self.snapshot.is_some() {
            relayed.kind = RequestKind::ConfigChange;
        }
        self.cx.recorder.begin_request();
        let smaller = view
            .filter(|_| call.key() == key::FETCH && self.is_memory_tight)
            .and_then(|fetch| ask_for_less(fetch, request.header));
        let request = Request { frame: smaller.as_ref().unwrap_or(request.frame), ..request };
        match view {
            Some(view) => self.filter_and_forward(relayed, request, view),
            None => self.forward(relayed, request.frame),
        }
        Ok(())
    }

    /// Forwards as much of a request as the policy allows.
    fn filter_and_forward(&mut self, mut relayed: Relayed, request: Request, view: View) {
        let (call, expects_response) = (relayed.call, relayed.expects_response());
        match self
            .enforcer()
            .map_or(Filtered::Pass, |(enforcer, cx)| enforcer.filter_request(cx, call, view))
        {
            Filtered::Pass => return self.forward(relayed, request.frame),
            Filtered::Refuse(response) => {
                self.record_effects(&relayed, view, Some(response.to_view().view()));
                self.respond_locally(relayed, &response);
            }
            Filtered::Trim(trimmed, denials) => {
                if let RequestKind::Produce(produced) = &mut relayed.kind {
                    produced.remove(&denials);
                }
                let withholds_creation = denials.withholds_creation;
                relayed.body = Some(enforcement::without_records(view).to_view());
                relayed.denials = Some(Box::new(denials));
                self.look_up_ids_before_deletion(&mut relayed);
                enforcement::send_trimmed(
                    request,
                    &trimmed,
                    withholds_creation,
                    &mut self.in_flight.to_broker,
                );
                self.expect(relayed);
            }
        }
        if !expects_response {
            let reason = "the policy denied a write with acks=0, which only a close can report";
            self.close_within(Closer::Proxy(reason.into()), AFTER_DENIED_WRITE);
        }
    }

    fn forward(&mut self, mut relayed: Relayed, frame: &Bytes) {
        self.look_up_ids_before_deletion(&mut relayed);
        self.in_flight.to_broker.push(frame.clone());
        self.expect(relayed);
    }

    /// Books a request that has been put in the broker's outbox.
    fn expect(&mut self, relayed: Relayed) {
        if self.cx.recorder.rules().is_strict() {
            announcements::announce(&mut self.cx, &self.changes, &relayed);
        }
        match relayed.expects_response() {
            true => self.in_flight.expect(relayed),
            false => self.record_unanswered(relayed),
        }
    }

    /// Answers a request in the broker's place.
    pub(super) fn respond_locally(&mut self, relayed: Relayed, response: &Draft) {
        let (call, expects_response) = (relayed.call, relayed.expects_response());
        if let Some(details) = relayed.details {
            let body = expects_response.then(|| response.to_bytes());
            requests::finish(&mut self.cx, call, details, body.as_deref());
        }
        if expects_response {
            self.in_flight.respond_locally(call.frame_of(response));
        }
    }

    fn check<'a>(&self, request: Request<'a>) -> Result<View<'a>, Fault> {
        Ok(View::check(request.call.request_layout, request.body, self.max_elements(request.call))?)
    }

    fn max_elements(&self, call: Call) -> usize {
        self.limits.max_elements(self.authenticator.stage(), call.key())
    }

    fn remember(&self, request: Request, kind: RequestKind) -> Relayed {
        Relayed {
            call: request.call,
            client_id: self.cx.recorder.client_id(),
            sent: self.cx.now.instant,
            kind,
            details: requests::begin(&self.cx, request.call, request.body),
            body: None,
            denials: None,
        }
    }

    fn kind_of(&self, call: Call, request: View) -> RequestKind {
        RequestKind::Fetch(match call.key() {
            key::FETCH if api::is_from_replica(&request) => Reader::Replica,
            key::FETCH => Reader::Consumer,
            key::SHARE_FETCH => Reader::ShareGroup(
                request.text(Field::GroupId).map(|group| self.cx.names.intern(group)),
            ),
            _ => return RequestKind::Ordinary,
        })
    }

    fn note_software(&mut self, request: View) {
        if let Some((name, version)) =
            request.text(Field::ClientSoftwareName).zip(request.text(Field::ClientSoftwareVersion))
        {
            let agent =
                format!("{}/{}", clipped(name, MAX_SOFTWARE), clipped(version, MAX_SOFTWARE));
            self.cx.recorder.update(|session| session.user_agent = Some(agent));
        }
    }

    fn unknown_ids_asked(&self, call: Call, request: View) -> Vec<Uuid> {
        let mut ids = Vec::new();
        // The response to Metadata gives the names, but too late for a policy.
        if call.key() != key::METADATA || self.enforcer.is_some() {
            for (check, path) in
                call.api.checks.iter().filter_map(|check| Some((check, check.asked()?)))
            {
                entries(request, path, &mut |value| {
                    ids.extend(check.entry(value).and_then(|entry| self.cx.names.unknown_id(entry)))
                });
            }
        }
        ids
    }

    /// Returns whether the broker is being asked for topics' names, or which broker it is.
    fn look_up_names(&mut self, unknown_ids: Vec<Uuid>) -> bool {
        let is_needed = !unknown_ids.is_empty() && self.inspects_requests()
            || self.router.has_unchecked_guess();
        if is_needed {
            self.send_internal(InternalRequest::metadata(unknown_ids), Purpose::NamesForRequest);
        }
        is_needed
    }

    /// Returns whether the broker is being asked for the configuration before this request.
    fn begin_snapshot(&mut self, call: Call, request: View) -> bool {
        let begun = self.snapshot.is_none().then(|| ConfigSnapshot::begin(&self.cx, call, request));
        let Some((snapshot, describe)) = begun.flatten() else { return false };
        self.snapshot = Some(snapshot);
        self.send_internal(describe, Purpose::ConfigBefore);
        true
    }

    fn look_up_ids_before_deletion(&mut self, relayed: &mut Relayed) {
        if let Some(request) = self.deletions.ask_before(&self.cx, relayed) {
            self.send_internal(request, Purpose::IdsBeforeDeletion);
            relayed.kind = RequestKind::Deletion;
        }
    }
}

/// A broker always sends the first batch whole, so a lower limit only takes more round trips.
fn ask_for_less(fetch: View, header: &[u8]) -> Option<Bytes> {
    fetch.int(Field::MaxBytes).filter(|asked| *asked > TIGHT_FETCH)?;
    let least = fetch.int(Field::MinBytes)?.min(TIGHT_FETCH);
    Some(
        Draft::from(fetch)
            .set_int(Field::MaxBytes, TIGHT_FETCH)
            .set_int(Field::MinBytes, least)
            .to_frame(header),
    )
}
