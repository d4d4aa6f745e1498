//! `kwitness query`.

use std::fs;

use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::{ALL, TOPIC};
use kwitness_integration_tests::kafka::{Kafka, Listener::Sasl, password};
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch, text};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::json;

/// stdout and stderr.
fn query(proxy: &Launch, args: &str) -> (String, String) {
    let output = kwitness(&["query"])
        .args(args.split(' '))
        .current_dir(proxy.folder.path())
        .output()
        .unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{stderr}");
    (stdout, stderr)
}

fn events(proxy: &Launch, args: &str) -> Trail {
    Trail::parse(query(proxy, args).0.lines().map(str::as_bytes))
}

#[test]
#[ignore = "needs real Kafka"]
fn an_investigators_questions_take_one_line_each_on_every_source() {
    let kafka = Kafka::shared();
    let (topic, audit) = (kafka.topic("payments", 4), kafka.topic("audit", 3));
    ["User:alice", "User:bob"]
        .into_iter()
        .for_each(|user| kafka.allow(user, ALL, TOPIC, &topic.name));
    let emitters = format!(
        "[log, {{kafka: {{bootstrapServers: '{}', topic: {}}}}}]",
        kafka.bootstrap(kafka::Listener::Open),
        audit.name
    );
    let launch = Launch::new(&kafka.address(kafka.leaders(&topic.name)[3], Sasl))
        .sealed()
        .set("audit.emitters", &emitters);
    let secured = format!(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\nsasl.username=admin\nsasl.password={}\n",
        password("admin")
    );
    let mut proxy = launch.file("reader.properties", secured).start();
    let as_user = |user| Raw::connect(&proxy.address()).logged_in(user);
    for (user, records) in [("admin", 4000), ("alice", 1000), ("admin", 1000), ("alice", 1000)] {
        as_user(user).call(9, &topic.produce(3, batch(0, records, 1)));
    }
    as_user("bob").call(12, &topic.fetch(3, 4711, 1));
    as_user("alice").call(12, &topic.fetch(3, 0, 1));
    let mut intruder = Raw::connect(&proxy.address());
    intruder.handshake(1, "PLAIN");
    intruder.token(b"\0alice\0guess");
    as_user("bob").call(
        5,
        &DeleteTopicsRequest::default()
            .with_topic_names(vec![text(&topic.name).into()])
            .with_timeout_ms(30_000),
    );
    let trail = proxy.stop();

    let (name, on_kafka) = (
        &topic.name,
        format!("-F reader.properties kafka://{}/{}", kafka.bootstrap(Sasl), audit.name),
    );
    for source in ["stdout", "journal", &on_kafka, &format!("{on_kafka} stdout journal")] {
        let ask = |filters: &str| events(&proxy, &format!("{filters} {source}"));
        assert_eq!(
            ask(&format!("--event Read --topic {name} --partition 3 --offset 4711"))
                .texts("principal"),
            ["User:bob"]
        );
        assert_eq!(
            ask(&format!("--event write --topic {name} --partition 3 --offset 4711"))
                .texts("principal"),
            ["User:alice"]
        );
        assert_eq!(ask("--principal alice --since 1h"), trail.with("principal", "User:alice"));
        assert_fields!(ask("--event ClientSaslAuthFailure --summary").only(), {"other": "127.0.0.1", "count": 1});
        assert_eq!(
            ask(&format!("--topic {name} --action deleteTopic")).texts("principal"),
            ["User:bob"]
        );
    }
    assert_eq!(
        query(&proxy, &on_kafka),
        (fs::read_to_string(proxy.path("stdout")).unwrap(), String::new())
    );
    assert_fields!(events(&proxy, "--principal User:al* --event Write --summary stdout").only(), {
        "topicName": name, "partition": 3, "records": 2000, "offsets": [{"first": 4000, "last": 4999}, {"first": 6000, "last": 6999}],
    });
    let peer = intruder.stream.local_addr().unwrap().to_string();
    let session = trail.with("peerAddress", &*peer);
    assert_eq!(events(&proxy, &format!("--peer {peer} stdout")), session);
    assert_eq!(
        events(
            &proxy,
            &format!("--peer 127.0.0.0/8 --session {} stdout", &session.texts("sessionId")[0][..8])
        ),
        session
    );
    assert_eq!(query(&proxy, "--peer 10.0.0.0/8 stdout").1, "no event matches\n");
}

