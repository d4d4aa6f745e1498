//! The way of a broker's frame: it is matched to its request, held back if the proxy must look
//! something up first, recorded, filtered by the policy, and only then forwarded.

use std::time::Duration;

use bytes::Bytes;
use kwitness_events::Party;
use kwitness_protocol::{Draft, Field, Outbox, OwnedView, PREFIX, View, key};

use super::Session;
use crate::api_versions;
use crate::auditors::reads::{Fetched, Reader};
use crate::auditors::{decisions, deletions, listings, requests, transactions};
use crate::call::{Call, Response};
use crate::enforcement::{self, Withheld};
use crate::fault::Fault;
use crate::in_flight::{Answered, Arrival, Internal, Lookup, Purpose, Relayed, RequestKind};
use crate::internal_request::{self, InternalRequest};
use crate::lifecycle::Closer;
use crate::time::Now;

/// What becomes of a response.
enum Delivery {
    AsItCame,
    Changed(Outbox),
    /// It waits for the response to a request of the proxy's own.
    Later,
    /// It holds records, and the client has left. Recording a read would be false.
    Never,
}

impl Session {
    /// Takes one whole frame from the broker.
    pub fn response(&mut self, frame: Bytes, now: Now) {
        self.cx.now = now;
        self.limits.note_frame(now.instant);
        match self.take_response(frame) {
            Ok(()) => self.release_responses(),
            Err(fault) => self.violation(Party::Broker, fault, now),
        }
    }

    fn take_response(&mut self, frame: Bytes) -> Result<(), Fault> {
        // A GSSAPI step may have no reply, so its tokens are not counted.
        let arrival =
            match !self.in_flight.awaits_response() && self.authenticator.expects_bare_token() {
                true => Arrival::BareToken,
                false => self.in_flight.match_response(&frame)?,
            };
        match arrival {
            Arrival::BareToken => {
                self.authenticator.bare_token_reply(&mut self.cx, &frame[PREFIX..]);
                self.in_flight.to_client.push(frame);
            }
            Arrival::Internal(internal) => {
                self.take_internal(InternalRequest::read(internal.layout, &frame)?, internal)
            }
            Arrival::Relayed(relayed) => {
                let frame = match relayed.denials {
                    Some(_) => enforcement::in_clients_version(relayed.call, frame)?,
                    None => frame,
                };
                self.in_flight.queue(relayed, frame);
            }
        }
        Ok(())
    }

    fn take_internal(&mut self, response: View, Internal { purpose, sent, .. }: Internal) {
        match purpose {
            Purpose::NamesForRequest => {
                self.router.topology().learn_metadata(response, sent);
                if self.router.check_guess() {
                    return self.resume_request();
                }
                self.lifecycle.take_held();
                let reason = "this is not the broker that the client asked for; the brokers' addresses are now known for its next attempt";
                self.close_within(Closer::Proxy(reason.into()), Duration::ZERO);
            }
            Purpose::NamesForResponse => {
                self.router.topology().learn_metadata(response, sent);
                self.in_flight.finish_lookup();
            }
            Purpose::ConfigBefore => {
                if let Some(snapshot) = &mut self.snapshot {
                    snapshot.note_before(response);
                }
                self.resume_request();
            }
            Purpose::ConfigAfter => {
                if self
                    .snapshot
                    .as_mut()
                    .is_some_and(|snapshot| snapshot.note_after(response, self.cx.now.instant))
                {
                    self.in_flight.finish_lookup();
                }
            }
            Purpose::IdsBeforeDeletion => self.deletions.before(response),
            Purpose::IdsAfterDeletion => {
                self.deletions.after(response);
                self.in_flight.finish_lookup();
            }
            Purpose::AutoCreation => {}
        }
    }

    /// Hands the client every response whose turn has come.
    pub(super) fn release_responses(&mut self) {
        while let Some(mut answered) = self.in_flight.next_answered() {
            match self.handle(&mut answered) {
                Ok(Delivery::AsItCame) => self.in_flight.to_client.push(answered.frame),
                Ok(Delivery::Changed(frame)) => self.in_flight.to_client.append(frame),
                Ok(Delivery::Later) => return self.in_flight.put_back(answered),
                Ok(Delivery::Never) => return self.abort(),
                Err(fault) => {
                    let fault = answered.relayed.call.explain(fault);
                    self.record_unanswered(answered.relayed);
                    return self.violation(Party::Broker, fault, self.cx.now);
                }
            }
        }
    }

