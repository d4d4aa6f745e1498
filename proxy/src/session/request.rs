//! Judges each request, and only then forwards it.

use bytes::Bytes;
use kwitness_events::text::clipped;
use kwitness_events::{Party, Violation};

use super::exchange::{Call, Exchange, Memo, Purpose, Relayed};
use super::{Fault, Inquiry, Session, request_events, versions};
use crate::api::{self, Api, Entry, entries};
use crate::audit::Standing;
use crate::clock::Now;
use crate::wire::{Draft, Outbox, RequestHeader, ResponseHeader, View};

/// With its headers, the answer fits a buffer of 1 MiB.
const TIGHT_FETCH: i64 = 960 << 10;

/// Every event of a session repeats these, so their length is bounded.
const MAX_SOFTWARE: usize = 128;

/// All that an emitter needs in order to deliver.
const EMITTER_APIS: [i16; 7] = [
    api::PRODUCE,
    api::METADATA,
    api::API_VERSIONS,
    api::SASL_HANDSHAKE,
    api::SASL_AUTHENTICATE,
    api::CREATE_TOPICS,
    api::INIT_PRODUCER_ID,
];

/// Whether `frame` is one that an emitter needs to get through while the queue is full.
pub fn standing_of(recorder: &crate::audit::Recorder, frame: &[u8]) -> Standing {
    match RequestHeader::read(frame) {
        Ok(header) if EMITTER_APIS.contains(&header.key) => recorder.standing_of(header.client_id),
        _ => Standing::Client,
    }
}

/// A broker always sends the first batch whole, so a lower limit only takes more round trips.
fn ask_for_less(fetch: View, header: &[u8]) -> Option<Bytes> {
    fetch.int("maxBytes").filter(|asked| *asked > TIGHT_FETCH)?;
    let least = fetch.int("minBytes")?.min(TIGHT_FETCH);
    Some(
        Draft::from(fetch)
            .set_int("maxBytes", TIGHT_FETCH)
            .set_int("minBytes", least)
            .to_frame(header),
    )
}

impl Session {
    /// Takes one whole frame from the client. Call it only while [`Self::wants_request`].
    pub fn request(&mut self, frame: Bytes, now: Now) {
        (self.standing, self.last_frame) = (standing_of(&self.recorder, &frame), now.instant);
        self.judge(frame, true, now);
    }

    /// A request may wait once for what the proxy lacks; the second time it makes do.
    pub(super) fn judge(&mut self, frame: Bytes, may_wait: bool, now: Now) {
        if self.is_bare_token(&frame) {
            return self.bare_token(frame, may_wait, now);
        }
        let outcome = RequestHeader::read(&frame).map_err(Fault::from).and_then(|header| {
            self.recorder.set_client_id(header.client_id);
            let Some(call) = self.call(&header)? else { return Ok(()) };
            self.admit(call, &header, &frame, may_wait, now).map_err(|fault| fault.in_call(call))
        });
        if let Err(fault) = outcome {
            self.violation(Party::Client, fault, now);
        }
        self.release(now);
    }

    /// `None` when the proxy has answered the request itself.
    fn call(&mut self, header: &RequestHeader) -> Result<Option<Call>, Fault> {
        let RequestHeader { key, version, correlation_id, .. } = *header;
        let unknown = || {
            Fault::new(
                Violation::UnknownApi,
                format!("API key {key} is not one that brokers offer to clients"),
            )
        };
        let api = Api::by_key(key).ok_or_else(unknown)?;
        let (oldest, newest) = (*api.message.versions.start(), *api.message.versions.end());
        if let (Some(request_layout), Some(response_layout)) =
            (api.message.request(version), api.message.response(version))
        {
            return Ok(Some(Call {
                api,
                version,
                correlation_id,
                request_layout,
                response_layout,
            }));
        }
        if key == api::API_VERSIONS && version > newest {
            self.awaiting.push_back(Exchange::Local(versions::too_new(api, correlation_id)));
            return Ok(None);
        }
        let bound = match version < oldest {
            true => format!("too old: the lowest supported is v{oldest}"),
            false => format!("too new: the highest supported is v{newest}"),
        };
        let fault = Fault::new(
            Violation::UnsupportedVersion,
            format!("{} v{version} is {bound}", api.name()),
        );
        Err(fault.caused_by(crate::audit::Cause { api: api.name(), correlation_id }))
    }

