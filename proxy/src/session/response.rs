//! Judges each response, and only then forwards it.

use bytes::{Buf, Bytes};
use kwitness_events::{Decision, Party, ResourceType, Topic, Violation};

use super::changes::has_effects;
use super::exchange::{Answered, Call, Exchange, Lookup, Memo, Purpose, Relayed};
use super::names::Names;
use super::policy::Withheld;
use super::{Fault, Inquiry, Session, request_events, versions};
use crate::api::{self, Entry};
use crate::authorization::amend;
use crate::authorization::broker::{self, Verdict};
use crate::clock::Now;
use crate::wire::{Draft, Outbox, ResponseHeader, View};

/// A response, cut in two.
#[derive(Clone, Copy)]
pub(super) struct Response<'a> {
    pub frame: &'a Bytes,
    pub header: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Response<'a> {
    fn split(call: Call, frame: &'a Bytes) -> Result<Self, Fault> {
        let (header, body) = ResponseHeader::split(frame, call.response_header_has_tags())?;
        Ok(Self { frame, header, body })
    }

    pub fn view(&self, call: Call) -> Result<View<'a>, Fault> {
        Ok(View::check(call.response_layout, self.body, usize::MAX)?)
    }
}

impl Session {
    /// Takes one whole frame from the broker.
    pub fn response(&mut self, frame: Bytes, now: Now) {
        self.last_frame = now.instant;
        match self.match_response(frame, now) {
            Ok(()) => self.release(now),
            Err(fault) => self.violation(Party::Broker, fault, now),
        }
    }

    fn match_response(&mut self, frame: Bytes, now: Now) -> Result<(), Fault> {
        let unexpected = |detail: String| Fault::new(Violation::UnexpectedResponse, detail);
        // A GSSAPI step may have no answer, so its bare tokens are not counted.
        let is_uncounted_token = self.awaiting.is_empty() && self.login.expects_bare_token();
        if is_uncounted_token
            || self.awaiting.pop_front_if(|next| matches!(next, Exchange::BareToken)).is_some()
        {
            self.bare_token_reply(frame, now);
            return Ok(());
        }
        let expected = match self.awaiting.front() {
            Some(Exchange::Relayed(relayed)) => relayed.call.correlation_id,
            Some(Exchange::Inquiry { .. }) => super::inquiry::INQUIRY_ID,
            _ => return Err(unexpected("a response came with no request in flight".into())),
        };
        let found = ResponseHeader::correlation_id(&frame)?;
        if found != expected {
            return Err(unexpected(format!(
                "the response has correlation id {found}, but {expected} is next"
            )));
        }
        match self.awaiting.pop_front() {
            Some(Exchange::Relayed(relayed)) => {
                let frame = super::policy::in_clients_version(&relayed, frame)?;
                self.answered.push_back(Answered::Relayed {
                    relayed,
                    frame,
                    lookup: Lookup::NotMade,
                });
            }
            Some(Exchange::Inquiry { answer, purpose, sent }) => {
                self.inquiry_reply(Inquiry::read(answer, &frame)?, purpose, sent, now)
            }
            _ => {}
        }
        Ok(())
    }

    /// Hands the client every answer whose turn has come.
    pub(super) fn release(&mut self, now: Now) {
        while let Some(Exchange::Local(answer)) =
            self.awaiting.pop_front_if(|next| matches!(next, Exchange::Local(_)))
        {
            self.answered.push_back(Answered::Local(answer));
        }
        while let Some(answered) = self.answered.pop_front() {
            let (mut relayed, frame, mut lookup) = match answered {
                Answered::Local(answer) => {
                    self.to_client.append(answer);
                    continue;
                }
                Answered::Relayed { relayed, frame, lookup } => (relayed, frame, lookup),
            };
            if lookup == Lookup::NotMade && self.ask_before_delivery(&relayed, &frame) {
                lookup = Lookup::Awaited;
            }
            if lookup == Lookup::Awaited && self.can_wait() {
                return self.answered.push_front(Answered::Relayed { relayed, frame, lookup });
            }
            if let Err(fault) = Response::split(relayed.call, &frame)
                .and_then(|response| self.deliver_and_log(&mut relayed, response, now))
            {
                let fault = fault.in_call(relayed.call);
                self.record_unanswered(relayed, now);
                return self.violation(Party::Broker, fault, now);
            }
        }
    }

