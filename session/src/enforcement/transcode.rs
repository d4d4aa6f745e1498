//! Sends a trimmed Metadata request in a newer version than the client used, where that is needed.
//!
//! Before version 4, Metadata cannot refuse auto-creation, and version 0 cannot ask for no topics.

use bytes::Bytes;
use kwitness_protocol::key::METADATA;
use kwitness_protocol::{Draft, Field, Layout, Outbox, ResponseHeader, Value, View};

use crate::call::{Call, Request};
use crate::fault::Fault;
use crate::internal_request::{BY_NAME, InternalRequest, layouts};

fn needs_newer_version(call: Call) -> bool {
    call.key() == METADATA && call.version < BY_NAME
}

/// Sends `trimmed` in the place of `request`.
pub fn send_trimmed(
    request: Request,
    trimmed: &Draft,
    withholds_creation: bool,
    to_broker: &mut Outbox,
) {
    let Request { call, frame, header, .. } = request;
    if !needs_newer_version(call) {
        return trimmed.send(header, frame, to_broker);
    }
    let old = trimmed.to_view();
    let newer = transcode(old.view(), layouts(METADATA, BY_NAME).0)
        .set(Field::AllowAutoTopicCreation, Value::Bool(!withholds_creation));
    newer.send(&[&header[..2], &BY_NAME.to_be_bytes(), &header[4..]].concat(), frame, to_broker);
}

/// The response to a trimmed request, in the version that the client used.
pub fn in_clients_version(call: Call, frame: Bytes) -> Result<Bytes, Fault> {
    if !needs_newer_version(call) {
        return Ok(frame);
    }
    let newer = InternalRequest::read(layouts(METADATA, BY_NAME).1, &frame)?;
    Ok(transcode(newer, call.response_layout)
        .to_frame(&ResponseHeader::own(call.correlation_id, false)))
}

/// The same message in another version.
pub fn transcode<'a>(view: View<'a>, layout: &'static Layout) -> Draft<'a> {
    layout.names().filter(|name| view.layout().has(*name)).fold(
        Draft::new(layout),
        |draft, name| match (layout.child(name), view.get(name)) {
            (Some(inner), value) if !value.is_null() => draft
                .set_structs(name, view.each(name).map(|item| transcode(item, inner)).collect()),
            (_, value) => draft.set(name, value),
        },
    )
}
