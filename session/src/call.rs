//! A request of a known API and version, and the two frames that belong to it.

use std::cell::OnceCell;

use bytes::Bytes;
use kwitness_events::Violation;
use kwitness_protocol::{
    Draft, Layout, Malformed, Outbox, RequestHeader, ResponseHeader, View, key,
};

use crate::api::Api;
use crate::fault::Fault;
use crate::recorder::Cause;

#[derive(Clone, Copy)]
pub struct Call {
    pub api: &'static Api,
    pub version: i16,
    pub correlation_id: i32,
    pub request_layout: &'static Layout,
    pub response_layout: &'static Layout,
}

impl Call {
    /// Fails for an API or a version that the proxy does not understand.
    pub fn of(header: &RequestHeader) -> Result<Self, Fault> {
        let RequestHeader { key, version, correlation_id, .. } = *header;
        let api = Api::by_key(key).ok_or_else(|| {
            let detail = format!("API key {key} is not one that brokers offer to clients");
            Fault::new(Violation::UnknownApi, detail)
        })?;
        if let Some((request_layout, response_layout)) =
            api.message.request(version).zip(api.message.response(version))
        {
            return Ok(Self { api, version, correlation_id, request_layout, response_layout });
        }
        let (oldest, newest) = api.message.versions.clone().into_inner();
        let bound = match version < oldest {
            true => format!("too old: the lowest supported is v{oldest}"),
            false => format!("too new: the highest supported is v{newest}"),
        };
        let fault = Fault::new(
            Violation::UnsupportedVersion,
            format!("{} v{version} is {bound}", api.name()),
        );
        Err(fault.caused_by(Cause { key, api: api.name(), correlation_id }))
    }

    pub fn key(&self) -> i16 {
        self.api.key()
    }

    pub fn cause(&self) -> Cause {
        Cause { key: self.key(), api: self.api.name(), correlation_id: self.correlation_id }
    }

    /// Whether a broker takes this request before a login.
    pub fn is_part_of_login(&self) -> bool {
        matches!(self.key(), key::API_VERSIONS | key::SASL_HANDSHAKE | key::SASL_AUTHENTICATE)
    }

    /// Adds this call's API and version to a fault.
    pub fn explain(&self, mut fault: Fault) -> Fault {
        fault.detail = format!("{} v{}: {}", self.api.name(), self.version, fault.detail);
        fault.caused_by(self.cause())
    }

    /// The frame of a response that the proxy gives in the broker's place.
    pub fn frame_of(&self, response: &Draft) -> Outbox {
        let mut frame = Outbox::default();
        let header = ResponseHeader::own(self.correlation_id, self.response_header_has_tags());
        response.send(&header, &Bytes::new(), &mut frame);
        frame
    }

    /// ApiVersions keeps the oldest header, so that any client can read its errors.
    fn response_header_has_tags(&self) -> bool {
        self.response_layout.is_flexible() && self.key() != key::API_VERSIONS
    }
}

/// A request's frame, cut into its header and its body.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub call: Call,
    pub frame: &'a Bytes,
    pub header: &'a [u8],
    pub body: &'a [u8],
}

/// A response's frame, cut into its header and its body.
pub struct Response<'a> {
    pub call: Call,
    pub frame: &'a Bytes,
    pub header: &'a [u8],
    pub body: &'a [u8],
    view: OnceCell<Result<View<'a>, Malformed>>,
}

impl<'a> Response<'a> {
    pub fn split(call: Call, frame: &'a Bytes) -> Result<Self, Fault> {
        let (header, body) = ResponseHeader::split(frame, call.response_header_has_tags())?;
        Ok(Self { call, frame, header, body, view: OnceCell::new() })
    }

    /// The body's fields. It is checked against its layout on the first call only.
    pub fn view(&self) -> Result<View<'a>, Fault> {
        Ok((*self
            .view
            .get_or_init(|| View::check(self.call.response_layout, self.body, usize::MAX)))?)
    }

    /// The frame with another body.
    pub fn with_body(&self, body: &Draft) -> Outbox {
        let mut frame = Outbox::default();
        body.send(self.header, self.frame, &mut frame);
        frame
    }
}
