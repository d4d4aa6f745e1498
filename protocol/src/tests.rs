//! `kafka-protocol` is the oracle: it encodes what the scanners read, and decodes what drafts write.

use bytes::{Buf, Bytes, BytesMut};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Decodable, Encodable, StrBytes};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use uuid::Uuid;

use super::layout::Kind;
use super::{
    Draft, Field, Layout, Malformed, Message, Outbox, PREFIX, TopicRef, Value, View, batch, fetch,
    produce,
};
use crate::testing::batch_header;

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x6b77),
        failure_persistence: None,
        ..Config::default()
    }
}

fn encode(message: &impl Encodable, version: i16) -> Bytes {
    let mut bytes = BytesMut::new();
    message.encode(&mut bytes, version).unwrap();
    bytes.freeze()
}

fn body_of(draft: &Draft, source: &Bytes) -> Bytes {
    let mut outbox = Outbox::default();
    draft.send(&[], source, &mut outbox);
    assert_eq!(outbox.get_u32() as usize, outbox.remaining());
    outbox.copy_to_bytes(outbox.remaining())
}

fn message(name: &str) -> &'static Message {
    Message::all().iter().find(|message| message.name == name).unwrap()
}

fn every_version() -> impl Iterator<Item = (&'static Message, i16)> {
    Message::all()
        .iter()
        .flat_map(|message| message.versions.clone().map(move |version| (message, version)))
}

