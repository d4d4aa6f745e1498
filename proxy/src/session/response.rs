//! Judges each response, and only then forwards it.

use bytes::{Buf, Bytes};
use kwitness_events::{Decision, Party, ResourceType, Violation};

use super::exchange::{Answered, Call, Exchange, Lookup, Memo, Relayed, Resume};
use super::{Fault, Session, versions};
use crate::api::{self, Entry};
use crate::authorization::broker;
use crate::clock::Now;
use crate::wire::{Draft, ResponseHeader, View};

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
            Some(Exchange::Lookup { .. }) => super::names::LOOKUP_ID,
            _ => return Err(unexpected("a response came with no request in flight".into())),
        };
        let found = ResponseHeader::correlation_id(&frame)?;
        if found != expected {
            return Err(unexpected(format!(
                "the response has correlation id {found}, but {expected} is next"
            )));
        }
        match self.awaiting.pop_front() {
            Some(Exchange::Relayed(relayed)) => self.answered.push_back(Answered::Relayed {
                relayed,
                frame,
                lookup: Lookup::NotMade,
            }),
            Some(Exchange::Lookup { version, resumes }) => {
                self.lookup_reply(&frame, version, resumes, now)?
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
            let (relayed, frame, mut lookup) = match answered {
                Answered::Local(answer) => {
                    self.to_client.append(answer);
                    continue;
                }
                Answered::Relayed { relayed, frame, lookup } => (relayed, frame, lookup),
            };
            if lookup == Lookup::NotMade && self.look_up_answered_ids(&relayed, &frame) {
                lookup = Lookup::Awaited;
            }
            if lookup == Lookup::Awaited && self.can_wait() {
                return self.answered.push_front(Answered::Relayed { relayed, frame, lookup });
            }
            if let Err(fault) = Response::split(relayed.call, &frame)
                .and_then(|response| self.deliver(&relayed, response, now))
            {
                let fault = fault.in_call(relayed.call);
                self.record_unanswered(relayed, now);
                return self.violation(Party::Broker, fault, now);
            }
        }
    }

    /// Answers to pipelined requests pile up behind a lookup. Past this, ids must do for names.
    fn can_wait(&self) -> bool {
        let size = |answered: &Answered| match answered {
            Answered::Relayed { frame, .. } => frame.len(),
            Answered::Local(answer) => answer.remaining(),
        };
        self.answered.iter().map(size).sum::<usize>() < self.max_response_size()
    }

    /// A resumed fetch session can deliver topics that no request on this connection named.
    fn look_up_answered_ids(&mut self, relayed: &Relayed, frame: &Bytes) -> bool {
        let Ok(response) = Response::split(relayed.call, frame) else { return false };
        let ids = match relayed.memo {
            Memo::Fetch { .. } | Memo::ShareFetch { .. } => {
                self.unknown_ids_fetched(relayed.call, response)
            }
            _ => Vec::new(),
        };
        let is_needed = !ids.is_empty();
        if is_needed {
            self.look_up(ids, Resume::Response);
        }
        is_needed
    }

    fn deliver(&mut self, relayed: &Relayed, response: Response, now: Now) -> Result<(), Fault> {
        let call = relayed.call;
        self.recorder.set_client_id(relayed.client_id.as_deref());
        if call.api.key() == api::API_VERSIONS {
            return versions::narrow(call, response, &mut self.to_client);
        }
        if self.login.is_opaque() && !matches!(relayed.memo, Memo::LoginStep) {
            self.judge_opaque_login(call, response.view(call)?, now);
        }
        let may_have_addresses = match &relayed.memo {
            Memo::Produce(produced) => self.record_produce(call, produced, response, now)?,
            Memo::Fetch { .. } | Memo::ShareFetch { .. } => {
                match self.record_fetch(relayed, response, now)? {
                    Some(may_have_addresses) => may_have_addresses,
                    None => return Ok(()),
                }
            }
            _ => {
                self.record_answer(relayed, response.view(call)?, now);
                true
            }
        };
        match call.api.addresses.filter(|_| may_have_addresses) {
            Some(list) => {
                let view = response.view(call)?;
                let draft = self.rewrite_addresses(call, list, view, Draft::from(view));
                draft.send(response.header, response.frame, &mut self.to_client);
            }
            None => self.to_client.push(response.frame.clone()),
        }
        Ok(())
    }

    fn record_answer(&mut self, relayed: &Relayed, response: View, now: Now) {
        let call = relayed.call;
        match call.api.key() {
            api::METADATA => self.setup.topology.learn_metadata(response, now.instant),
            api::SASL_HANDSHAKE | api::SASL_AUTHENTICATE => self.login_reply(call, response, now),
            _ => {}
        }
        let Some(request) = relayed.request() else { return };
        broker::verdicts(call.api, request, response, |verdict| {
            let decision = self.decision(verdict.check.op, verdict.check.resource, verdict.entry);
            let decision = Decision { possible_ops: verdict.possible_ops, ..decision };
            self.recorder.decision(now, call.cause(), verdict.is_allowed, decision);
        });
        if call.api.key() == api::DELETE_RECORDS {
            self.record_deletes(call, request, Some(response), now);
        }
    }

    pub(super) fn decision(
        &self,
        op: kwitness_events::Op,
        resource: ResourceType,
        entry: Option<Entry>,
    ) -> Decision {
        let topic = entry.map(|entry| self.names.topic(entry));
        let topic_id = topic.as_ref().and_then(|topic| topic.topic_id);
        Decision {
            topic_id,
            ..Decision::by_broker(op, resource, topic.and_then(|topic| topic.topic_name))
        }
    }
}
