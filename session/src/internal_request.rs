//! The proxy's own requests. They are sent on the client's connection, and so with the client's
//! rights. The client never sees their responses.

use bytes::Bytes;
use kwitness_protocol::key::METADATA;
use kwitness_protocol::{Draft, Field, Layout, Outbox, RequestHeader, ResponseHeader, Value, View};
use uuid::Uuid;

use crate::api::Api;
use crate::fault::Fault;

/// Answers are matched by order, so a client that uses the same id does no harm.
pub const CORRELATION_ID: i32 = -0x6b77;
/// Every broker that takes topic ids takes them in this version of Metadata.
const BY_ID: i16 = 12;
/// The first version of Metadata whose answer has topic ids.
pub const WITH_IDS: i16 = 10;
/// Every broker since 0.11 takes this one, the first in which auto-creation can be refused.
pub const BY_NAME: i16 = 4;

pub struct InternalRequest {
    pub frame: Outbox,
    pub answer: &'static Layout,
}

impl InternalRequest {
    pub fn new<'a>(
        key: i16,
        version: i16,
        fill: impl FnOnce(&'static Layout) -> Draft<'a>,
    ) -> Self {
        let (request, answer) = layouts(key, version);
        let mut frame = Outbox::default();
        fill(request).send(
            &RequestHeader::own(key, version, CORRELATION_ID, request.is_flexible()),
            &Bytes::new(),
            &mut frame,
        );
        Self { frame, answer }
    }

    /// Asks for the brokers, and for the names of these topics.
    pub fn metadata(mut ids: Vec<Uuid>) -> Self {
        ids.sort_unstable();
        ids.dedup();
        Self::new(METADATA, if ids.is_empty() { BY_NAME } else { BY_ID }, |layout| {
            let entry = |id| {
                Some(
                    Draft::new(layout.child(Field::Topics)?)
                        .set(Field::TopicId, Value::Uuid(id))
                        .set(Field::Name, Value::Null),
                )
            };
            Draft::new(layout)
                .set_structs(Field::Topics, ids.into_iter().filter_map(entry).collect())
                .set(Field::AllowAutoTopicCreation, Value::Bool(false))
        })
    }

    /// Has the broker create these topics, if it creates topics on demand.
    pub fn auto_creation(names: Vec<&str>) -> Self {
        Self::of_names(BY_NAME, names, true)
    }

    /// Asks for the ids of these topics.
    pub fn topic_ids(names: Vec<&str>) -> Self {
        Self::of_names(WITH_IDS, names, false)
    }

    fn of_names(version: i16, names: Vec<&str>, creates: bool) -> Self {
        Self::new(METADATA, version, |layout| {
            let entry = |name| {
                Some(Draft::new(layout.child(Field::Topics)?).set(Field::Name, Value::Text(name)))
            };
            Draft::new(layout)
                .set_structs(Field::Topics, names.into_iter().filter_map(entry).collect())
                .set(Field::AllowAutoTopicCreation, Value::Bool(creates))
        })
    }

    pub fn read<'a>(answer: &'static Layout, frame: &'a [u8]) -> Result<View<'a>, Fault> {
        Ok(View::check(answer, ResponseHeader::split(frame, answer.is_flexible())?.1, usize::MAX)?)
    }
}

pub fn layouts(key: i16, version: i16) -> (&'static Layout, &'static Layout) {
    let message = Api::by_key(key).map(|api| api.message);
    message
        .and_then(|message| message.request(version).zip(message.response(version)))
        .expect("the proxy speaks only versions in its table")
}
