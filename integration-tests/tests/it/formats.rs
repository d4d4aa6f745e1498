//! Every event in every format, checked by tools that are not ours.

use std::fs;

use kwitness::events::{Kind, format};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::{python, run};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

#[test]
#[ignore = "needs the Python validators"]
fn every_kind_of_event_is_valid_in_each_format() {
    let snapshot = |kind: &Kind| {
        fs::read_to_string(
            repository().join(format!("events/tests/snapshots/{}.snap", kind.name())),
        )
        .unwrap()
    };
    let whole: Vec<_> = Kind::ALL
        .iter()
        .map(|kind| snapshot(kind).trim_end().lines().last().unwrap().to_owned())
        .collect();
    // What is left when a rule omits all it can, and the address is a pseudonym.
    let bare = whole.iter().map(|line| {
        let mut event: serde_json::Value = serde_json::from_str(line).unwrap();
        event
            .as_object_mut()
            .unwrap()
            .retain(|field, _| kwitness::events::Redaction::KEPT.contains(&field.as_str()));
        event["peerAddress"] = "p-0123:4711".into();
        event.to_string()
    });
    let (all, names, folder) = (
        whole.iter().cloned().chain(bare).collect::<Vec<_>>(),
        Kind::ALL.iter().map(|kind| kind.name()).collect::<Vec<_>>(),
        scratch(),
    );
    let validate = |format: &str, lines: Vec<u8>| {
        fs::write(folder.path().join(format), lines).unwrap();
        run(python("validate.py").arg(format).arg(folder.path().join(format)))
    };
    assert_eq!(validate("json", whole.join("\n").into()).lines().collect::<Vec<_>>(), names);
    for format in format::builtin().iter().filter(|format| format.name() != "text") {
        let mut lines = Vec::new();
        for line in &all {
            format.write(line.as_bytes(), &mut lines).unwrap();
            lines.push(b'\n');
        }
        assert_eq!(validate(format.name(), lines).lines().collect::<Vec<_>>(), names.repeat(2));
    }
}

#[test]
fn each_emitter_takes_its_own_subset_and_format() {
    let sink = rdkafka::mocking::MockCluster::new(1).unwrap();
    let broker = scripted::serve(|mut call| {
        call.answer(&scripted::acknowledge(
            &call.request(),
            if call.header.correlation_id == 1 { 29 } else { 0 },
            7,
        ))
    });
    let topic = |name: &str, keys: &str| {
        sink.create_topic(name, 1, 1).unwrap();
        format!(
            "{{kafka: {{bootstrapServers: '{}', topic: {name}, {keys}}}}}",
            sink.bootstrap_servers()
        )
    };
    let (denials, data) = (
        topic("denials", "events: OperationDenied, format: ocsf"),
        topic("data", "events: [Read, Write], format: CloudEvents"),
    );
    let mut proxy = Launch::new(&broker)
        .set(
            "audit.emitters",
            &format!("[log, {{log: {{to: access.log, format: text}}}}, {denials}, {data}]"),
        )
        .start();
    let mut client = Raw::connect(&proxy.address()).named("two words\n");
    (0..2).for_each(|_| drop(client.call(9, &Topic::named("t").produce(0, batch(0, 2, 1)))));
    let trail = proxy.stop();

    let read = |topic| Rd::to(&sink.bootstrap_servers()).audit_topic(topic);
    let ((denials, keys), (data, _)): ((Trail, _), _) = (read("denials"), read("data"));
    assert_fields!(denials.only(), {"class_uid": 6003, "status": "Failure", "resources": [{"type": "Topic", "name": "t"}]});
    assert_eq!(keys, trail.of("OperationDenied").texts("sessionId"));
    assert_fields!(data.only(), {"type": "kwitness.Write", "subject": "t/0", "data": trail.of("Write").only()});
    let text = fs::read_to_string(proxy.path("access.log")).unwrap();
    assert_eq!(text.lines().count(), trail.len());
    assert!(text.contains(r#" User:ANONYMOUS "two words\u000a" t/0 offsets=7-8 records=2 outcome=acknowledged id="#), "{text}");
}
