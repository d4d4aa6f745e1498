//! The requests that await a response, and the responses that await their turn.
//!
//! A broker answers the requests of a connection in order, and clients expect the same of the proxy.
//! `awaiting` lists, in that order, the client's requests, the proxy's own, and the responses that the
//! proxy has made itself. A response from the broker moves its request to `answered`, where it may
//! wait while the proxy looks something up, such as a topic's name. The responses behind it wait too.
//!
//! Invariants:
//! - The client gets its responses in the order of its requests, and never sees the proxy's own.
//! - A response with any correlation id but the next one is refused.
//! - No entry holds on to a request's frame, so records are freed as soon as they are sent.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes};
use kwitness_events::{RequestDetails, Violation};
use kwitness_protocol::{Layout, Outbox, OwnedView, ResponseHeader, View};

use crate::auditors::reads::Reader;
use crate::auditors::writes::Produced;
use crate::call::Call;
use crate::denials::Denials;
use crate::fault::Fault;
use crate::internal_request::{self, InternalRequest};

#[derive(Default)]
pub struct InFlight {
    pub to_broker: Outbox,
    pub to_client: Outbox,
    awaiting: VecDeque<Exchange>,
    answered: VecDeque<Queued>,
}

enum Exchange {
    Relayed(Relayed),
    /// A SASL token without a header, which is answered without one.
    BareToken,
    Internal(Internal),
    /// A response that the proxy made itself.
    Local(Outbox),
}

enum Queued {
    Relayed(Answered),
    Local(Outbox),
}

/// What is remembered of a client's request until it is answered.
pub struct Relayed {
    pub call: Call,
    /// Requests in flight together can have different client ids.
    pub client_id: Option<Arc<[u8]>>,
    pub sent: Instant,
    pub kind: RequestKind,
    /// The start of its `Request` event, if a rule wants one.
    pub details: Option<Box<RequestDetails>>,
    /// The body as the client sent it, without records. It is kept only if the response needs it.
    pub body: Option<OwnedView>,
    /// What the policy took out of the request.
    pub denials: Option<Box<Denials>>,
}

/// How a request's response is to be read.
pub enum RequestKind {
    Ordinary,
    Produce(Produced),
    /// Fetch or ShareFetch.
    Fetch(Reader),
    LoginStep,
    /// A change whose configuration is read before and after it.
    ConfigChange,
    /// A DeleteRecords request whose topics' ids are read before and after it.
    Deletion,
}

/// What is remembered of a request of the proxy's own.
pub struct Internal {
    pub layout: &'static Layout,
    pub purpose: Purpose,
    pub sent: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    NamesForRequest,
    NamesForResponse,
    ConfigBefore,
    ConfigAfter,
    AutoCreation,
    IdsBeforeDeletion,
    IdsAfterDeletion,
}

pub struct Answered {
    pub relayed: Relayed,
    pub frame: Bytes,
    pub lookup: Lookup,
}

/// Whether the proxy has asked the broker for what a response leaves open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    NotMade,
    Awaited,
    Done,
}

/// What a frame from the broker answers.
pub enum Arrival {
    Relayed(Relayed),
    BareToken,
    Internal(Internal),
}

impl Relayed {
    pub fn expects_response(&self) -> bool {
        !matches!(&self.kind, RequestKind::Produce(produced) if produced.acks == 0)
    }

    pub fn request(&self) -> Option<View<'_>> {
        self.body.as_ref().map(OwnedView::view)
    }
}

impl InFlight {
    /// Whether another request may be taken. A login step stops the requests behind it, so that each
    /// is judged under a settled identity.
    pub fn has_room(&self, max_in_flight: usize) -> bool {
        self.answered.is_empty()
            && self.awaiting.len() < max_in_flight
            && !matches!(
                self.awaiting.back(),
                Some(
                    Exchange::BareToken
                        | Exchange::Relayed(Relayed { kind: RequestKind::LoginStep, .. })
                )
            )
    }

    pub fn awaits_response(&self) -> bool {
        !self.awaiting.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.awaiting.is_empty()
            && self.answered.is_empty()
            && self.to_broker.is_empty()
            && self.to_client.is_empty()
    }

    /// Notes a request whose bytes have been put in `to_broker`.
    pub fn expect(&mut self, relayed: Relayed) {
        self.awaiting.push_back(Exchange::Relayed(relayed));
    }

    pub fn expect_bare_token(&mut self) {
        self.awaiting.push_back(Exchange::BareToken);
    }

    pub fn send_internal(&mut self, request: InternalRequest, purpose: Purpose, sent: Instant) {
        self.to_broker.append(request.frame);
        self.awaiting.push_back(Exchange::Internal(Internal {
            layout: request.answer,
            purpose,
            sent,
        }));
    }

