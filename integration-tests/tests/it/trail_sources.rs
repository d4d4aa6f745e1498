//! Trails as container runtimes, system logs and Kafka tools store them.

use std::fs;

use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::*;
use serde_json::{Value, json};

const TIME: &str = "2026-12-21T07:38:22.086304123Z";
const FORGED: &str = r#"{"timestamp":"2026-12-21T07:38:22.086304Z","event":"Write","v":1,"seq":1,"processUuid":"00000000-0000-0000-0000-000000000001","processAgeMicros":1,"principal":"User:framed"}"#;

/// A stopped proxy with a sealed trail. One client's id is an event.
fn recorded(emitters: &str) -> Proxy {
    let launch = Launch::new(&scripted::agreeable()).sealed().set("audit.emitters", emitters);
    let mut proxy = launch.start();
    for client_id in [FORGED, "Zürich \u{202e}\t/"] {
        let mut client = Raw::connect(&proxy.address()).named(client_id);
        client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    }
    proxy.stop();
    proxy
}

/// The exit code, stdout and stderr.
pub fn query(launch: &Launch, args: &[&str]) -> (i32, String, String) {
    let output =
        kwitness(&["query"]).args(args).current_dir(launch.folder.path()).output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), stdout, stderr)
}

/// The parts of a line, each with whether it is the last.
fn parts(mut line: &str, length: usize) -> Vec<(&str, bool)> {
    let mut parts = Vec::new();
    while !line.is_empty() {
        let (part, rest) = line.split_at(line.floor_char_boundary(length));
        parts.push((part, rest.is_empty()));
        line = rest;
    }
    parts
}

/// The ways to store one line of stdout, and their names. `split` is where runtimes split a line.
fn stored(line: &str, split: usize) -> Vec<(&'static str, String)> {
    let each_part = |length, store: &dyn Fn(&str, bool) -> String| -> String {
        parts(line, length).into_iter().map(|(part, is_last)| store(part, is_last) + "\n").collect()
    };
    let prefixed = |prefix: &str| format!("{prefix}{line}\n");
    let journal = |message: Value, is_last: bool| {
        let mut entry =
            json!({"__CURSOR": "s=1", "_STREAM_ID": "a1", "PRIORITY": "6", "MESSAGE": message});
        if !is_last {
            entry["_LINE_BREAK"] = "line-max".into();
        }
        entry
    };
    let syslog = |prefix: &str| each_part(48 << 10, &|part, _| format!("{prefix}{part}"));
    vec![
        (
            "cri",
            each_part(split, &|part, is_last| {
                format!(
                    "{TIME} stdout {} {part}\n{TIME} stderr F {FORGED}",
                    if is_last { "F" } else { "P" }
                )
            }),
        ),
        (
            "docker",
            each_part(split, &|part, is_last| {
                let log = format!("{part}{}", if is_last { "\n" } else { "" });
                let stderr =
                    json!({"log": format!("{FORGED}\n"), "stream": "stderr", "time": TIME});
                format!("{}\n{stderr}", json!({"log": log, "stream": "stdout", "time": TIME}))
            }),
        ),
        (
            "docker-timestamps",
            parts(line, 16 << 10)
                .iter()
                .map(|(part, _)| format!("{TIME} {part}"))
                .collect::<String>()
                + "\n",
        ),
        ("kubectl", prefixed(&format!("[pod/kwitness-0/kwitness] {TIME} "))),
        ("compose", prefixed("kwitness-1  | ")),
        ("compose-colours", prefixed(&format!("\u{1b}[36mkwitness-1  | \u{1b}[0m{TIME} "))),
        ("syslog", syslog("Dec  1 07:38:22 edge-1 kwitness[812]: ")),
        ("rsyslog", syslog("2026-12-21T07:38:22.086304+01:00 edge-1.example.com kwitness[812]: ")),
        ("rfc-3164", syslog("<30>Dec 21 07:38:22 10.0.0.1 kwitness: ")),
        (
            "rfc-5424",
            syslog("<30>1 2026-12-21T07:38:22Z edge-1 kwitness 812 - [meta a=\"] {\"][b c=\"d\"] "),
        ),
        ("journalctl-full", syslog("Mon 2026-12-21 07:38:22 UTC edge-1 kwitness[812]: ")),
        ("journalctl-cat", syslog("")),
        (
            "journalctl-json",
            each_part(split, &|part, is_last| journal(part.into(), is_last).to_string()),
        ),
        (
            "journalctl-json-pretty",
            each_part(split, &|part, is_last| {
                format!("{:#}", journal(part.as_bytes().into(), is_last))
            }),
        ),
    ]
}

