//! The command line, and the files that ship with it.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Output};

use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::{Daemon, run};
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::raw::{Raw, metadata};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::*;

/// The exit code and stderr.
pub fn failure(command: &mut Command) -> (i32, String) {
    let Output { status, stderr, .. } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn the_demo_shows_writes_reads_and_a_denial() {
    let stdout = run(&mut kwitness(&["demo", "--once"]));
    let trail = Trail::parse(stdout.lines().map(str::as_bytes));
    trail.assert_well_formed();
    for event in ["Write", "Read"] {
        assert_eq!(trail.offsets(event, "payments"), (0..10).map(|offset| (0, offset)).collect());
    }
    assert_eq!(trail.of("OperationDenied").distinct("resourceName"), ["salaries"]);
    assert_eq!(
        trail.of("Read").with("topicName", "customers").distinct("principal"),
        ["User:reports"]
    );
    let refused = trail
        .with("reason", "the proxy refused the login: the password is wrong")
        .of("ClientSaslAuthFailure");
    assert_eq!(refused.distinct("attemptedAuthorizedId"), ["reports"]);
}

#[test]
fn runs_without_a_file() {
    let (folder, management) = (scratch(), free_ports(34));
    let (listen, log) = (format!("127.0.0.1:{}", management + 1), folder.path().join("log"));
    let mut command =
        kwitness(&["run", "--bootstrap", &scripted::agreeable(), "--listen", &listen]);
    command
        .env("KWITNESS_MANAGEMENT_LISTEN", format!("127.0.0.1:{management}"))
        .env("KWITNESS_LOG", "off");
    let proxy = Daemon::start(&command, &log);
    wait_until("the management port", || {
        std::net::TcpStream::connect(("127.0.0.1", management)).is_ok()
    });
    Raw::connect(&listen).call(12, &metadata(&[]));
    proxy.stop();
    let names = [
        "ProxyStartup",
        "ClientAccept",
        "BrokerConnect",
        "BrokerClose",
        "ClientClose",
        "ProxyCleanShutdown",
    ];
    assert_eq!(Trail::read(&log).names(), names);
}

#[test]
fn a_bad_configuration_exits_with_2_and_a_bad_environment_with_1() {
    let launch = || Launch::new(&scripted::agreeable());
    let (code, stderr) = failure(&mut launch().set("audit.emitters", "[kafak]").command("run"));
    assert!(
        code == 2 && stderr.contains("unknown emitter `kafak`; did you mean `kafka`?"),
        "{stderr}"
    );
    let (code, stderr) = failure(
        &mut launch()
            .set("audit.emitters", "[{kafka: {bootstrapServers: 'a:1', properties: {acks: 1}}}]")
            .command("run"),
    );
    assert!(
        code == 2 && stderr.contains("properties.acks: the emitter sets `acks` itself"),
        "{stderr}"
    );
    let (code, stderr) = failure(
        &mut launch().set("audit.emitters", "[log, {pager: {optional: true}}]").command("check"),
    );
    assert!(code == 0 && stderr.contains("an optional emitter is skipped"), "{stderr}");

    let busy = launch();
    let _taken = TcpListener::bind(("127.0.0.1", busy.port + 5)).unwrap();
    for subcommand in ["run", "check"] {
        let (code, stderr) = failure(&mut busy.command(subcommand));
        assert!(
            code == 1
                && stderr.contains(&format!(
                    "key brokerPorts: cannot listen on 127.0.0.1:{}",
                    busy.port + 5
                )),
            "{stderr}"
        );
    }
    let (code, stderr) =
        failure(&mut Launch::new(&format!("127.0.0.1:{}", free_ports(1))).command("check"));
    assert!(code == 1 && stderr.contains("no broker can be reached"), "{stderr}");
}

#[test]
fn the_example_configurations_are_valid() {
    let examples: Vec<_> = fs::read_dir(repository().join("deploy/examples"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(examples.len() >= 2);
    for example in
        examples.into_iter().chain([repository().join("deploy/kubernetes/kwitness.yaml")])
    {
        let launch = Launch::new("")
            .config(&fs::read_to_string(&example).unwrap())
            .variable("AUDIT_PASSWORD", "x")
            .variable("POD_NAME", "kwitness-0")
            .variable("POD_NAMESPACE", "kafka");
        let launch = if example.ends_with("kubernetes/kwitness.yaml") {
            launch.set("audit.signingKey", "audit.key")
        } else {
            launch
        };
        run(kwitness(&["keygen"]).arg(launch.path("audit.key")));
        let (code, stderr) = failure(launch.command("check").arg("--offline"));
        assert_eq!((code, stderr.as_str()), (0, ""), "{example:?}");
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn the_compose_configuration_carries_traffic() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("compose", 3);
    let launch = Launch::new("")
        .config(&fs::read_to_string(repository().join("deploy/compose/kwitness.yaml")).unwrap());
    let listen = launch.address();
    let launch =
        launch.variable("KAFKA_BOOTSTRAP", &kafka.bootstrap(Open)).args(&["--listen", &listen]);
    let launch = launch.set("audit.journal.dir", "journal").gateway("nodeIds", "[1001-1002, 5000]");
    assert!(run(&mut launch.command("check")).contains("brokers [1001, 1002, 5000]"));
    let mut proxy = launch.start();
    let written = Rd::to(&listen).produce(&topic.name, 3, 30);
    proxy.stop();
    let (trail, _) = Rd::to(&kafka.bootstrap(Open)).audit_topic("kwitness-audit");
    assert_eq!(trail.offsets("Write", &topic.name), offsets_of(&written));
}

/// `UPDATE_GENERATED=1 cargo test` rewrites the file instead.
#[track_caller]
pub fn assert_generated(path: &str, content: &str) {
    let path = repository().join(path);
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        fs::write(&path, content).unwrap();
    }
    assert!(
        fs::read_to_string(&path).unwrap() == content,
        "{path:?} is out of date; run UPDATE_GENERATED=1 cargo test"
    );
}

#[test]
fn the_generated_references_match_the_code() {
    assert_generated("docs/events.md", &kwitness::events::reference::markdown());
    assert_generated("docs/configuration-keys.md", &kwitness::config::reference());
    assert_generated("docs/apis.md", &kwitness::internals::api_reference());
    assert_generated("docs/metrics.md", &kwitness::emitters::telemetry::markdown());
    assert_generated("docs/schema/events.json", &run(&mut kwitness(&["schema", "events"])));
    assert_generated("docs/schema/config.json", &run(&mut kwitness(&["schema", "config"])));
}

#[test]
#[ignore = "needs real Kafka"]
fn the_layouts_are_those_of_the_newest_kafka() {
    let jar = repository().join(format!("target/kafka/{0}/kafka-clients-{0}.jar", kafka::NEWEST));
    assert_generated(
        "protocol/src/layouts.txt",
        &run(Command::new("python3").arg(repository().join("scripts/layouts.py")).arg(jar)),
    );
}

#[test]
#[ignore = "needs strip and tar"]
fn the_release_archive_holds_a_binary_that_runs_the_demo_and_its_completions() {
    let archive = run(Command::new(repository().join("scripts/release")).arg(proxy::binary()));
    let completions = run(Command::new("tar").args([
        "--extract",
        "--to-stdout",
        "--wildcards",
        "--file",
        archive.trim(),
        "*/completions/kwitness.bash",
    ]));
    assert!(completions.contains("--audit-output"));
}
