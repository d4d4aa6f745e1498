//! Frames that no client should send, with the proxy held to 1 GiB of address space.

use std::io::Write;

use bytes::Bytes;
use kafka_protocol::messages::*;
use kwitness::internals::{Draft, Message, Value};
use kwitness_integration_tests::fuzz::TARGETS;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::*;
use kwitness_integration_tests::*;

#[test]
#[ignore = "needs real Kafka"]
fn a_bad_frame_closes_its_own_connection_and_no_other() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("bad", 1);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).capped().start();
    let address = proxy.broker(kafka.leader(&topic));
    let mut bystander = Raw::connect(&address);
    let mut twice = topic.produce(0, batch(0, 1, 1));
    twice.topic_data.push(twice.topic_data[0].clone());
    let mut null = topic.produce(0, Bytes::new());
    null.topic_data[0].partition_data[0].records = None;
    let fetch_with_tag = |tag: &[u8]| [&[0; 26][..], &[1, 1, 1, 1], tag].concat();
    let cases = [
        (vec![0xff; 4], "malformedFrame", "negative"),
        (vec![0; 4], "malformedFrame", "ends inside"),
        (vec![0x7f, 0xff, 0xff, 0xff], "frameTooLarge", "2147483647 bytes"),
        (b"GET / HTTP/1.1\r\n\r\n".into(), "wrongProtocol", "HTTP"),
        (vec![0x16, 3, 1, 2, 0], "wrongProtocol", "TLS"),
        (request(999, 0, &[]), "unknownApi", "999"),
        (request(58, 0, &[]), "unknownApi", "58"),
        (
            request(0, 2, &[]),
            "unsupportedVersion",
            "Produce v2 is too old: the lowest supported is v3",
        ),
        (request(1, 99, &[]), "unsupportedVersion", "Fetch v99 is too new"),
        (
            request(3, 1, &[0x7f, 0xff, 0xff, 0xff]),
            "malformedFrame",
            "Metadata v1: an array claims",
        ),
        (request(3, 1, &[0, 0, 0, 1, 0, 1, 0xff]), "malformedFrame", "UTF-8"),
        (request(1, 12, &fetch_with_tag(&[0, 1, 3, b'a', b'b'])), "malformedFrame", "tagged field"),
        (request(1, 12, &fetch_with_tag(&[0, 4, 2, b'a', 0, 0])), "malformedFrame", "tagged field"),
        (request(3, 1, &[0, 0, 0, 1, 0xff, 0xfe]), "malformedFrame", "null"),
        (bystander.frame(9, &null), "malformedFrame", "null"),
        (bystander.frame(9, &twice), "duplicatePartition", "twice"),
    ];
    for (index, (frame, reason, detail)) in cases.iter().enumerate() {
        let mut client = Raw::connect(&address);
        client.write(frame);
        assert_eq!(client.read(), None);
        let violation = &proxy.wait_for("ProtocolViolation", index + 1)[index];
        assert_fields!(violation, {"reason": reason, "sender": "client", "peerAddress": client.stream.local_addr().unwrap().to_string()});
        assert!(violation["detail"].as_str().unwrap().contains(detail), "{violation}");
        let written = bystander.call(9, &topic.produce(0, batch(0, 1, 1)));
        assert_eq!(written.responses[0].partition_responses[0].base_offset, index as i64);
    }
    proxy.stop().assert_well_formed();
}