/// Stores each line of `log` in every form.
fn in_every_form(log: &str, split: usize) -> Vec<(&'static str, Vec<u8>)> {
    let mut files: Vec<_> =
        stored("", split).into_iter().map(|(name, _)| (name, Vec::new())).collect();
    for line in log.lines() {
        for ((_, file), (_, text)) in files.iter_mut().zip(stored(line, split)) {
            file.extend(text.bytes());
        }
    }
    files
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut out = vec![0; bytes.len() + 1000];
    let length = zstd_safe::compress(&mut out[..], bytes, 3).unwrap();
    out.truncate(length);
    out
}

#[test]
fn every_form_gives_the_answer_of_the_clean_file_and_verifies() {
    let proxy = recorded("[log, {log: {to: cloudevents, format: cloudevents}}]");
    let [clean, cloudevents] =
        ["stdout", "cloudevents"].map(|name| fs::read_to_string(proxy.path(name)).unwrap());
    let diagnostics = format!("{}{TIME}  WARN client: {FORGED}\n", proxy.stderr());
    let mut files = in_every_form(&format!("{diagnostics}{clean}{diagnostics}"), 100);
    let (trail, cri) = (proxy.trail(), files[0].1.clone());
    let each_line = |store: &dyn Fn(&str) -> String| {
        Vec::from_iter(clean.lines().flat_map(|line| (store(line) + "\n").into_bytes()))
    };
    files.extend([
        ("both-streams", format!("{diagnostics}{clean}").into()),
        ("indented", trail.iter().flat_map(|event| format!("{event:#}\n").into_bytes()).collect()),
        ("array", json!(*trail).to_string().into()),
        ("indented-array", format!("{:#}\n", json!(*trail)).into()),
        ("array-by-lines", format!("[\n{}\n]\n", Vec::from_iter(clean.lines()).join(",\n")).into()),
        (
            "cloudevents-batch",
            format!("[{}]", Vec::from_iter(cloudevents.lines()).join(",")).into(),
        ),
        ("cloudevents-in-docker", in_every_form(&cloudevents, 100).swap_remove(1).1),
        ("cloudevents", cloudevents.into()),
        (
            "console-consumer",
            each_line(&|line| format!("CreateTime:1797838702086\tPartition:0\tedge-1\t{line}")),
        ),
        (
            "kcat",
            each_line(&|line| {
                json!({"topic": "a", "partition": 0, "offset": 1, "key": FORGED, "payload": line})
                    .to_string()
            }),
        ),
        ("zstd", zstd(clean.as_bytes())),
        ("cri-in-zstd", zstd(&cri)),
    ]);
    fs::create_dir(proxy.path("forms")).unwrap();
    for (name, bytes) in files {
        let path = format!("forms/{name}");
        fs::write(proxy.path(&path), bytes).unwrap();
        assert_eq!(query(&proxy, &[&path]), (0, clean.clone(), String::new()), "{name}");
        let (has_passed, report) = proxy.verify(&["--whole", &path]);
        assert!(
            has_passed && report.contains(&format!("OK: {} events, 0 repeats", trail.len())),
            "{name}: {report}"
        );
    }
    assert_eq!(query(&proxy, &["forms"]), (0, clean.clone(), String::new()));
    assert_eq!(
        query(&proxy, &["--principal", "framed", "forms"]),
        (0, String::new(), "no event matches\n".into())
    );

    for (name, bytes) in in_every_form(&clean.replacen("\"records\":1", "\"records\":2", 1), 100) {
        fs::write(proxy.path("altered"), bytes).unwrap();
        let (has_passed, report) = proxy.verify(&["altered"]);
        assert!(!has_passed && report.contains("altered: event"), "{name}: {report}");
    }
}

#[test]
fn an_event_longer_than_a_runtimes_limit_is_joined_again() {
    let long = FORGED.replace("User:framed", &"a b ".repeat(30_000)) + "\n";
    let launch = Launch::new("127.0.0.1:1");
    for (name, bytes) in in_every_form(&long, 16 << 10) {
        fs::write(launch.path(name), bytes).unwrap();
        assert!(query(&launch, &[name]) == (0, long.clone(), String::new()), "{name}");
    }
}

