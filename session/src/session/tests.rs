//! Both ends of a session, driven in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Encodable, HeaderVersion, Request, StrBytes};
use kwitness_config::{Loaded, Source};
use kwitness_events::{Body, Party, Timestamp};
use kwitness_protocol::testing::batch_header;
use serde_json::{Value, json};

use crate::sasl::{Bearer, TokenInspector};
use crate::{Advertiser, Emitters, InMemory as Rig, Now, Recorder, Rules, Setup};

struct NoTokens;

impl TokenInspector for NoTokens {
    fn inspect(&self, _: Option<&str>, _: Timestamp) -> Bearer {
        Bearer::default()
    }
}

/// `yaml` goes on from the keys of the virtual cluster.
#[expect(clippy::disallowed_methods)]
fn connect(yaml: &str) -> Rig {
    let text =
        format!("virtualClusters:\n- name: v\n  target: {{bootstrapServers: 'b:1'}}\n{yaml}");
    let Loaded { config, document, .. } = Source::text(text).load().unwrap();
    let emitters = Emitters {
        own_client_id: "own".into(),
        own_topics: Vec::new(),
        is_client_id: |_| false,
        shown_client_id: "",
    };
    let rules = Arc::new(Rules::load(&config, &document, None, emitters).unwrap());
    let gateway = Arc::new(config.virtual_clusters[0].gateways[0].clone());
    let setup = Setup {
        logins: Default::default(),
        topology: Arc::default(),
        tokens: Arc::new(NoTokens),
        advertiser: Advertiser { gateway, host: "proxy".into(), warn: drop },
        limits: Arc::new(config.limits),
    };
    let who = kwitness_events::Session { virtual_cluster: Some("v".into()), ..Default::default() };
    let now = Now { instant: Instant::now(), wall: Timestamp::now() };
    Rig::new(setup, Recorder::new(rules, who, [127, 0, 0, 1].into()), now)
}

impl Rig {
    fn request<R: Request>(&mut self, version: i16, id: i32, client_id: &'static str, request: &R) {
        let header =
            RequestHeader::default().with_request_api_key(R::KEY).with_request_api_version(version);
        let header = header.with_correlation_id(id).with_client_id(Some(client_id.into()));
        assert!(self.client_sends(frame(&header, R::header_version(version), request, version)));
    }

    fn respond<R: Encodable + HeaderVersion>(&mut self, version: i16, id: i32, response: &R) {
        let header = ResponseHeader::default().with_correlation_id(id);
        self.session
            .response(frame(&header, R::header_version(version), response, version), self.now);
    }

    /// Everything recorded so far, coalesced or not, with the session's fields.
    fn events(&mut self) -> Vec<Value> {
        self.session.recorder().flush();
        let json = |event: kwitness_events::Event| {
            let mut all = json!(event.body);
            all.as_object_mut().unwrap().extend(json!(event.session).as_object().unwrap().clone());
            all
        };
        self.session.recorder().take_events().into_iter().map(json).collect()
    }

    fn only(&mut self, event: &str) -> Value {
        let mut found = self.events();
        found.retain(|other| other["event"] == event);
        assert_eq!(found.len(), 1, "{found:?}");
        found.remove(0)
    }
}

fn frame(
    header: &impl Encodable,
    header_version: i16,
    body: &impl Encodable,
    version: i16,
) -> Bytes {
    let mut payload = BytesMut::new();
    header.encode(&mut payload, header_version).unwrap();
    body.encode(&mut payload, version).unwrap();
    [&(payload.len() as u32).to_be_bytes(), &payload[..]].concat().into()
}

fn fetched(records: Vec<u8>) -> FetchResponse {
    let partition = fetch_response::PartitionData::default().with_records(Some(records.into()));
    let topic =
        fetch_response::FetchableTopicResponse::default().with_topic(StrBytes::from("t").into());
    FetchResponse::default().with_responses(vec![
        topic.with_topic_id(uuid::Uuid::from_u128(7)).with_partitions(vec![partition]),
    ])
}

fn read_of(records: Vec<u8>) -> Value {
    let mut rig = connect("");
    rig.request(12, 1, "c", &FetchRequest::default());
    rig.respond(12, 1, &fetched(records));
    rig.only("Read")
}

fn legacy_message(offset: i64, codec: u8) -> Vec<u8> {
    let mut bytes = batch_header(offset, 0, 0, 0, 70);
    (bytes[16], bytes[17]) = (1, codec);
    bytes
}

#[test]
fn a_compacted_batch_keeps_its_span_and_markers_and_empty_batches_are_left_out() {
    let read = read_of(
        [
            batch_header(0, 9, 2, 0, 80),
            batch_header(10, 0, 1, 0x30, 70),
            batch_header(11, 3, 0, 0, 61),
            batch_header(20, 0, 1, 0, 70),
        ]
        .concat(),
    );
    assert_eq!(read["offsets"], json!([{"first": 0, "last": 9}, {"first": 20, "last": 20}]));
    assert_eq!([&read["records"], &read["bytes"]], [3, 150]);
}

#[test]
fn a_compressed_legacy_message_set_is_partial_back_to_the_message_before_it() {
    let read = read_of([legacy_message(4, 0), legacy_message(5, 0), legacy_message(9, 1)].concat());
    assert_eq!(read["offsets"], json!([{"first": 4, "last": 5}, {"first": 9, "last": 9}]));
    assert_eq!(read["partialOffsets"], json!([{"first": 6, "last": 8}]));
}