#[test]
fn a_tiny_frame_that_claims_a_huge_array_is_refused_in_every_api() {
    let broker = scripted::serve(|mut call| call.close());
    let mut proxy = Launch::new(&broker).capped().start();
    let mut claims = 0;
    for message in Message::all() {
        for version in [*message.versions.start(), *message.versions.end()] {
            let layout = message.request(version).unwrap();
            let huge: &[u8] = match layout.is_flexible() {
                true => &[0xff, 0xff, 0xff, 0xff, 0x07],
                false => &[0x7f, 0xff, 0xff, 0xff],
            };
            let empty = Draft::new(layout);
            for list in layout.lists() {
                // The count is where a message with one element starts to differ from one with none.
                let [none, one] = [0, 1].map(|count| {
                    let values = vec![Value::Null; count];
                    match layout.child(list).map(Draft::new) {
                        Some(element) => empty.clone().set_structs(list, vec![element; count]),
                        None => empty.clone().set_values(list, values),
                    }
                    .to_bytes()
                });
                let same = none.iter().zip(&one).take_while(|(a, b)| a == b).count();
                let (tags, start) = match layout.is_flexible() {
                    true => (&[0][..], &one[..same]),
                    false => (&[][..], &one[..same - 3]),
                };
                let mut client = Raw::connect(&proxy.address());
                client.write(&request(message.key, version, &[tags, start, huge].concat()));
                assert_eq!(client.read(), None);
                claims += 1;
            }
        }
    }
    let violations = proxy.stop().of("ProtocolViolation");
    assert!(claims > 100 && violations.len() == claims, "{} of {claims}", violations.len());
    assert!(violations.texts("detail").iter().all(|detail| detail.contains("an array claims")));
}

#[test]
fn a_length_alone_reserves_no_memory() {
    let proxy =
        Launch::new(&scripted::agreeable()).capped().set("limits.memoryBudget", "8GiB").start();
    let claim = |_| {
        let mut client = Raw::connect(&proxy.address());
        let first = client.frame(12, &metadata(&[]));
        client.write(&[&first[..], &(100u32 << 20).to_be_bytes(), &[0; 100]].concat());
        client.read().unwrap();
        client
    };
    let _waiting: Vec<_> = (0..50).map(claim).collect();
    Raw::connect(&proxy.address()).call(9, &Topic::named("t").produce(0, batch(0, 1, 20 << 20)));
}

#[test]
fn hostile_text_stays_text_and_is_cut_short() {
    let mut proxy = Launch::new(&scripted::agreeable()).capped().start();
    let name = "a\n{\"event\":\"Forged\"}\u{1b}[2J\u{202e}\0";
    let produce = Topic::named(name).produce(0, batch(0, 1, 1));
    Raw::connect(&proxy.address()).named(name).call(9, &produce);
    let mut client = Raw::connect(&proxy.address()).named(&"x".repeat(30_000));
    let mut frame = client.frame(9, &produce);
    frame[14] = 0xff;
    client.write(&frame);
    client.read().unwrap();

    let trail = proxy.stop();
    trail.assert_well_formed();
    let (writes, long) = (trail.of("Write"), format!("\u{fffd}{}…", "x".repeat(1021)));
    assert_eq!(writes.texts("topicName"), [name; 2]);
    assert_eq!(writes.distinct("clientId"), [name, &long]);
    let output = std::fs::read_to_string(proxy.path("stdout")).unwrap() + &proxy.stderr();
    assert!(!output.contains(['\u{1b}', '\u{202e}', '\0']));
}

#[test]
fn a_conversation_passes_wherever_it_is_cut() {
    let mut proxy = Launch::new(&scripted::serve(|mut call| {
        let answer =
            call.frame(&scripted::deliver("t", batch(call.header.correlation_id.into(), 1, 1)));
        answer.chunks(1 + call.header.correlation_id as usize).for_each(|part| call.write(part));
    }))
    .start();
    let (mut client, fetch) = (Raw::connect(&proxy.address()), Topic::named("t").fetch(0, 0, 1));
    let mut read = trail::OffsetSet::new();
    for cut in 0..Raw::over(std::io::empty()).frame(12, &fetch).len() {
        // The answer to the first request shows that the proxy has read the start of the second.
        let [first, second] = [(); 2].map(|()| client.frame(12, &fetch));
        for part in [&[&first[..], &second[..cut]].concat(), &second[cut..]] {
            client.write(part);
            let (_, response) = client.try_receive::<FetchRequest>(12).unwrap();
            read.insert((0, fetched_offsets(&response)[0]));
        }
    }
    assert_eq!(proxy.stop().offsets("Read", "t"), read);
}

