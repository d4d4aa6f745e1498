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

use crate::trail_sources::query as attempt;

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

#[test]
fn the_pseudonym_key_finds_a_real_name_and_address() {
    // It accepts any PLAIN login.
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::SaslAuthenticate => call.answer(&SaslAuthenticateResponse::default()),
        _ => call.agree(),
    });
    let launch =
        Launch::new(&broker).file("key", "0123456789abcdef\n").file("copy", "0123456789abcdef\r\n");
    let mut proxy = launch.set("audit.pseudonyms.keyFile", "key").start();
    let [alice, _] = ["alice", "bob"].map(|user| {
        let mut client = Raw::connect(&proxy.address()).logged_in(user);
        client.call(9, &Topic::named(&format!("of-{user}")).produce(0, batch(0, 1, 1)));
        client.stream.local_addr().unwrap()
    });
    proxy.stop();

    let written = |filter: &str| {
        let writes = events(&proxy, &format!("--pseudonym-key copy --event Write {filter} stdout"));
        writes.distinct("topicName").join(" ")
    };
    for filter in ["--principal alice", "--principal User:alice", &format!("--peer {alice}")] {
        assert_eq!(written(filter), "of-alice");
        let (code, _, stderr) =
            attempt(&proxy, &Vec::from_iter(filter.split(' ').chain(["stdout"])));
        assert!(
            code == 1 && stderr.contains("--pseudonym-key") && !stderr.contains("no event matches"),
            "{stderr}"
        );
    }
    assert_eq!(written("--peer 127.0.0.1"), "of-alice of-bob");
    assert_eq!(written("--peer 127.0.0.0/24"), "of-alice of-bob");
    assert_eq!(written("--peer 10.0.0.0/24"), "");
    assert_eq!(written("--principal carol"), "");
    for [flag, value] in [["--principal", "al*"], ["--peer", "127.0.0.0/8"]] {
        assert_eq!(attempt(&proxy, &["--pseudonym-key", "key", flag, value, "stdout"]).0, 2);
    }
}

/// A folder whose file `trail` holds these events, a second apart.
fn trail_of(events: &[serde_json::Value]) -> Launch {
    let line = |(fields, seq): (&serde_json::Value, u64)| {
        let mut event = json!({
            "timestamp": format!("2026-12-21T07:00:{seq:02}.000000Z"), "event": "", "v": 1, "seq": seq,
            "processUuid": "00000000-0000-0000-0000-000000000001", "processAgeMicros": seq, "principal": "User:alice",
        });
        event.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        format!("{event}\n")
    };
    Launch::new("127.0.0.1:1").file("trail", events.iter().zip(1..).map(line).collect::<String>())
}

#[test]
fn topics_that_had_one_name_are_told_apart() {
    let (old, new) =
        ("fbffbf00-0000-4000-8000-000000000001", "00000000-0000-4000-8000-000000000002");
    let read = |name: &str, id: Option<&str>| {
        let mut event = json!({"event": "Read", "topicName": name, "partition": 0, "offsets": [{"first": 7, "last": 7}]});
        event.as_object_mut().unwrap().extend(id.map(|id| ("topicId".into(), id.into())));
        event
    };
    let deletion = json!({"event": "AdminChange", "action": "deleteTopic", "resourceType": "Topic", "resourceName": "u", "outcome": "success"});
    let folder = trail_of(&[
        read("t", Some(old)),
        read("t", Some(new)),
        read("t", None),
        read("u", None),
        deletion,
        read("u", None),
    ]);

    for filter in ["--topic t --offset 7", "--event Read", "--summary"] {
        let notes = query(&folder, &format!("{filter} trail")).1;
        assert!(
            notes.contains("spans 2 topics named t") && notes.contains(old) && notes.contains(new),
            "{notes}"
        );
    }
    for spelling in [old, "-_-_AAAAQACAAAAAAAAAAQ", "+/+/AAAAQACAAAAAAAAAAQ=="] {
        let args = format!("--topic-id {spelling} trail");
        assert_eq!(events(&folder, &args).texts("topicId"), [old]);
        let notes = query(&folder, &args).1;
        assert!(
            notes.contains("1 events name the topic t without its id") && !notes.contains("span"),
            "{notes}"
        );
    }
    assert_eq!(attempt(&folder, &["--topic-id", "payments", "trail"]).0, 2);
    assert_eq!(events(&folder, "--topic t --summary trail").texts("topicId"), [old, new, ""]);
    assert!(query(&folder, "--topic u --offset 7 trail").1.contains("more than one topic named u"));
    assert_eq!(query(&folder, "--topic u --until 2026-12-21T07:00:05Z trail").1, "");
}

#[test]
fn transactions_listings_and_requests_are_shown_in_every_format() {
    let end = |outcome| json!({"event": "TransactionEnd", "transactionalId": "tx-1", "producerId": 4242, "outcome": outcome});
    let request = |api| json!({"event": "Request", "api": api, "apiVersion": 4});
    let listed = json!({"event": "ResourcesListed", "resourceType": "User", "names": ["carol"], "returned": 1});
    let folder = trail_of(&[
        end("committed"),
        end("aborted"),
        listed,
        request("Heartbeat"),
        request("JoinGroup"),
    ]);
    for format in ["table", "csv"] {
        let output = query(&folder, &format!("--format {format} trail")).0;
        let wanted = [
            &["tx-1", "4242", "committed"][..],
            &["aborted"],
            &["User", "carol", "returned=1"],
            &["Heartbeat"],
            &["JoinGroup"],
        ];
        assert_eq!(output.lines().count(), 1 + wanted.len());
        for (row, words) in output.lines().skip(1).zip(wanted) {
            assert!(words.iter().all(|word| row.contains(word)), "{row}");
        }
    }
    assert_eq!(
        events(&folder, "--summary trail").texts("other"),
        [
            "Heartbeat",
            "JoinGroup",
            "User:",
            "TransactionalId:tx-1/aborted",
            "TransactionalId:tx-1/committed"
        ]
    );
}

#[test]
fn times_that_another_tool_respelled_are_compared_as_times() {
    let at = |time| json!({"timestamp": time, "event": "ClientAccept", "prev": ""});
    let folder = trail_of(&[at("2026-12-21 09:00:00.000000Z"), at("2026-12-21T13:30:00.0+05:30")]);
    assert_eq!(events(&folder, "--since 2026-12-21T08:30Z trail").only()["seq"], 1);
    assert_fields!(events(&folder, "--summary trail").only(), {
        "first": "2026-12-21T08:00:00.000000Z", "last": "2026-12-21T09:00:00.000000Z",
    });
}

#[test]
fn an_event_in_a_legacy_code_page_is_named_as_unreadable() {
    let folder = trail_of(&[
        json!({"event": "ClientAccept"}),
        json!({"event": "Write", "principal": "User:Zürich"}),
    ]);
    let latin_1 =
        Vec::from_iter(fs::read_to_string(folder.path("trail")).unwrap().chars().map(|c| c as u8));
    let (code, _, stderr) =
        attempt(&folder.file("trail", latin_1), &["--principal", "Zürich", "trail"]);
    assert!(
        code == 1 && stderr.contains("line 2 of trail cannot be read: it is not UTF-8"),
        "{stderr}"
    );
}
