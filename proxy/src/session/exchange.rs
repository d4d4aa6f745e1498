//! What a session remembers of a request until it is answered.

use std::sync::Arc;

use bytes::Bytes;

use super::writes::Produced;
use crate::api::{API_VERSIONS, Api};
use crate::audit::Cause;
use crate::wire::{Layout, Outbox, View};

pub(super) enum Exchange {
    Relayed(Relayed),
    /// A SASL token without a header, answered in kind.
    BareToken,
    /// The proxy's own Metadata request. The client never sees its answer.
    Lookup {
        version: i16,
        resumes: Resume,
    },
    /// An answer that the proxy made itself, waiting its turn.
    Local(Outbox),
}

/// What waits for a lookup.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Resume {
    Request,
    Response,
}

pub(super) struct Relayed {
    pub call: Call,
    /// Requests in flight together can have different client ids.
    pub client_id: Option<Arc<[u8]>>,
    pub memo: Memo,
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
    /// A copy of the request's body.
    Body(Box<[u8]>),
}

pub(super) enum Answered {
    Relayed { relayed: Relayed, frame: Bytes, lookup: Lookup },
    Local(Outbox),
}

/// Whether the topic ids in a response have been asked about.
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
    pub fn request(&self) -> Option<View<'_>> {
        let Memo::Body(body) = &self.memo else { return None };
        View::check(self.call.request_layout, body, usize::MAX).ok()
    }
}