    /// Answers to pipelined requests pile up behind an inquiry. Past this, ids must do for names.
    fn can_wait(&self) -> bool {
        let size = |answered: &Answered| match answered {
            Answered::Relayed { frame, .. } => frame.len(),
            Answered::Local(answer) => answer.remaining(),
        };
        self.answered.iter().map(size).sum::<usize>() < self.max_response_size()
    }

    /// Returns whether the response waits for an inquiry.
    fn ask_before_delivery(&mut self, relayed: &Relayed, frame: &Bytes) -> bool {
        let (call, Ok(response)) = (relayed.call, Response::split(relayed.call, frame)) else {
            return false;
        };
        let ids = match relayed.memo {
            Memo::Deletion => {
                let inquiry = super::deletions::ids_of_deletion(relayed);
                return inquiry
                    .map(|inquiry| self.inquire(inquiry, Purpose::IdsAfterDeletion))
                    .is_some();
            }
            _ if !self.is_attentive() => Vec::new(),
            Memo::Watched => {
                return response
                    .view(call)
                    .is_ok_and(|response| self.ask_for_state_after(response));
            }
            // A resumed fetch session can deliver topics that no request on this connection named.
            Memo::Fetch { .. } | Memo::ShareFetch { .. } => {
                self.unknown_ids_fetched(call, response)
            }
            _ => self.unknown_ids_listed(call, response),
        };
        let is_needed = !ids.is_empty();
        if is_needed {
            self.inquire(Inquiry::metadata(ids), Purpose::NamesForResponse);
        }
        is_needed
    }

    /// Delivers a response, and records the `Request` event with what the client was really sent.
    fn deliver_and_log(
        &mut self,
        relayed: &mut Relayed,
        response: Response,
        now: Now,
    ) -> Result<(), Fault> {
        if relayed.details.is_none() {
            return self.deliver(relayed, response, now);
        }
        self.recorder.begin_request();
        let earlier = std::mem::take(&mut self.to_client);
        let outcome = self.deliver(relayed, response, now);
        let sent = std::mem::replace(&mut self.to_client, earlier);
        if let Some(details) = relayed.details.take_if(|_| outcome.is_ok()) {
            let frame = sent.contiguous();
            let body = Response::split(relayed.call, &frame).ok().map(|response| response.body);
            request_events::finish(&mut self.recorder, relayed.call, details, body, now);
        }
        if self.was_cut_off() {
            self.to_client = Outbox::default();
        } else {
            self.to_client.append(sent);
        }
        outcome
    }

