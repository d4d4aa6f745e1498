//! Versions, framing and back-pressure.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Buf;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Decodable;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata, request};
use kwitness_integration_tests::*;

fn ranges(response: &ApiVersionsResponse) -> Vec<(i16, i16, i16)> {
    response.api_keys.iter().map(|api| (api.api_key, api.min_version, api.max_version)).collect()
}

#[test]
fn api_versions_is_narrowed_to_what_the_proxy_understands() {
    let broker = scripted::serve(|mut call| {
        let offer = [(0, 0, 99), (1, 0, 11), (3, 40, 50), (4, 0, 7), (999, 0, 1)];
        let api = |(key, min, max)| {
            ApiVersion::default().with_api_key(key).with_min_version(min).with_max_version(max)
        };
        call.answer(&ApiVersionsResponse::default().with_api_keys(offer.map(api).into()));
    });
    let proxy = Launch::new(&broker).start();
    for version in [0, 3] {
        assert_eq!(
            ranges(&Raw::connect(&proxy.address()).call(version, &ApiVersionsRequest::default())),
            [(0, 0, 13), (1, 4, 11)]
        );
    }
}

#[test]
fn a_client_from_the_future_is_told_in_turn_which_version_to_use() {
    let proxy = Launch::new(&scripted::agreeable()).start();
    let mut client = Raw::connect(&proxy.address());
    let frames = [client.frame(12, &metadata(&[])), request(18, 99, &[0; 9])];
    client.write(&frames.concat());
    assert_eq!(client.try_receive::<MetadataRequest>(12).unwrap().0, 1);
    let mut answer = client.read().unwrap();
    assert_eq!(answer.get_i32(), 9);
    let answer = ApiVersionsResponse::decode(&mut answer, 0).unwrap();
    assert_eq!((answer.error_code, ranges(&answer)), (35, vec![(18, 0, 5)]));
    client.call(3, &ApiVersionsRequest::default());
}

#[test]
fn a_write_whose_fate_is_open_is_unknown_and_a_refused_one_is_no_write() {
    let broker = scripted::serve(|mut call| {
        let request: ProduceRequest = call.request();
        match request.topic_data[0].name.parse() {
            Ok(code) => call.answer(&scripted::acknowledge(&request, code, -1)),
            Err(_) => call.close(),
        }
    });
    let mut proxy = Launch::new(&broker).start();
    let mut client = Raw::connect(&proxy.address());
    for name in ["7", "20", "19", "29", "lost"] {
        client.try_call(9, &Topic::named(name).produce(0, batch(0, 2, 1)));
    }
    let trail = proxy.stop();
    assert_eq!(trail.of("Write").texts("topicName"), ["7", "20", "lost"]);
    assert_eq!(trail.of("Write").distinct("outcome"), ["unknown"]);
    assert_eq!(trail.of("OperationDenied").texts("resourceName"), ["29"]);
    assert_fields!(trail.of("ClientClose").only(), {"initiator": "broker"});
}

/// Writes copies of `frame` until the socket has taken nothing for a while. Returns the bytes taken.
fn write_until_stuck(stream: &mut std::net::TcpStream, frame: &[u8]) -> usize {
    stream.set_write_timeout(Some(Duration::from_millis(700))).unwrap();
    (0..400).take_while(|_| stream.write_all(frame).is_ok()).count() * frame.len()
}

#[test]
fn a_broker_that_stops_reading_holds_the_client_back() {
    let proxy = Launch::new(&scripted::serve(|_| std::thread::sleep(PATIENCE))).start();
    let mut client = Raw::connect(&proxy.address());
    let frame = client.frame(9, &Topic::named("t").produce(0, batch(0, 1, 1 << 20)).with_acks(0));
    assert!(write_until_stuck(&mut client.stream, &frame) < 100 << 20);
}

#[test]
fn a_client_that_stops_reading_holds_the_broker_back() {
    let taken = Arc::new(AtomicUsize::new(0));
    let report = taken.clone();
    let broker = scripted::serve(move |call| {
        let frame = call.frame(&scripted::deliver("t", batch(0, 1, 1 << 20)));
        report.store(write_until_stuck(call.stream, &frame), Ordering::Relaxed);
        std::thread::sleep(PATIENCE);
    });
    let proxy = Launch::new(&broker).start();
    let mut client = Raw::connect(&proxy.address());
    let frame = client.frame(12, &FetchRequest::default());
    client.write(&frame.repeat(400));
    assert!(
        wait_for("the broker to stall", || Some(taken.load(Ordering::Relaxed))
            .filter(|bytes| *bytes > 0))
            < 100 << 20
    );
}

#[test]
fn huge_responses_wait_for_the_budget_while_others_pass_and_ask_for_less() {
    let broker = scripted::serve(|mut call| {
        let asked = call.request::<FetchRequest>().max_bytes as usize;
        call.answer(&scripted::deliver("t", batch(0, 1, asked - 200)));
    });
    let proxy = Launch::new(&broker)
        .set("limits.memoryBudget", "64MiB")
        .set("audit.coalesce.offsets", "0s")
        .start();
    let (huge, size) =
        (FetchRequest::default().with_max_bytes(30 << 20), |response: FetchResponse| {
            response.responses[0].partitions[0].records.as_ref().unwrap().len()
        });
    let mut slow = Raw::connect(&proxy.address());
    let twice = slow.frame(12, &huge).repeat(2);
    slow.write(&twice);
    proxy.wait_for("Read", 1);
    assert_eq!(size(Raw::connect(&proxy.address()).call(12, &huge)) >> 20, 0);
    for _ in 0..2 {
        assert_eq!(size(slow.try_receive::<FetchRequest>(12).unwrap().1) >> 20, 29);
    }
}

#[test]
fn frames_of_every_size_pass_byte_for_byte_however_they_are_cut() {
    let sizes = || {
        [0, 32_700, 1, 32_768, 70_000, 9, 5 << 20, 40_000, 1 << 20, 300]
            .into_iter()
            .chain(32_600..32_720)
    };
    let broker = scripted::serve(|mut call| {
        let records = call.request::<ProduceRequest>().topic_data[0].partition_data[0]
            .records
            .clone()
            .unwrap();
        let mut answer = scripted::acknowledge(&call.request(), 0, 0);
        answer.unknown_tagged_fields.insert(9, records);
        call.answer(&answer);
    });
    let proxy = Launch::new(&broker).set("limits.memoryBudget", "16MiB").start();
    let records = |size: usize| bytes::Bytes::from_iter((0..size).map(|at| (at * 31 + size) as u8));
    for cut in [1000, 33_000, usize::MAX] {
        let mut client = Raw::connect(&proxy.address());
        let all = sizes()
            .map(|size| client.frame(9, &Topic::named("t").produce(0, records(size))))
            .collect::<Vec<_>>()
            .concat();
        let mut writer = client.stream.try_clone().unwrap();
        std::thread::spawn(move || {
            all.chunks(cut).for_each(|part| writer.write_all(part).unwrap())
        });
        sizes().for_each(|size| {
            assert!(
                client.try_receive::<ProduceRequest>(9).unwrap().1.unknown_tagged_fields[&9]
                    == records(size)
            )
        });
    }
}