/// A message with two elements in every array.
pub fn filled(layout: &'static Layout) -> Draft<'static> {
    layout.all_fields().fold(Draft::new(layout), |draft, field| {
        let value = match &field.kind {
            Kind::Struct(inner) => {
                return draft
                    .set_structs(field.name, vec![filled(inner); 1 + usize::from(field.is_array)]);
            }
            Kind::String => Value::Text("text"),
            Kind::Bytes => Value::Bytes(b"bytes"),
            Kind::Uuid => Value::Uuid(Uuid::from_u128(7)),
            Kind::Float => Value::Float(1.5),
            Kind::Bool => Value::Bool(true),
            Kind::Int(_) | Kind::Uint16 => Value::Int(3),
        };
        if field.is_array {
            draft.set_values(field.name, vec![value; 2])
        } else {
            draft.set(field.name, value)
        }
    })
}

/// Topics, each with its partitions: an index, an error code, an offset and some bytes.
type Topics = Vec<(String, u128, Vec<(i32, i16, i64, Vec<u8>)>)>;

fn topics() -> impl Strategy<Value = Topics> {
    vec(
        (
            "[a-zé]{0,200}",
            any::<u128>(),
            vec((any::<i32>(), any::<i16>(), any::<i64>(), vec(any::<u8>(), 0..300)), 0..4),
        ),
        0..4,
    )
}

fn flatten(topics: &Topics, by_id: bool) -> Vec<(TopicRef<'_>, i32, i16, i64, &[u8])> {
    let mut all = Vec::new();
    for (name, id, partitions) in topics {
        let topic = if by_id { TopicRef::Id(Uuid::from_u128(*id)) } else { TopicRef::Name(name) };
        all.extend(
            partitions.iter().map(|(index, code, offset, bytes)| {
                (topic, *index, *code, *offset, bytes.as_slice())
            }),
        );
    }
    all
}

fn name(text: &str) -> TopicName {
    StrBytes::from_string(text.into()).into()
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn produce_scanners_agree_with_the_oracle(topics in topics(), version in 3..=13i16, acks: i16, has_hint: bool) {
        use {produce_request::*, produce_response::*};
        let (mut request, mut response) = (ProduceRequest::default().with_acks(acks), ProduceResponse::default());
        for (topic, id, partitions) in &topics {
            let mut data = TopicProduceData::default().with_name(name(topic)).with_topic_id(Uuid::from_u128(*id));
            let mut answers = TopicProduceResponse::default().with_name(name(topic)).with_topic_id(Uuid::from_u128(*id));
            for (index, code, offset, bytes) in partitions.clone() {
                data.partition_data.push(PartitionProduceData::default().with_index(index).with_records(Some(bytes.into())));
                let answer = PartitionProduceResponse::default().with_index(index).with_error_code(code).with_base_offset(offset);
                answers.partition_responses.push(answer.with_record_errors(vec![Default::default()]).with_error_message(Some("no".into())));
            }
            request.topic_data.push(data);
            response.responses.push(answers);
        }
        let has_hint = has_hint && version >= 10;
        response.node_endpoints.extend(has_hint.then(Default::default));
        let (request, response, wanted) = (encode(&request, version), encode(&response, version), flatten(&topics, version >= 13));

        let mut sent = Vec::new();
        let scanned = produce::scan_request(&request, version, 100, |topic, index, records| sent.push((topic, index, records)));
        prop_assert_eq!(scanned, Ok(produce::Request { transactional_id: None, acks }));
        prop_assert_eq!(sent, wanted.iter().map(|entry| (entry.0, entry.1, entry.4)).collect::<Vec<_>>());
        let mut answers = Vec::new();
        prop_assert_eq!(produce::scan_response(&response, version, |a| answers.push((a.topic, a.partition, a.code, a.base_offset))), Ok(has_hint));
        prop_assert_eq!(answers, wanted.iter().map(|entry| (entry.0, entry.1, entry.2, entry.3)).collect::<Vec<_>>());
        for cut in (0..request.len()).step_by(7) {
            prop_assert!(produce::scan_request(&request[..cut], version, 100, |_, _, _| ()).is_err());
        }
    }

    #[test]
    fn fetch_scanners_agree_with_the_oracle(topics in topics(), version in 4..=18i16, has_hint: bool) {
        let (mut plain, mut share) = (FetchResponse::default(), ShareFetchResponse::default());
        for (topic, id, partitions) in &topics {
            let mut fetched = fetch_response::FetchableTopicResponse::default().with_topic(name(topic)).with_topic_id(Uuid::from_u128(*id));
            let mut shared = share_fetch_response::ShareFetchableTopicResponse::default().with_topic_id(Uuid::from_u128(*id));
            for (index, code, offset, bytes) in partitions.clone() {
                let data = fetch_response::PartitionData::default().with_partition_index(index).with_error_code(code);
                let aborted = (offset > 0).then(|| vec![Default::default()]);
                fetched.partitions.push(data.with_records(Some(bytes.clone().into())).with_aborted_transactions(aborted));
                let data = share_fetch_response::PartitionData::default().with_partition_index(index).with_error_code(code);
                let acquired = share_fetch_response::AcquiredRecords::default().with_first_offset(offset).with_last_offset(!offset);
                shared.partitions.push(data.with_records(Some(bytes.into())).with_acquired_records(vec![acquired]));
            }
            plain.responses.push(fetched);
            share.responses.push(shared);
        }
        plain.node_endpoints.extend((has_hint && version >= 16).then(Default::default));
        share.node_endpoints.extend(has_hint.then(Default::default));
        let (plain, share) = (encode(&plain, version), encode(&share, 1));

        let mut found = Vec::new();
        let summary = fetch::scan_fetch(&plain, version, |p| found.push((p.topic, p.index, p.code, p.records))).unwrap();
        prop_assert_eq!(summary.may_have_addresses, has_hint && version >= 16);
        prop_assert_eq!(found, flatten(&topics, version >= 13).iter().map(|entry| (entry.0, entry.1, entry.2, entry.4)).collect::<Vec<_>>());
        let mut found = Vec::new();
        let summary = fetch::scan_share_fetch(&share, |p| found.extend(p.acquired().map(|(first, _)| (p.topic, p.index, p.code, first, p.records))));
        prop_assert_eq!(summary.unwrap().may_have_addresses, has_hint);
        prop_assert_eq!(found, flatten(&topics, true));
    }
}

#[test]
fn the_scanners_cover_every_version_that_is_offered() {
    assert_eq!(
        ["Produce", "Fetch", "ShareFetch"].map(|name| message(name).versions.clone()),
        [3..=13, 4..=18, 1..=2]
    );
    let body = body_of(&filled(message("ShareFetch").response(2).unwrap()), &Bytes::new());
    let mut partitions = Vec::new();
    fetch::scan_share_fetch(&body, |partition| {
        partitions.push((partition.records, partition.acquired().count()))
    })
    .unwrap();
    assert_eq!(partitions, [(&b"bytes"[..], 2); 4]);
}

#[test]
fn every_layout_agrees_with_the_oracle() {
    let mut compared = 0;
    for (message, version) in every_version() {
        let (request, response) =
            (message.request(version).unwrap(), message.response(version).unwrap());
        for (layout, draft) in [request, response]
            .into_iter()
            .flat_map(|layout| [(layout, filled(layout)), (layout, Draft::new(layout))])
        {
            let body = body_of(&draft, &Bytes::new());
            assert_eq!(
                View::check(layout, &body, 1000).unwrap().bytes.len(),
                body.len(),
                "{} v{version}",
                message.name
            );
            let Ok(key) = ApiKey::try_from(message.key) else { continue };
            let (mut rest, mut again) = (body.clone(), BytesMut::new());
            let outcome = match std::ptr::eq(layout, request) {
                true => RequestKind::decode(key, &mut rest, version)
                    .and_then(|typed| typed.encode(&mut again, version)),
                false => ResponseKind::decode(key, &mut rest, version)
                    .and_then(|typed| typed.encode(&mut again, version)),
            };
            match outcome {
                Ok(()) => assert_eq!(again, body, "{} v{version}", message.name),
                Err(error) if format!("{error:#}").contains("version not supported") => continue,
                Err(error) => panic!("{} v{version}: {error}", message.name),
            }
            compared += 1;
        }
    }
    assert!(compared > 1000, "{compared}");
}

#[test]
fn a_cut_message_or_a_huge_array_is_refused_in_every_api() {
    for (message, version) in every_version() {
        let layout = message.request(version).unwrap();
        let body = body_of(&filled(layout), &Bytes::new());
        for cut in 0..body.len() {
            assert!(
                View::check(layout, &body[..cut], 1000).is_err(),
                "{} v{version} cut at {cut}",
                message.name
            );
        }
        for field in layout.fields.iter().filter(|field| field.is_array) {
            let empty = body_of(&filled(layout).set_values(field.name, Vec::new()), &Bytes::new());
            let differs_at = body.iter().zip(&empty).position(|(a, b)| a != b).unwrap();
            let huge = match layout.is_flexible {
                true => [&body[..differs_at], &[0xff, 0xff, 0xff, 0xff, 0x07]].concat(),
                false => [&body[..differs_at - 3], &[0x7f, 0xff, 0xff, 0xff]].concat(),
            };
            assert_eq!(
                View::check(layout, &huge, usize::MAX).err(),
                Some(Malformed::ArrayTooLong),
                "{} v{version}",
                message.name
            );
        }
    }
}

#[test]
fn tagged_fields_that_a_broker_would_read_differently_are_refused() {
    let layout = message("Fetch").request(12).unwrap();
    let plain = encode(&FetchRequest::default(), 12);
    let with_tags = |tags: &[u8]| {
        View::check(layout, &[&plain[..plain.len() - 1], tags].concat(), 10)
            .map(|view| view.text(Field::ClusterId).map(String::from))
    };
    assert_eq!(with_tags(&[2, 0, 2, 2, b'c', 9, 1, 0]), Ok(Some("c".into())));
    assert_eq!(with_tags(&[1, 0, 3, 2, b'c', 0]), Err(Malformed::TagSize));
    assert_eq!(with_tags(&[1, 0, 1, 2, b'c']), Err(Malformed::TagSize));
    assert_eq!(with_tags(&[2, 0, 1, 0, 0, 1, 0]), Err(Malformed::TagOrder));
    assert_eq!(with_tags(&[0x80, 0x80, 0x80, 0x80, 0x80, 0]), Err(Malformed::VarintTooLong));
}

#[test]
fn a_draft_keeps_unknown_tags_and_shares_records() {
    let partition =
        fetch_response::PartitionData::default().with_records(Some(vec![7; 5000].into()));
    let topic = fetch_response::FetchableTopicResponse::default().with_partitions(vec![partition]);
    let original = FetchResponse::default()
        .with_responses(vec![topic])
        .with_unknown_tagged_field(9, "later".into());
    let frame = encode(&original, 16);
    let draft =
        Draft::from(View::check(message("Fetch").response(16).unwrap(), &frame, 10).unwrap())
            .set_int(Field::SessionId, 5);
    assert_eq!(
        FetchResponse::decode(&mut body_of(&draft, &frame), 16).unwrap(),
        original.with_session_id(5)
    );

    let mut outbox = Outbox::default();
    draft.send(&[], &frame, &mut outbox);
    outbox.advance(PREFIX + 100);
    assert!(frame.as_ptr_range().contains(&outbox.chunk().as_ptr()));
}

#[test]
fn batches_are_read_from_their_headers_wherever_the_bytes_end() {
    let log = [batch_header(10, 4, 3, 0x14, 100), batch_header(15, 0, 1, 0x30, 80)].concat();
    for cut in 0..=log.len() {
        let found: Vec<_> = batch::batches(&log[..cut])
            .map(Result::unwrap)
            .map(|b| (b.first, b.last, b.records, b.is_control, b.is_cut_off))
            .collect();
        let mut wanted = Vec::new();
        wanted.extend((cut > 61).then_some((10, 14, 3, false, cut < 100)));
        wanted.extend((cut > 161).then_some((15, 15, 1, true, cut < 180)));
        assert_eq!(found, wanted, "cut at {cut}");
    }
    let mut from_the_future = batch_header(0, 0, 1, 0, 70);
    from_the_future[16] = 3;
    assert_eq!(batch::batches(&from_the_future).collect::<Vec<_>>(), [Err(Malformed::BatchHeader)]);
}

#[test]
fn error_codes_and_api_keys_have_kafkas_names() {
    let letters = |name: String| name.replace('_', "").to_lowercase();
    for code in (-1..200).filter(|code| *code != 0) {
        let wanted = match kafka_protocol::ResponseError::try_from_code(code).unwrap() {
            kafka_protocol::ResponseError::Unknown(_) => format!("error{code}"),
            known => format!("{known:?}"),
        };
        assert_eq!(letters(super::code::name(code)), letters(wanted));
    }
    assert_eq!(super::code::name(29), "TOPIC_AUTHORIZATION_FAILED");
    assert_eq!(super::key::ADD_PARTITIONS_TO_TXN, ApiKey::AddPartitionsToTxn as i16);
    assert_eq!([Field::named("topicId"), Field::named("topicID")], [Some(Field::TopicId), None]);
}