#[test]
fn a_wrong_correlation_id_from_the_broker_reaches_no_client() {
    let broker = scripted::serve(|mut call| {
        call.header.correlation_id += 1;
        call.agree();
    });
    let mut proxy = Launch::new(&broker).capped().start();
    let produce = Topic::named("t").produce(0, batch(0, 1, 1));
    assert_eq!(Raw::connect(&proxy.address()).try_call(9, &produce), None);
    let trail = proxy.stop();
    assert_fields!(trail.of("ProtocolViolation").only(), {"reason": "unexpectedResponse", "sender": "broker"});
    assert_fields!(trail.of("Write").only(), {"outcome": "unknown", "offsets": null});
}

fn legacy_message() -> Bytes {
    let message = [&[1, 0][..], &[0; 8], &[0xff; 4], &framed(b"old")].concat();
    let checked = [&crc32fast::hash(&message).to_be_bytes()[..], &message].concat();
    [&[0; 8][..], &framed(&checked)].concat().into()
}

#[test]
#[ignore = "needs real Kafka"]
fn whatever_is_done_to_a_produce_request_the_events_match_the_log() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("mangled", 1);
    let leader = kafka.leader(&topic);
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).capped().start();
    let (mut maker, whole) = (Raw::over(std::io::empty()), batch(0, 3, 5));
    let mut frame =
        |version, records| maker.frame(version, &topic.produce(0, records).with_acks(1));
    let mut frames = Vec::new();
    for version in [3, 9] {
        let sound = frame(version, whole.clone());
        frames.push(framed(&[&sound[4..], &sound].concat()));
        frames.push(frame(version, legacy_message()));
        let twice = Bytes::from(whole.repeat(2));
        frames.extend((0..=twice.len()).map(|cut| frame(version, twice.slice(..cut))));
        // A header of 13 bytes follows the length. With acks of zero, the offsets would stay unknown.
        for (at, flip) in (17..sound.len()).flat_map(|at| [(at, 0x02), (at, 0x80), (at, 0xff)]) {
            frames.push(sound.clone());
            frames.last_mut().unwrap()[at] ^= flip;
        }
    }
    let mut client = Raw::connect(&proxy.broker(leader));
    for frame in frames {
        if client.stream.write_all(&frame).is_err() || client.read().is_none() {
            client = Raw::connect(&proxy.broker(leader));
        }
    }

    let last = kafka.direct(leader).call(9, &topic.produce(0, batch(0, 1, 1)));
    let end = last.responses[0].partition_responses[0].base_offset;
    let trail = proxy.stop();
    assert!(end > 50 && trail.of("ProtocolViolation").len() > 20, "{end}");
    assert_eq!(trail.offsets("Write", &topic.name), (0..end).map(|offset| (0, offset)).collect());
    assert_eq!(trail.of("Write").with("outcome", "acknowledged").sum("records"), end as u64);
}

#[test]
fn the_fuzz_targets_survive_seeded_mutations() {
    let mut random = fastrand::Rng::with_seed(0x6b77);
    for target in TARGETS {
        let seeds = (target.seeds)();
        seeds.iter().for_each(|seed| target.run(seed));
        for _ in 0..if target.name == "journal" { 300 } else { 3000 } {
            let mut input = random.choice(&seeds).unwrap().clone();
            let at = random.usize(..input.len());
            match random.u8(..4) {
                0 => input.truncate(at),
                1 => input.insert(at, random.u8(..)),
                2 => input[at] = random.choice([0, 1, 0x1b, 0x7f, 0x80, 0xff]).unwrap(),
                _ => input[at] = random.u8(..),
            }
            target.run(&input);
        }
    }
}
