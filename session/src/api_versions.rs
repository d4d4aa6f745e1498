//! Narrows ApiVersions to the APIs and versions that the proxy understands, so that clients send
//! nothing that it would have to refuse.

use bytes::Bytes;
use kwitness_protocol::code::UNSUPPORTED_VERSION;
use kwitness_protocol::key::{API_VERSIONS, METADATA, PRODUCE, SASL_AUTHENTICATE, SASL_HANDSHAKE};
use kwitness_protocol::{Draft, Field, Layout, Outbox, RequestHeader, ResponseHeader, View};

use crate::api::Api;
use crate::call::Response;
use crate::fault::Fault;
use crate::internal_request::WITH_IDS;

/// The frame for the client, or `None` if the broker's will do.
pub fn narrow(response: &Response) -> Result<Option<Outbox>, Fault> {
    // A broker that finds the request too new answers in version 0.
    let view = if response.body.starts_with(&UNSUPPORTED_VERSION.to_be_bytes()) {
        // Not every broker fills it in. The client needs only the code, and retries with version 0.
        let Ok(view) = View::check(oldest_layout(response.call.api), response.body, usize::MAX)
        else {
            return Ok(None);
        };
        view
    } else {
        response.view()?
    };
    let ranges = view.each(Field::ApiKeys).filter_map(narrow_range).collect();
    Ok(Some(response.with_body(&Draft::from(view).set_structs(Field::ApiKeys, ranges))))
}

/// Whether an ApiVersions answer shows that the broker can be asked for topic ids.
pub fn offers_topic_ids(response: View) -> bool {
    response.each(Field::ApiKeys).any(|range| {
        range.int(Field::ApiKey) == Some(METADATA.into())
            && range.int(Field::MaxVersion) >= Some(WITH_IDS.into())
    })
}

fn narrow_range(range: View) -> Option<Draft> {
    let (_, min, max) = narrowed(range_of(range)?)?;
    Some(Draft::from(range).set_int(Field::MinVersion, min).set_int(Field::MaxVersion, max))
}

/// An API key, with its oldest and its newest version.
pub type VersionRange = (i16, i16, i16);

pub fn range_of(range: View) -> Option<VersionRange> {
    let number = |field| Some(range.int(field)? as i16);
    Some((number(Field::ApiKey)?, number(Field::MinVersion)?, number(Field::MaxVersion)?))
}

/// The answer of a gateway that checks logins itself, in front of a broker that offers `ranges`.
pub fn answer(layout: &'static Layout, ranges: &[VersionRange]) -> Draft<'static> {
    let own = [API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE];
    let others = ranges.iter().copied().filter(|(key, ..)| !own.contains(key));
    let all = others.chain(own.map(|key| (key, 0, i16::MAX))).filter_map(narrowed);
    let entry = |(key, min, max): VersionRange| {
        let entry = Draft::new(layout.child(Field::ApiKeys)?).set_int(Field::ApiKey, key);
        Some(entry.set_int(Field::MinVersion, min).set_int(Field::MaxVersion, max))
    };
    Draft::new(layout).set_structs(Field::ApiKeys, all.filter_map(entry).collect())
}

fn narrowed((key, offered_min, offered_max): VersionRange) -> Option<VersionRange> {
    let api = Api::by_key(key)?;
    let min = offered_min.max(*api.message.versions.start());
    let max = offered_max.min(*api.message.versions.end());
    // Like Kafka 4, keep offering Produce v0: older librdkafka does not compress without it.
    let shown_min = if api.key() == PRODUCE { offered_min } else { min };
    (min <= max).then_some((key, shown_min, max))
}

/// If this is an ApiVersions request newer than the proxy knows: what a broker would say to it.
pub fn answer_if_too_new(header: &RequestHeader) -> Option<Outbox> {
    let api = Api::by_key(header.key)
        .filter(|api| header.key == API_VERSIONS && header.version > *api.message.versions.end())?;
    let (layout, versions) = (oldest_layout(api), &api.message.versions);
    let range = layout.child(Field::ApiKeys).map(|range| {
        Draft::new(range)
            .set_int(Field::ApiKey, api.key())
            .set_int(Field::MinVersion, *versions.start())
            .set_int(Field::MaxVersion, *versions.end())
    });
    let answer = Draft::new(layout)
        .set_int(Field::ErrorCode, UNSUPPORTED_VERSION)
        .set_structs(Field::ApiKeys, range.into_iter().collect());
    let mut outbox = Outbox::default();
    answer.send(&ResponseHeader::own(header.correlation_id, false), &Bytes::new(), &mut outbox);
    Some(outbox)
}

fn oldest_layout(api: &'static Api) -> &'static Layout {
    api.message.response(0).expect("ApiVersions has a version 0")
}