    fn deliver(&mut self, relayed: &Relayed, response: Response, now: Now) -> Result<(), Fault> {
        let call = relayed.call;
        self.recorder.set_client_id(relayed.client_id.as_deref());
        if call.api.key() == api::API_VERSIONS {
            self.deletions.broker_has_ids |=
                response.view(call).is_ok_and(versions::offers_topic_ids);
            return versions::narrow(call, response, &mut self.to_client);
        }
        if self.login.is_opaque() && !matches!(relayed.memo, Memo::LoginStep) {
            self.judge_opaque_login(call, response.view(call)?, now);
        }
        let mut withheld = Withheld::default();
        let may_need_changes = match &relayed.memo {
            Memo::Produce(produced) => self.record_produce(call, produced, response, now)?,
            Memo::Fetch { .. } | Memo::ShareFetch { .. } => {
                match self.record_fetch(relayed, response, &mut withheld, now)? {
                    Some(may_have_addresses) => may_have_addresses,
                    None => return Ok(()),
                }
            }
            _ if self.is_plain(relayed) => false,
            _ => {
                self.record_answer(relayed, response.view(call)?, now);
                true
            }
        };
        if !may_need_changes && withheld.is_empty() && relayed.denials.is_none() {
            self.to_client.push(response.frame.clone());
            return Ok(());
        }

        let concealed = self.conceal(relayed, response.view(call)?, &mut withheld, now);
        let view = View::check(
            call.response_layout,
            concealed.as_deref().unwrap_or(response.body),
            usize::MAX,
        )?;
        let mut draft = match (relayed.request(), &relayed.denials) {
            (Some(request), Some(denials)) => amend::with_denials(call.api, request, view, denials),
            _ if withheld.is_empty() => Draft::from(view),
            _ => amend::withhold_records(view, |topic| withheld.get(&topic.into()).copied()),
        };
        if let Some(list) = call.api.addresses {
            draft = self.rewrite_addresses(relayed, list, view, draft);
        }
        if let Some(request) = relayed.request().filter(|request| has_effects(call, *request)) {
            let told = draft.to_bytes();
            self.record_effects(
                relayed,
                request,
                Some(View::check(call.response_layout, &told, usize::MAX)?),
                None,
                now,
            );
        }
        match concealed.is_some() || draft.is_changed() {
            true => draft.send(response.header, response.frame, &mut self.to_client),
            false => self.to_client.push(response.frame.clone()),
        }
        Ok(())
    }

    /// Whether nothing in the response is needed, or needs changing.
    fn is_plain(&self, relayed: &Relayed) -> bool {
        relayed.body.is_none()
            && relayed.call.api.addresses.is_none()
            && matches!(relayed.memo, Memo::Nothing)
    }

    fn record_answer(&mut self, relayed: &Relayed, response: View, now: Now) {
        let call = relayed.call;
        match call.api.key() {
            api::METADATA => {
                self.deletions.broker_has_ids |= call.version >= super::inquiry::WITH_IDS;
                let was_served = self.setup.topology.learn_metadata(response, relayed.sent);
                if was_served && !self.login.is_in_progress() && !self.login.has_succeeded() {
                    self.setup.topology.learn_login(false);
                }
            }
            // A client may delete a topic by id without the right to ask for its name.
            api::DELETE_TOPICS => self.setup.topology.learn_names(response.each("responses")),
            api::SASL_HANDSHAKE | api::SASL_AUTHENTICATE => self.login_reply(call, response, now),
            _ => {}
        }
        let Some(request) = relayed.request() else { return };
        if call.api.proves_membership && response.error_code() == 0 {
            self.confirm_membership(request, response);
        }
        broker::verdicts(call.api, request, response, |verdict| {
            let Verdict { op, resource, entry, is_allowed, possible_ops, or_cluster_op } = verdict;
            let decision = Decision {
                possible_ops,
                or_cluster_op,
                ..decision(&self.names, op, resource, entry, api::principal_type(&request))
            };
            self.recorder.decision(now, call.cause(), is_allowed, decision);
        });
    }

    pub(super) fn decision(
        &self,
        op: kwitness_events::Op,
        resource: ResourceType,
        entry: Option<Entry>,
    ) -> Decision {
        decision(&self.names, op, resource, entry, "User")
    }
}

pub(super) fn decision(
    names: &Names,
    op: kwitness_events::Op,
    resource: ResourceType,
    entry: Option<Entry>,
    principal_type: &str,
) -> Decision {
    let (name, topic_id) = match entry.map(|entry| names.topic(entry)) {
        Some(Topic { topic_name: Some(user), .. }) if resource == ResourceType::User => {
            (Some(format!("{principal_type}:{user}").into()), None)
        }
        Some(Topic { topic_name, topic_id }) => (topic_name, topic_id),
        None => (None, None),
    };
    Decision { topic_id, ..Decision::by_broker(op, resource, name) }
}