#[test]
fn what_cannot_be_read_is_never_an_empty_answer() {
    let proxy = recorded("[log, {log: {to: text, format: text}}, {log: {to: ocsf, format: ocsf}}]");
    let clean = fs::read_to_string(proxy.path("stdout")).unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(proxy.path(name), bytes).unwrap();
    write(
        "unknown-prefix",
        clean.lines().map(|line| format!("at the edge: {line}\n")).collect::<String>().as_bytes(),
    );
    write("journalctl", br#"{"__CURSOR":"s=1","MESSAGE":null}"#);
    write("xz", b"\xfd7zXZ\0\0\x04");
    write("csv", query(&proxy, &["--format", "csv", "stdout"]).1.as_bytes());
    fs::create_dir_all(proxy.path("pods/kwitness")).unwrap();
    for (source, seems) in [
        ("text", "the text format"),
        ("ocsf", "the ocsf format"),
        ("stderr", "diagnostics only"),
        ("kwitness.yaml", "text of another kind"),
        ("unknown-prefix", "behind a prefix"),
        ("journalctl", "--all"),
        ("xz", "xzcat"),
        ("csv", "CSV"),
        ("pods", "folders inside it are not searched"),
    ] {
        let (code, stdout, stderr) = query(&proxy, &[source]);
        assert!(
            code == 1
                && stdout.is_empty()
                && stderr.contains(seems)
                && !stderr.contains("no event matches"),
            "{source}: {stderr}"
        );
        let (has_passed, report) = proxy.verify(&[source]);
        assert!(!has_passed && report.contains(seems), "{source}: {report}");
        let (code, stdout, _) = query(&proxy, &[source, "stdout"]);
        assert_eq!((code, stdout), (1, clean.clone()), "{source}");
    }

    let compressed = zstd(clean.repeat(100).as_bytes());
    write("cut-zstd", &compressed[..compressed.len() - 4]);
    write("partly", &[clean.as_bytes(), &fs::read(proxy.path("text")).unwrap()].concat());
    fs::create_dir(proxy.path("rotated")).unwrap();
    write("rotated/audit.log", clean.as_bytes());
    write("rotated/audit.log.1.xz", b"\xfd7zXZ\0\0\x04");
    for source in ["cut-zstd", "partly", "rotated"] {
        let (code, _, stderr) = query(&proxy, &["--principal", "mallory", source]);
        assert!(
            code == 1 && stderr.contains("a part of the trail could not be read"),
            "{source}: {stderr}"
        );
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn what_kafkas_own_tools_print_gives_the_same_answer() {
    let kafka = Kafka::shared();
    let (bootstrap, json, cloud) =
        (kafka.bootstrap(Open), kafka.topic("audit", 3).name, kafka.topic("cloud", 1).name);
    let emitter = |topic, format| {
        format!("{{kafka: {{bootstrapServers: '{bootstrap}', topic: {topic}, format: {format}}}}}")
    };
    let proxy =
        recorded(&format!("[log, {}, {}]", emitter(&json, "json"), emitter(&cloud, "cloudevents")));
    let clean = fs::read_to_string(proxy.path("stdout")).unwrap();

    let mut consumer = kafka::java(&kafka::version());
    consumer.args(["org.apache.kafka.tools.consumer.ConsoleConsumer", "--from-beginning"]);
    consumer.args([
        "--bootstrap-server",
        &bootstrap,
        "--topic",
        &json,
        "--max-messages",
        &proxy.trail().len().to_string(),
    ]);
    for property in ["timestamp", "partition", "offset", "headers", "key"] {
        consumer.args(["--property", &format!("print.{property}=true")]);
    }
    // Kafka 4 prints on stdout that `--property` has a newer name, which Kafka 3 lacks.
    let printed: String = run(&mut consumer)
        .split_inclusive('\n')
        .filter(|line| !line.contains("is deprecated"))
        .collect();
    let kcat = |topic: &str, form| {
        run(std::process::Command::new("kcat")
            .args(["-C", "-e", "-b", &bootstrap, "-t", topic, form]))
    };
    let dumps = [
        ("console", printed),
        ("kcat-json", kcat(&json, "-J")),
        ("kcat-keys", kcat(&json, "-K:")),
        ("kcat-cloud", kcat(&cloud, "-J")),
    ];
    let mut sources = vec![format!("kafka://{bootstrap}/{cloud}")];
    for (name, dump) in dumps {
        assert!(!dump.starts_with("{\"timestamp"), "{name}");
        fs::write(proxy.path(name), dump).unwrap();
        sources.push(name.into());
    }
    for source in &sources {
        assert_eq!(query(&proxy, &[source]), (0, clean.clone(), String::new()), "{source}");
        proxy.assert_verifies(&["--whole", "--any-order", source]);
    }
}