    fn handle(
        &mut self,
        Answered { relayed, frame, lookup }: &mut Answered,
    ) -> Result<Delivery, Fault> {
        if *lookup == Lookup::Awaited && self.can_wait() {
            return Ok(Delivery::Later);
        }
        let response = Response::split(relayed.call, frame)?;
        let fetched = matches!(relayed.kind, RequestKind::Fetch(_))
            .then(|| Fetched::scan(&response, self.inspects_requests()))
            .transpose()?;
        if *lookup == Lookup::NotMade
            && let Some((request, purpose)) = self.lookup_for(relayed, &response, fetched.as_ref())
        {
            self.send_internal(request, purpose);
            *lookup = Lookup::Awaited;
            if self.can_wait() {
                return Ok(Delivery::Later);
            }
        }
        if relayed.details.is_some() {
            self.cx.recorder.begin_request();
        }
        let delivery = self.record_and_filter(relayed, &response, fetched.as_ref())?;
        // The `Request` event shows what the client is really sent.
        if let Some(details) = relayed.details.take() {
            let sent = match &delivery {
                Delivery::AsItCame => Some(response.frame.clone()),
                Delivery::Changed(frame) => Some(frame.contiguous()),
                Delivery::Later | Delivery::Never => None,
            };
            let sent = sent.as_ref().and_then(|frame| Response::split(relayed.call, frame).ok());
            requests::finish(&mut self.cx, relayed.call, details, sent.map(|sent| sent.body));
        }
        Ok(delivery)
    }

    /// Responses queue while a topic id is being looked up. Past this size the proxy stops waiting,
    /// and events carry the id instead of the name.
    fn can_wait(&self) -> bool {
        self.in_flight.queued_bytes() < self.limits.max_response_size()
    }

    /// What the broker must be asked before this response can be recorded.
    fn lookup_for(
        &mut self,
        relayed: &Relayed,
        response: &Response,
        fetched: Option<&Fetched>,
    ) -> Option<(InternalRequest, Purpose)> {
        let unknown_ids = match (&relayed.kind, fetched) {
            (RequestKind::Deletion, _) => {
                return Some((deletions::ask_for_ids(relayed)?, Purpose::IdsAfterDeletion));
            }
            (RequestKind::ConfigChange, _) => {
                return Some((
                    self.snapshot.as_mut()?.note_response(response.view().ok()?)?,
                    Purpose::ConfigAfter,
                ));
            }
            (_, Some(fetched)) => fetched.unknown_ids(&self.cx.names),
            (_, None) => self.enforcer.as_ref()?.unknown_ids_listed(&self.cx.names, response),
        };
        (!unknown_ids.is_empty())
            .then(|| (InternalRequest::metadata(unknown_ids), Purpose::NamesForResponse))
    }

    fn record_and_filter(
        &mut self,
        relayed: &Relayed,
        response: &Response,
        fetched: Option<&Fetched>,
    ) -> Result<Delivery, Fault> {
        let call = relayed.call;
        self.cx.recorder.set_client_id(relayed.client_id.as_deref());
        if call.key() == key::API_VERSIONS {
            if response.view().is_ok_and(api_versions::offers_topic_ids) {
                self.deletions.note_that_broker_has_ids();
            }
            return Ok(
                api_versions::narrow(response)?.map_or(Delivery::AsItCame, Delivery::Changed)
            );
        }
        if self.authenticator.is_in_opaque_login()
            && !matches!(relayed.kind, RequestKind::LoginStep)
        {
            self.authenticator.judge_opaque_login(&mut self.cx, call, response.view()?);
        }
        let mut withheld = Withheld::default();
        let may_need_changes = match (&relayed.kind, fetched) {
            (RequestKind::Produce(produced), _) => produced.record(&mut self.cx, response)?,
            (_, Some(fetched)) if fetched.has_records() && self.lifecycle.is_client_gone() => {
                return Ok(Delivery::Never);
            }
            (RequestKind::Fetch(reader), Some(fetched)) => {
                withheld = self.record_fetch(call, reader, fetched);
                fetched.may_have_addresses() || !withheld.is_empty()
            }
            (RequestKind::LoginStep, _) => {
                self.authenticator.response(&mut self.cx, call, response.view()?);
                false
            }
            (RequestKind::Ordinary, _)
                if relayed.body.is_none() && call.api.addresses.is_none() =>
            {
                false
            }
            _ => {
                self.record_response(relayed, response.view()?);
                true
            }
        };
        match may_need_changes || relayed.denials.is_some() {
            true => self.filter_response(relayed, response, &withheld),
            false => Ok(Delivery::AsItCame),
        }
    }

