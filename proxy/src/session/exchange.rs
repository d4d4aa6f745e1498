//! What a session remembers of a request until it is answered.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use kwitness_events::RequestDetails;

use super::writes::Produced;
use crate::api::{API_VERSIONS, Api};
use crate::audit::Cause;
use crate::authorization::screen::Denials;
use crate::wire::{Layout, Outbox, View};

pub(super) enum Exchange {
    Relayed(Relayed),
    /// A SASL token without a header, answered in kind.
    BareToken,
    Inquiry {
        answer: &'static Layout,
        purpose: Purpose,
        sent: Instant,
    },
    /// An answer that the proxy made itself, waiting its turn.
    Local(Outbox),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    NamesForRequest,
    NamesForResponse,
    StateBefore,
    StateAfter,
    AutoCreation,
    IdsBeforeDeletion,
    IdsAfterDeletion,
}

pub(super) struct Relayed {
    pub call: Call,
    /// Requests in flight together can have different client ids.
    pub client_id: Option<Arc<[u8]>>,
    pub sent: Instant,
    pub memo: Memo,
    /// The start of its `Request` event, if a rule wants one.
    pub details: Option<Box<RequestDetails>>,
    /// A copy of the request's body as the client sent it, without records.
    pub body: Option<Box<[u8]>>,
    /// What the policy took out of the request.
    pub denials: Option<Box<Denials>>,
}

/// One request of a known API and version.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub api: &'static Api,
    pub version: i16,
    pub correlation_id: i32,
    pub request_layout: &'static Layout,
    pub response_layout: &'static Layout,
}

/// What the answer will be read against. It never holds on to the request's frame.
pub(super) enum Memo {
    Nothing,
    Produce(Produced),
    Fetch {
        is_from_replica: bool,
    },
    ShareFetch {
        group: Option<Arc<str>>,
    },
    LoginStep,
    /// A change whose state before and after is being read.
    Watched,
    /// A DeleteRecords request whose topics' ids are read before and after it.
    Deletion,
}

pub(super) enum Answered {
    Relayed { relayed: Relayed, frame: Bytes, lookup: Lookup },
    Local(Outbox),
}

/// Whether what a response leaves open has been asked about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lookup {
    NotMade,
    Awaited,
    Done,
}

impl Exchange {
    pub fn is_login_step(&self) -> bool {
        matches!(self, Self::BareToken | Self::Relayed(Relayed { memo: Memo::LoginStep, .. }))
    }
}

impl Call {
    pub fn cause(&self) -> Cause {
        Cause { api: self.api.name(), correlation_id: self.correlation_id }
    }

    /// ApiVersions keeps the oldest header, so that any client can read its errors.
    pub fn response_header_has_tags(&self) -> bool {
        self.response_layout.is_flexible() && self.api.key() != API_VERSIONS
    }
}

impl Relayed {
    pub fn expects_answer(&self) -> bool {
        !matches!(&self.memo, Memo::Produce(produced) if produced.acks == 0)
    }

    pub fn request(&self) -> Option<View<'_>> {
        View::check(self.call.request_layout, self.body.as_deref()?, usize::MAX).ok()
    }
}
