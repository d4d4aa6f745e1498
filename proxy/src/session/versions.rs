//! Narrows ApiVersions to what the proxy understands.

use bytes::Bytes;

use super::Fault;
use super::exchange::Call;
use super::inquiry::WITH_IDS;
use super::response::Response;
use crate::api::{Api, METADATA, PRODUCE};
use crate::wire::{Draft, Layout, Outbox, ResponseHeader, View};

const UNSUPPORTED_VERSION: i16 = 35;

pub(super) fn narrow(call: Call, response: Response, to_client: &mut Outbox) -> Result<(), Fault> {
    // A broker that finds the request too new answers in version 0.
    let is_fallback = response.body.starts_with(&UNSUPPORTED_VERSION.to_be_bytes());
    let layout = if is_fallback { oldest_layout(call.api) } else { call.response_layout };
    match View::check(layout, response.body, usize::MAX) {
        Ok(view) => {
            let ranges = view.each("apiKeys").filter_map(narrow_range).collect();
            Draft::from(view).set_structs("apiKeys", ranges).send(
                response.header,
                response.frame,
                to_client,
            );
        }
        // Not all of them do; the client needs only the code, and retries with version 0.
        Err(_) if is_fallback => to_client.push(response.frame.clone()),
        Err(malformed) => return Err(malformed.into()),
    }
    Ok(())
}

/// Whether an ApiVersions answer shows that the broker can be asked for topic ids.
pub(super) fn offers_topic_ids(response: View) -> bool {
    response.each("apiKeys").any(|range| {
        range.int("apiKey") == Some(METADATA.into())
            && range.int("maxVersion") >= Some(WITH_IDS.into())
    })
}

fn narrow_range(range: View) -> Option<Draft> {
    let api = Api::by_key(range.int("apiKey")? as i16)?;
    let (offered_min, offered_max) =
        (range.int("minVersion")? as i16, range.int("maxVersion")? as i16);
    let min = offered_min.max(*api.message.versions.start());
    let max = offered_max.min(*api.message.versions.end());
    // Like Kafka 4, keep offering Produce v0: older librdkafka does not compress without it.
    let shown_min = if api.key() == PRODUCE { offered_min } else { min };
    (min <= max)
        .then(|| Draft::from(range).set_int("minVersion", shown_min).set_int("maxVersion", max))
}

/// What a broker would say to an ApiVersions request from the future.
pub(super) fn too_new(api: &'static Api, correlation_id: i32) -> Outbox {
    let (layout, versions) = (oldest_layout(api), &api.message.versions);
    let range = layout.child("apiKeys").map(|range| {
        Draft::new(range)
            .set_int("apiKey", api.key())
            .set_int("minVersion", *versions.start())
            .set_int("maxVersion", *versions.end())
    });
    let answer = Draft::new(layout)
        .set_int("errorCode", UNSUPPORTED_VERSION)
        .set_structs("apiKeys", range.into_iter().collect());
    let mut outbox = Outbox::default();
    answer.send(&ResponseHeader::own(correlation_id, false), &Bytes::new(), &mut outbox);
    outbox
}

fn oldest_layout(api: &'static Api) -> &'static Layout {
    api.message.response(0).expect("ApiVersions has a version 0")
}
