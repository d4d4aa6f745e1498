//! Strict delivery with `coalesce.offsets`, where a crash leaves notes instead of events.

use std::fs;

use kwitness_integration_tests::kafka::{Kafka, Listener::Sasl};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch, fetched_offsets};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::json;

fn launch(brokers: &str) -> Launch {
    Launch::new(brokers)
        .sealed()
        .set("audit.delivery", "strict")
        .set("audit.coalesce.offsets", "1m")
}

fn journal_bytes(proxy: &Proxy) -> Vec<u8> {
    fs::read_dir(proxy.path("journal"))
        .unwrap()
        .flat_map(|file| fs::read(file.unwrap().path()).unwrap())
        .collect()
}

#[test]
#[ignore = "needs real Kafka"]
fn recovered_events_equal_those_of_a_clean_shutdown_and_come_once() {
    let kafka = Kafka::shared();
    let rules =
        "[{resourceNames: 'ignored*', level: none}, {level: metadata, omit: [clientId, bytes]}]";
    let mut proxy = launch(&kafka.bootstrap(Sasl))
        .file("pseudonyms", "0123456789abcdef")
        .set("audit.pseudonyms.keyFile", "pseudonyms")
        .set("audit.rules", rules)
        .start();
    let traffic = |proxy: &Proxy, topic: &Topic| {
        let mut first = Raw::connect(&proxy.address()).logged_in("admin");
        first.call(12, &raw::metadata(&[&topic.name]));
        let mut client = Raw::connect(&proxy.broker(kafka.leader(topic)))
            .named("hidden-client")
            .logged_in("admin");
        for turn in 0..3 {
            let answer = client.call(13, &topic.produce(0, batch(0, 5, 10)));
            assert_eq!(answer.responses[0].partition_responses[0].base_offset, turn * 5);
        }
        assert_eq!(
            fetched_offsets(&client.call(13, &topic.fetch(0, 5, 1 << 20))),
            Vec::from_iter(5..15)
        );
        client
    };
    let [crashed, ignored, clean] =
        ["crashed", "ignored", "cleanly"].map(|name| kafka.topic(name, 1));
    let open = [traffic(&proxy, &crashed), traffic(&proxy, &ignored)];
    proxy.kill();
    assert!(proxy.trail().of("Write").is_empty());
    let asked = process::finish(proxy::kwitness(&["query"]).arg(proxy.path("journal")), "");
    assert!(asked.stderr.contains("2 reads and writes are not shown"), "{}", asked.stderr);
    let newer = proxy.path("journal/notes-00000000000000009999.kwn");
    fs::write(&newer, b"\0KN\x02").unwrap();
    let asked = process::finish(proxy::kwitness(&["query"]).arg(proxy.path("journal")), "");
    assert!(asked.stderr.contains("their notes cannot be read"), "{}", asked.stderr);
    fs::remove_file(newer).unwrap();
    let stored = journal_bytes(&proxy);
    for hidden in ["User:admin", &ignored.name, "hidden-client"] {
        assert!(memchr::memmem::find(&stored, hidden.as_bytes()).is_none(), "{hidden}");
    }
    drop(open);
    proxy.restart();
    proxy.wait_for("Write", 1);
    proxy.stop();
    proxy.restart();
    drop(traffic(&proxy, &clean));
    let trail = proxy.stop();

    let comparable = |trail: Trail| {
        let mut event = trail.only().as_object().unwrap().clone();
        let own = [
            "timestamp",
            "firstTimestamp",
            "seq",
            "processUuid",
            "processAgeMicros",
            "sessionId",
            "peerAddress",
            "topicName",
            "topicId",
            "prev",
        ];
        event
            .iter_mut()
            .filter(|(field, _)| own.contains(&field.as_str()))
            .for_each(|(_, value)| *value = json!("its own"));
        event
    };
    for (event, first, count) in [("Write", 0, json!(3)), ("Read", 5, json!(null))] {
        let [recovered, usual] =
            [&crashed, &clean].map(|topic| trail.of(event).with("topicName", &*topic.name));
        assert_fields!(recovered.only(), {"offsets": [{"first": first, "last": 14}], "count": count, "clientId": null, "bytes": null});
        assert_eq!(comparable(recovered), comparable(usual));
        assert_eq!(trail.of(event).len(), 2);
    }
    proxy.assert_verifies(&["--whole", "stdout"]);
}

#[test]
fn no_acknowledgement_passes_while_its_note_cannot_be_written() {
    let mut proxy = launch(&scripted::agreeable()).start();
    // Folders stand where the files of notes would be drafted.
    let obstacles: Vec<_> =
        (0..2000).map(|number| proxy.path(format!("journal/notes-{number:020}.new"))).collect();
    obstacles.iter().for_each(|obstacle| fs::create_dir(obstacle).unwrap());
    let mut client = Raw::connect(&proxy.address());
    client.send(9, &Topic::named("t").produce(0, batch(0, 2, 1)));
    wait_until("the fault", || proxy.get("/readyz").1.contains("cannot be written"));
    client.stream.set_nonblocking(true).unwrap();
    assert_eq!(client.stream.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    client.stream.set_nonblocking(false).unwrap();
    obstacles.iter().for_each(|obstacle| fs::remove_dir(obstacle).unwrap());
    assert!(client.read().is_some());
    wait_until("readiness", || proxy.get("/readyz").0 == 200);
    proxy.kill();
    proxy.restart();
    assert_fields!(proxy.stop().of("Write").only(), {"topicName": "t", "records": 2});
}