    /// Returns the topics that the policy keeps from the client.
    fn record_fetch(&mut self, call: Call, reader: &Reader, fetched: &Fetched) -> Withheld {
        let mut withheld = Withheld::default();
        match self.enforcer() {
            Some((enforcer, cx)) => fetched.record(cx, call, reader, |cx, topic| {
                let denial = enforcer.fetch_denial(cx, call, reader, topic);
                withheld.extend(denial.map(|code| (topic.into(), code)));
                denial.is_some()
            }),
            None => fetched.record(&mut self.cx, call, reader, |_, _| false),
        }
        withheld
    }

    /// Learns from the broker's response as it came, and records the broker's decisions.
    fn record_response(&mut self, relayed: &Relayed, response: View) {
        let (call, topology) = (relayed.call, self.router.topology());
        match call.key() {
            key::METADATA => {
                if call.version >= internal_request::WITH_IDS {
                    self.deletions.note_that_broker_has_ids();
                }
                if topology.learn_metadata(response, relayed.sent) {
                    self.authenticator.note_metadata_served();
                }
            }
            // A client may delete a topic by id without the right to ask for its name.
            key::DELETE_TOPICS => topology.learn_names(response.each(Field::Responses)),
            _ => {}
        }
        if let Some(request) = relayed.request() {
            self.changes.note_membership(&self.cx, call, request, response);
            decisions::record(&mut self.cx, call, request, response);
        }
    }

    /// Applies the policy and rewrites the addresses. Changes and listings are recorded from the
    /// result, since that is what the client is told.
    fn filter_response(
        &mut self,
        relayed: &Relayed,
        response: &Response,
        withheld: &Withheld,
    ) -> Result<Delivery, Fault> {
        let (call, original) = (relayed.call, response.view()?);
        let concealed = self.conceal(relayed, original, withheld);
        let view = concealed.as_ref().map_or(original, OwnedView::view);
        let draft = match (relayed.request(), &relayed.denials) {
            (Some(request), Some(denials)) => {
                enforcement::with_denials(call.api, request, view, denials)
            }
            _ if withheld.is_empty() => Draft::from(view),
            _ => enforcement::withhold_records(view, withheld),
        };
        let draft = self.router.rewrite_addresses(call, relayed.sent, view, draft);
        if let Some(request) = relayed.request().filter(|request| has_effects(call, *request)) {
            self.record_effects(relayed, request, Some(draft.to_view().view()));
        }
        Ok(match concealed.is_some() || draft.is_changed() {
            true => Delivery::Changed(response.with_body(&draft)),
            false => Delivery::AsItCame,
        })
    }

    /// A copy of the response without what the client may not see, for a response that the denied
    /// entries of its request may then be merged into.
    fn conceal(
        &mut self,
        relayed: &Relayed,
        response: View,
        withheld: &Withheld,
    ) -> Option<OwnedView> {
        let request = relayed.request()?;
        if matches!(relayed.kind, RequestKind::Produce(_) | RequestKind::Fetch(_)) {
            return (!withheld.is_empty())
                .then(|| enforcement::withhold_records(response, withheld).to_view());
        }
        let withholds_creation =
            relayed.denials.as_ref().is_some_and(|denials| denials.withholds_creation);
        let (enforcer, cx) = self.enforcer()?;
        let concealed =
            enforcer.conceal(cx, relayed.call, (request, response), withholds_creation)?;
        if let Some(request) = concealed.auto_creation {
            self.send_internal(request, Purpose::AutoCreation);
        }
        Some(concealed.body)
    }

    /// Records what a request changed or listed. `response` is what the client is told, if anything.
    pub(super) fn record_effects(
        &mut self,
        relayed: &Relayed,
        request: View,
        response: Option<View>,
    ) {
        let (call, cx) = (relayed.call, &mut self.cx);
        // A response shows the policy's denials by itself.
        let denials = relayed.denials.as_deref().filter(|_| response.is_none());
        match call.key() {
            key::DELETE_RECORDS => self.deletions.record(cx, call, request, response, denials),
            key::END_TXN => {
                if let Some(end) = transactions::transaction_end(request, response) {
                    cx.recorder.transaction_end(cx.now, call.cause(), end);
                }
            }
            _ => {
                for listing in response
                    .iter()
                    .flat_map(|response| listings::listed(call.api, request, *response))
                {
                    cx.recorder.listed(cx.now, call.cause(), listing);
                }
                let snapshot =
                    self.snapshot.take_if(|_| matches!(relayed.kind, RequestKind::ConfigChange));
                self.changes.record(cx, call, (request, response), denials, snapshot.as_deref());
            }
        }
    }
}

/// Whether the request can give an event that is neither a decision, a read nor a write.
fn has_effects(call: Call, request: View) -> bool {
    call.api.changes.iter().any(|change| (change.applies)(&request))
        || matches!(call.key(), key::DELETE_RECORDS | key::END_TXN)
        || listings::is_listing(call.api, request)
}