#[test]
fn a_response_that_cannot_be_accounted_for_is_not_delivered() {
    let mut unknown_format = batch_header(5, 0, 1, 0, 70);
    unknown_format[16] = 9;
    for (id, records, reason) in [
        (2, Vec::new(), "unexpectedResponse"),
        (1, [batch_header(0, 4, 5, 0, 70), unknown_format].concat(), "malformedFrame"),
    ] {
        let mut rig = connect("");
        rig.request(12, 1, "c", &FetchRequest::default());
        rig.respond(12, id, &fetched(records));
        assert!(rig.session.client_outbox().is_empty() && rig.session.is_over());
        let events = rig.events();
        assert_eq!(events.len(), 1, "{events:?}");
        assert_eq!([&events[0]["reason"], &events[0]["sender"]], [reason, "broker"]);
    }
}

#[test]
fn records_pass_in_the_buffer_they_came_in() {
    let mut rig = connect("");
    rig.request(12, 1, "c", &FetchRequest::default());
    let response = frame(
        &ResponseHeader::default().with_correlation_id(1),
        1,
        &fetched(batch_header(0, 0, 1, 0, 70)),
        12,
    );
    rig.session.response(response.clone(), rig.now);
    assert!(std::ptr::eq(rig.session.client_outbox().chunk(), &*response));
}

#[test]
fn a_topic_that_no_broker_will_name_is_recorded_by_its_id() {
    let mut rig = connect("");
    rig.request(13, 1, "c", &FetchRequest::default());
    rig.respond(13, 1, &fetched(batch_header(0, 0, 1, 0, 70)));
    assert!(rig.session.client_outbox().is_empty() && !rig.session.wants_request());
    rig.respond(12, crate::internal_request::CORRELATION_ID, &MetadataResponse::default());
    assert!(!rig.session.client_outbox().is_empty());
    let read = rig.only("Read");
    assert_eq!((read.get("topicName"), &read["topicId"]), (None, &json!(uuid::Uuid::from_u128(7))));
}

#[test]
fn an_event_has_the_client_id_of_its_own_request() {
    let mut rig = connect("");
    rig.request(12, 1, "reader", &FetchRequest::default());
    rig.request(12, 2, "someone-else", &MetadataRequest::default());
    rig.respond(12, 1, &fetched(batch_header(0, 0, 1, 0, 70)));
    assert_eq!(rig.only("Read")["clientId"], "reader");
}

#[test]
fn repeats_are_emitted_when_their_window_ends() {
    let mut rig = connect("audit: {coalesce: {offsets: 2s, decisions: 9s}}");
    let start = rig.now.instant;
    for id in 0..3 {
        rig.request(12, id, "c", &FetchRequest::default());
        rig.respond(12, id, &fetched(batch_header(id.into(), 0, 1, 0, 70)));
    }
    let mut emitted_at = |seconds| {
        rig.session.tick(Now { instant: start + Duration::from_secs(seconds), ..rig.now });
        let events = rig.session.recorder().take_events();
        events
            .iter()
            .map(|event| {
                (matches!(event.body, Body::Read(_)), event.coalesced.map(|repeats| repeats.count))
            })
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [emitted_at(1), emitted_at(2), emitted_at(8), emitted_at(9)],
        [vec![(false, None)], vec![(true, Some(3))], vec![], vec![(false, Some(2))]]
    );
}

#[test]
fn no_read_is_recorded_for_a_client_that_has_left() {
    let mut rig = connect("");
    rig.request(12, 1, "c", &FetchRequest::default());
    rig.session.client_closed("gone", rig.now);
    rig.respond(12, 1, &fetched(batch_header(0, 0, 1, 0, 70)));
    assert_eq!(rig.session.finish(rig.now), (Party::Client, "gone".into()));
    assert_eq!(rig.events(), [Value::Null; 0]);
}

#[test]
fn a_coalesced_event_spans_its_occurrences_when_the_wall_clock_steps_back() {
    let mut rig = connect("");
    let at = kwitness_events::Timestamp::from_micros;
    for (id, micros) in [(0, 50), (1, 70), (2, 20)] {
        rig.now.wall = at(micros);
        rig.request(12, id, "c", &FetchRequest::default());
        rig.respond(12, id, &fetched(batch_header(id.into(), 0, 1, 0, 70)));
    }
    let read = rig.finish().pop().unwrap();
    assert_eq!((read.coalesced.unwrap().first_timestamp, read.timestamp), (at(20), at(70)));
}

#[test]
fn long_names_cannot_pile_up_in_a_session() {
    let mut rig = connect("audit: {coalesce: {offsets: 1m}}");
    for number in 0..1000 {
        let topic = produce_request::TopicProduceData::default()
            .with_name(StrBytes::from(format!("{number:32000}")).into())
            .with_partition_data(vec![Default::default()]);
        rig.request(9, number, "c", &ProduceRequest::default().with_topic_data(vec![topic]));
    }
    let emitted = rig.session.recorder().take_events().len();
    assert!((1000 - emitted) * 32_000 < 8 << 20, "{emitted}");
    assert_eq!(emitted + rig.finish().len(), 1000);
}