    fn admit(
        &mut self,
        call: Call,
        header: &RequestHeader,
        frame: &Bytes,
        may_wait: bool,
        now: Now,
    ) -> Result<(), Fault> {
        let (head, body) = header.split(call.request_layout.is_flexible())?;
        let key = call.api.key();
        let max_elements = self.max_elements(key);
        let mut relayed = Relayed {
            call,
            client_id: self.recorder.client_id(),
            sent: now.instant,
            memo: Memo::Nothing,
            details: None,
            body: None,
            denials: None,
        };
        let is_login =
            matches!(key, api::API_VERSIONS | api::SASL_HANDSHAKE | api::SASL_AUTHENTICATE);
        if is_login {
            self.details = request_events::begin(&self.recorder, call, body, now);
        }
        let (request, unknown_ids) = if key == api::PRODUCE {
            let produced = self.scan_produce(body, call.version, max_elements)?;
            let unknown_ids = produced.unknown_ids(&self.names);
            relayed.memo = Memo::Produce(produced);
            (
                self.rulings
                    .as_ref()
                    .map(|_| View::check(call.request_layout, body, max_elements))
                    .transpose()?,
                unknown_ids,
            )
        } else {
            let request = View::check(call.request_layout, body, max_elements)?;
            relayed.memo = match key {
                api::API_VERSIONS => self.note_software(request),
                api::SASL_HANDSHAKE | api::SASL_AUTHENTICATE => {
                    match self.login_request(call, request, frame, may_wait, now) {
                        Some(memo) => memo,
                        None => return Ok(()),
                    }
                }
                api::FETCH => Memo::Fetch { is_from_replica: api::is_from_replica(&request) },
                api::SHARE_FETCH => Memo::ShareFetch {
                    group: request.text("groupId").map(|group| self.names.intern(group)),
                },
                _ if self.is_attentive()
                    && !(call.api.checks.is_empty() && call.api.changes.is_empty()) =>
                {
                    relayed.body = Some(body.into());
                    Memo::Nothing
                }
                _ => Memo::Nothing,
            };
            (Some(request), self.unknown_ids_asked(call, request))
        };

        if !is_login {
            self.note_ordinary_request(now);
            if may_wait && self.ask_first(unknown_ids)
                || request.is_some_and(|request| self.begin_watch(call, request, now))
            {
                self.parked = Some(frame.clone());
                return Ok(());
            }
            self.details = request_events::begin(&self.recorder, call, body, now);
        }
        self.recorder.begin_request();
        if self.watch.is_some() {
            relayed.memo = Memo::Watched;
        }
        let smaller = request
            .filter(|_| key == api::FETCH && self.is_memory_tight)
            .and_then(|fetch| ask_for_less(fetch, head));
        let frame = smaller.as_ref().unwrap_or(frame);
        match request.filter(|_| self.rulings.is_some()) {
            Some(request) => self.forward_by_policy(relayed, request, head, frame, now),
            None => {
                self.ask_ids_before_deletion(&mut relayed);
                self.to_broker.push(frame.clone());
                self.expect(relayed, now);
            }
        }
        Ok(())
    }

    /// Answers a request in the broker's place, after those before it.
    pub(super) fn answer(&mut self, call: Call, response: &Draft, now: Now) {
        if let Some(details) = self.details.take() {
            request_events::finish(
                &mut self.recorder,
                call,
                details,
                Some(&response.to_bytes()),
                now,
            );
        }
        let mut frame = Outbox::default();
        response.send(
            &ResponseHeader::own(call.correlation_id, call.response_header_has_tags()),
            &Bytes::new(),
            &mut frame,
        );
        self.awaiting.push_back(Exchange::Local(frame));
    }

    /// Books a request that has been forwarded.
    pub(super) fn expect(&mut self, mut relayed: Relayed, now: Now) {
        relayed.details = self.details.take();
        if self.recorder.rules().is_strict() {
            self.announce(&relayed, now);
        }
        match relayed.expects_answer() {
            true => self.awaiting.push_back(Exchange::Relayed(relayed)),
            false => self.record_unanswered(relayed, now),
        }
    }

    fn note_software(&mut self, request: View) -> Memo {
        if let (Some(name), Some(version)) =
            (request.text("clientSoftwareName"), request.text("clientSoftwareVersion"))
        {
            let agent =
                format!("{}/{}", clipped(name, MAX_SOFTWARE), clipped(version, MAX_SOFTWARE));
            self.recorder.update(|session| session.user_agent = Some(agent));
        }
        Memo::Nothing
    }

    fn unknown_ids_asked(&self, call: Call, request: View) -> Vec<uuid::Uuid> {
        let mut ids = Vec::new();
        // The answer to Metadata gives the names, but too late for a policy.
        for check in call
            .api
            .checks
            .iter()
            .filter(|_| call.api.key() != api::METADATA || self.rulings.is_some())
        {
            let Some(path) = check.asked() else { continue };
            entries(request, path, &mut |value| match check.entry(value) {
                Some(Entry::Id(id)) if !self.names.knows(id) => ids.push(id),
                _ => {}
            });
        }
        ids
    }

    /// Returns whether the broker is being asked for names, or for its own identity.
    fn ask_first(&mut self, unknown_ids: Vec<uuid::Uuid>) -> bool {
        let is_needed =
            !unknown_ids.is_empty() && self.is_attentive() || self.setup.unproven_route.is_some();
        if is_needed {
            self.inquire(Inquiry::metadata(unknown_ids), Purpose::NamesForRequest);
        }
        is_needed
    }
}
