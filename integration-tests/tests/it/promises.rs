//! What was released keeps working: the current build reads the files that version 0.1.0 wrote, and
//! its interface has only grown. `tests/fixtures/README.md` says how those files were made.

mod interface;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::Value;

use crate::commands::failure;

fn fixture(name: &str) -> PathBuf {
    repository().join("integration-tests/tests/fixtures/0.1.0").join(name)
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// A proxy whose folder holds a copy of the old journal, logs, keys and configuration.
fn old_installation() -> Launch {
    // No client connects, so the proxy never dials this address.
    let launch = Launch::new(&format!("127.0.0.1:{}", free_ports(1)));
    run(Command::new("cp").arg("-R").arg(fixture("trail/.")).arg(launch.folder.path()));
    // Git does not keep the mode that `keygen` gave the key.
    fs::set_permissions(launch.path("test-only.key"), fs::Permissions::from_mode(0o600)).unwrap();
    fs::copy(launch.path("test-only.key.pub"), launch.path("audit.key.pub")).unwrap();
    launch
}

/// The lines that the old binary's two runs emitted. The second run was killed.
fn old_runs() -> (String, String) {
    let mut first = read(fixture("trail/events.jsonl"));
    let startup = first.rfind(r#""event":"ProxyStartup""#).unwrap();
    let second = first.split_off(first[..startup].rfind('\n').unwrap() + 1);
    for run in [&first, &second] {
        let trail = parse(run);
        assert!(!trail.of("Write").is_empty() && !trail.of("Read").is_empty());
    }
    (first, second)
}

fn parse(lines: &str) -> Trail {
    Trail::parse(lines.lines().map(str::as_bytes))
}

fn query(launch: &Launch, format: &str, source: &str) -> String {
    run(kwitness(&["query", "--format", format]).arg(launch.path(source)))
}

#[test]
fn an_old_journal_and_an_old_rotated_log_verify_and_give_back_every_event() {
    let (launch, (first, second)) = (old_installation(), old_runs());
    let compressed = fs::read_dir(launch.path("log"))
        .unwrap()
        .filter(|entry| entry.as_ref().unwrap().path().extension().is_some_and(|end| end == "gz"));
    assert!(compressed.count() >= 2);
    for source in ["journal", "log", "events.jsonl"] {
        launch.assert_verifies(&[source]);
        assert_eq!(query(&launch, "json", source), format!("{first}{second}"), "{source}");
    }
}

#[test]
fn a_change_to_an_old_log_is_found() {
    let launch = old_installation();
    let forged = read(launch.path("events.jsonl")).replacen("billing", "someone", 1);
    let (has_passed, report) = launch.file("forged.jsonl", forged).verify(&["forged.jsonl"]);
    assert!(!has_passed && report.contains("altered"), "{report}");
}

#[test]
fn an_upgraded_proxy_delivers_the_old_backlog_and_continues_the_chain() {
    let (launch, (first, second)) = (old_installation(), old_runs());
    let config = read(launch.path("kwitness.yaml"))
        + "    - log: {name: never-delivered, to: never.jsonl}\n"
        + "    - log: {name: half-delivered, to: half.jsonl}\n";
    // The old configuration's short timeout could cut the delivery off on a busy machine.
    let mut proxy = launch.config(&config).set("shutdownTimeout", "2m").start();
    proxy.stop();

    // Each emitter resumes at its own position, and delivers the old lines byte for byte.
    let everything = read(proxy.path("never.jsonl"));
    let new_run = everything.strip_prefix(&format!("{first}{second}")).expect(&everything);
    assert_eq!(read(proxy.path("half.jsonl")), format!("{second}{new_run}"));
    assert_eq!(read(proxy.path("events.jsonl")), everything);
    assert_eq!(query(&proxy, "json", "log"), everything);

    let last_old: Value = serde_json::from_str(second.lines().last().unwrap()).unwrap();
    let startups = parse(new_run).of("ProxyStartup");
    assert_eq!(startups.only()["previousProcessUuid"], last_old["processUuid"]);
    assert_eq!(startups.only()["previousLastSeq"], last_old["seq"]);
    // `--whole` needs a signed shutdown, so this also shows that the old private key still signs.
    for source in ["never.jsonl", "log"] {
        proxy.assert_verifies(&["--whole", source]);
    }
}

#[test]
fn csv_output_keeps_its_columns_and_adds_new_ones_at_the_end() {
    let old = read(fixture("trail/query.csv"));
    let new = query(&old_installation(), "csv", "events.jsonl");
    assert_eq!(old.lines().count(), new.lines().count());
    for (old, new) in old.lines().zip(new.lines()) {
        assert!(new == old || new.starts_with(&format!("{old},")), "{old}\nbecame\n{new}");
    }
}

#[test]
fn the_old_example_configurations_are_still_valid() {
    for name in ["minimal", "production", "compose", "kubernetes"] {
        // Loading a configuration reads its signing key, so that one path must lead to a real key.
        let config = read(fixture(&format!("examples/{name}.yaml")))
            .replace("/etc/kwitness-key/audit.key", "audit.key")
            .replace("signingKey: audit.key", "signingKey: test-only.key");
        let launch = old_installation()
            .config(&config)
            .variable("KAFKA_BOOTSTRAP", "127.0.0.1:1")
            .variable("AUDIT_PASSWORD", "x")
            .variable("POD_NAME", "kwitness-0")
            .variable("POD_NAMESPACE", "kafka");
        let (code, stderr) = failure(launch.command("check").arg("--offline"));
        assert_eq!((code, stderr.as_str()), (0, ""), "{name}");
    }
}