fn write_as(proxy: &Proxy, client_id: &str, topic: &str) {
    let before = proxy.trail().of("ClientClose").len();
    Raw::connect(&proxy.address())
        .named(client_id)
        .call(9, &Topic::named(topic).produce(0, batch(0, 1, 1)));
    proxy.wait_for("ClientClose", before + 1);
}

#[test]
fn a_file_that_has_been_through_other_hands_gives_the_same_answer() {
    let mut proxy = Launch::new(&scripted::agreeable()).start();
    write_as(&proxy, "c", "t");
    let trail = proxy.stop();
    let text = fs::read_to_string(proxy.path("stdout")).unwrap();
    let reformatted: String =
        trail.iter().rev().map(|event| format!("{event:#}").replace('\n', "") + "\n").collect();
    for (bytes, skipped) in [
        (format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(), 0),
        (format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(), 0),
        (format!("INFO started\n\n{{\"other\":1}}\n{text}{text}{}", &text[..200]).into(), 3),
        (format!("{}{text}{text}", &text[..200]).into(), 1),
        (reformatted.into(), 0),
    ] {
        fs::write(proxy.path("copy"), bytes).unwrap();
        assert_eq!(events(&proxy, "copy"), trail);
        assert_eq!(
            query(&proxy, "copy").1,
            if skipped == 0 {
                String::new()
            } else {
                format!("warning: skipped {skipped} lines that are not events\n")
            }
        );
    }
    let piped = kwitness(&["query", "--unsorted", "-"])
        .stdin(fs::File::open(proxy.path("stdout")).unwrap())
        .output()
        .unwrap();
    assert_eq!(piped.stdout, text.as_bytes());
}

#[test]
fn a_gap_or_a_crash_is_warned_of_only_in_its_period() {
    for launch in
        [Launch::new(&scripted::agreeable()), Launch::new(&scripted::agreeable()).sealed()]
    {
        let mut proxy = launch.start();
        (0..2).for_each(|_| write_as(&proxy, "c", "t"));
        proxy.kill();
        proxy.restart();
        write_as(&proxy, "c", "t");
        let trail = proxy.stop();
        let lost = trail.of("Write")[0].clone();
        fs::write(
            proxy.path("copy"),
            trail
                .iter()
                .filter(|event| **event != lost)
                .map(|event| format!("{event}\n"))
                .collect::<String>(),
        )
        .unwrap();

        let gap = format!("gap: events {0} to {0} of process", lost["seq"]);
        let accepted = trail.of("ClientAccept");
        let [second, third] = [accepted.len() - 2, accepted.len() - 1]
            .map(|index| accepted.texts("timestamp")[index].to_owned());
        let warnings = |period: &str| {
            json!(
                [gap.as_str(), "crash"]
                    .map(|word| query(&proxy, &format!("{period}copy")).1.contains(word))
            )
        };
        assert_eq!(warnings(""), json!([true, true]));
        assert_eq!(
            warnings(&format!("--until {} ", lost["timestamp"].as_str().unwrap())),
            json!([true, false])
        );
        assert_eq!(warnings(&format!("--since {second} "))[1], true);
        assert_eq!(warnings(&format!("--since {third} ")), json!([false, false]));
    }
}

#[test]
fn text_from_a_client_becomes_no_escape_and_no_formula() {
    let mut proxy = Launch::new(&scripted::agreeable()).start();
    write_as(&proxy, "=cmd|' /c calc'!A0;@SUM(1),\"\n", "\u{1b}[2J\u{9b}\u{202e}");
    proxy.stop();
    for style in ["json", "table", "csv", "json --summary", "table --summary", "csv --summary"] {
        let (output, _) = query(&proxy, &format!("--event Write --format {style} stdout"));
        assert!(output.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{output}");
        assert_eq!(
            output.lines().count(),
            if style.starts_with("json") { 1 } else { 2 },
            "{output}"
        );
    }
    let (csv, _) = query(&proxy, "--event Write --format csv stdout");
    assert!(
        csv.contains(r#","'=cmd|' /c calc'!A0;'@SUM(1),""\u000a",test,Produce,Topic,"#),
        "{csv}"
    );
}