    /// Answers a request in the broker's place, after the requests before it.
    pub fn respond_locally(&mut self, frame: Outbox) {
        self.awaiting.push_back(Exchange::Local(frame));
    }

    /// Takes the request that `frame` answers.
    pub fn match_response(&mut self, frame: &[u8]) -> Result<Arrival, Fault> {
        let unexpected = |detail: String| Fault::new(Violation::UnexpectedResponse, detail);
        let expected = match self.awaiting.front() {
            Some(Exchange::Relayed(relayed)) => Some(relayed.call.correlation_id),
            Some(Exchange::Internal(_)) => Some(internal_request::CORRELATION_ID),
            Some(Exchange::BareToken | Exchange::Local(_)) | None => None,
        };
        if let Some(expected) = expected {
            let found = ResponseHeader::correlation_id(frame)?;
            if found != expected {
                return Err(unexpected(format!(
                    "the response has correlation id {found}, but {expected} is next"
                )));
            }
        }
        match self.awaiting.pop_front() {
            Some(Exchange::Relayed(relayed)) => Ok(Arrival::Relayed(relayed)),
            Some(Exchange::Internal(internal)) => Ok(Arrival::Internal(internal)),
            Some(Exchange::BareToken) => Ok(Arrival::BareToken),
            Some(Exchange::Local(_)) | None => {
                Err(unexpected("a response came with no request in flight".into()))
            }
        }
    }

    pub fn queue(&mut self, relayed: Relayed, frame: Bytes) {
        self.answered.push_back(Queued::Relayed(Answered {
            relayed,
            frame,
            lookup: Lookup::NotMade,
        }));
    }

    /// The broker's next response whose turn has come. The proxy's own responses before it go to the
    /// client.
    pub fn next_answered(&mut self) -> Option<Answered> {
        while let Some(Exchange::Local(frame)) =
            self.awaiting.pop_front_if(|next| matches!(next, Exchange::Local(_)))
        {
            self.answered.push_back(Queued::Local(frame));
        }
        loop {
            match self.answered.pop_front()? {
                Queued::Local(frame) => self.to_client.append(frame),
                Queued::Relayed(answered) => return Some(answered),
            }
        }
    }

    /// Undoes [`Self::next_answered`] for a response that waits for a look-up.
    pub fn put_back(&mut self, answered: Answered) {
        self.answered.push_front(Queued::Relayed(answered));
    }

    pub fn queued_bytes(&self) -> usize {
        let size = |queued: &Queued| match queued {
            Queued::Relayed(answered) => answered.frame.len(),
            Queued::Local(frame) => frame.remaining(),
        };
        self.answered.iter().map(size).sum()
    }

    /// Lets the response that waited for a look-up go on.
    pub fn finish_lookup(&mut self) {
        if let Some(Queued::Relayed(Answered { lookup: lookup @ Lookup::Awaited, .. })) =
            self.answered.front_mut()
        {
            *lookup = Lookup::Done;
        }
    }

    /// For when the broker is gone: the queued responses go on as they are.
    pub fn cancel_lookups(&mut self) {
        for queued in &mut self.answered {
            if let Queued::Relayed(answered) = queued {
                answered.lookup = Lookup::Done;
            }
        }
    }

    /// Sends the broker nothing more, and returns the requests whose responses the client will never
    /// get, oldest first.
    pub fn abandon(&mut self) -> Vec<Relayed> {
        self.to_broker = Outbox::default();
        let answered = self.answered.drain(..).filter_map(|queued| match queued {
            Queued::Relayed(answered) => Some(answered.relayed),
            Queued::Local(_) => None,
        });
        let awaiting = self.awaiting.drain(..).filter_map(|exchange| match exchange {
            Exchange::Relayed(relayed) => Some(relayed),
            _ => None,
        });
        answered.chain(awaiting).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(clippy::disallowed_methods)]
    fn a_local_response_waits_for_the_broker_to_answer_what_came_before_it() {
        let (mut in_flight, mut local) = (InFlight::default(), Outbox::default());
        local.push("local".into());
        in_flight.send_internal(
            InternalRequest::metadata(Vec::new()),
            Purpose::AutoCreation,
            Instant::now(),
        );
        in_flight.respond_locally(local);
        assert!(in_flight.next_answered().is_none() && in_flight.to_client.is_empty());

        let frame = |id: i32| [4i32.to_be_bytes(), id.to_be_bytes()].concat();
        assert!(in_flight.match_response(&frame(1)).is_err());
        let arrival = in_flight.match_response(&frame(internal_request::CORRELATION_ID));
        assert!(matches!(arrival, Ok(Arrival::Internal(_))));
        assert!(in_flight.next_answered().is_none());
        assert_eq!(in_flight.to_client.contiguous(), "local");
    }
}
