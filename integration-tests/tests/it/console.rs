//! The console, and the protection of the management port.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use kafka_protocol::messages::DeleteTopicsRequest;
use kwitness_integration_tests::console::{Console, get, node};
use kwitness_integration_tests::generated_trail::GeneratedTrail;
use kwitness_integration_tests::kafka::{Kafka, Listener, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::{Daemon, run};
use kwitness_integration_tests::proxy::{Launch, binary, kwitness};
use kwitness_integration_tests::raw::{Raw, metadata, socket, text};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::json;

use crate::commands::failure;

const TOKEN: &str = "a-token-of-some-length";

#[test]
#[ignore = "needs Kafka and Chromium"]
fn every_page_shows_in_a_browser_what_the_clients_saw() {
    let kafka = Kafka::shared();
    let (topic, secret, doomed) =
        (kafka.topic("shown", 2), kafka.topic("secret", 1), kafka.topic("doomed", 1));
    let group = unique("shown");
    kafka.allow("User:alice", admin::WRITE, admin::TOPIC, &topic.name);
    kafka.allow("User:bob", admin::READ, admin::TOPIC, &topic.name);
    kafka.allow("User:bob", admin::READ, admin::GROUP, &group);
    let mut proxy = Launch::new(&kafka.bootstrap(Listener::Sasl))
        .sealed()
        .set("audit.checkpointInterval", "1s")
        .set("audit.emitters", "[log, {archive: {to: archive, flushEvery: 1s}}]")
        .start();
    proxy.wait_for("Checkpoint", 1);
    proxy.kill();
    proxy.restart();

    let hostile_id = "<script>alert(1)</script>\"'&amp;";
    let client = |user| Rd::to(&proxy.address()).sasl("PLAIN", user, &password(user));
    let written = client("alice").produce(&topic.name, 2, 41);
    let read =
        client("bob").set("client.id", hostile_id).set("group.id", &group).consume(&topic.name, 41);
    assert_eq!(written, read);
    let connect = || Raw::connect(&proxy.address());
    assert_eq!(
        connect().logged_in("bob").call(12, &metadata(&[&secret.name])).topics[0].error_code,
        29
    );
    let deletion = DeleteTopicsRequest::default()
        .with_topic_names(vec![text(&doomed.name).into()])
        .with_timeout_ms(60_000);
    assert_eq!(connect().logged_in("admin").call(5, &deletion).responses[0].error_code, 0);
    let mut stranger = connect();
    stranger.handshake(1, "PLAIN");
    assert_ne!(stranger.token(b"\0bob\0wrong").error_code, 0);
    drop(stranger);
    // More than one page of events.
    (0..15).for_each(|_| drop(connect().logged_in("alice")));
    proxy.stop();
    proxy.restart();

    let console = Console::start(
        &["--key", proxy.path("audit.key.pub").to_str().unwrap()],
        &proxy.path("archive"),
    );
    std::os::unix::fs::symlink(binary(), proxy.path("kwitness")).unwrap();
    let by_partition =
        [0, 1].map(|partition| read.iter().filter(|record| record.partition == partition).count());
    let seen = json!({
        "address": console.url, "topic": topic.name, "secret": secret.name, "hostileId": hostile_id,
        "records": {"written": written.len(), "read": read.len(), "byPartition": by_partition},
        "binaries": proxy.folder.path(), "gateway": proxy.address(),
    });
    run(node("console_pages.js").arg(seen.to_string()));
}

/// A log file, and its public key.
fn generated(folder: &Path, events: u64) -> (PathBuf, String) {
    let (trail, [log, key]) = (
        GeneratedTrail { events, ..Default::default() },
        ["trail.jsonl", "key.pub"].map(|name| folder.join(name)),
    );
    fs::write(&log, trail.to_bytes().0).unwrap();
    fs::write(&key, trail.public_key_pem()).unwrap();
    (log, key.display().to_string())
}

#[test]
fn nothing_is_shown_without_the_token_or_under_a_strange_name() {
    let folder = scratch();
    let console = Console::start(&["--host", "audit.test"], &generated(folder.path(), 200).0);
    let ask = |path: &str, headers: &[&str]| get(socket(console.address()), path, headers);
    for path in [
        "/",
        "/search",
        "/export?format=json",
        "/acls?format=policy",
        "/tail",
        "/verify",
        "/?token=wrong",
        "/nothing",
    ] {
        let (status, page) =
            ask(path, &["Host: localhost", "Authorization: Bearer wrong", "Cookie: kwitness=1"]);
        assert!(status == 401 && !page.contains("User:"), "{path}: {page}");
    }
    let (status, response) =
        ask(&format!("/search?offset=1&token={}", console.token()), &["Host: localhost"]);
    assert!(
        status == 303
            && response.contains("location: /search?offset=1\r")
            && response.contains("HttpOnly"),
        "{response}"
    );
    let cookie = format!(
        "Cookie: {}",
        response.split_once("set-cookie: ").unwrap().1.split(';').next().unwrap()
    );
    let (status, page) = ask("/", &["Host: AUDIT.test:443", &cookie]);
    assert!(
        status == 200
            && page.contains("User:")
            && page.contains("content-security-policy: default-src 'none'")
    );
    assert_eq!(ask("/", &["Host: rebound.test", &cookie]).0, 421);
    assert_eq!(ask("/", &[&cookie]).0, 421);
    assert_eq!(
        ask(
            "/",
            &["Host: localhost", &cookie, "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: script"]
        )
        .0,
        403
    );
    assert!(
        ask(&format!("//other.test/?token={}", console.token()), &["Host: localhost"])
            .1
            .contains("location: /\r")
    );
    assert_eq!(console.log().matches(console.token()).count(), 1, "{}", console.log());
}

#[test]
fn a_team_gets_tls_and_named_users() {
    let folder = scratch();
    let (log, token, cert) = (
        generated(folder.path(), 200).0,
        folder.path().join("token"),
        pki::CA.server().write(&folder.path().join("cert.pem")),
    );
    fs::write(&token, format!("\u{feff}{TOKEN}\r\n")).unwrap();
    let behind = |network| {
        let args = [
            "--token-file",
            token.to_str().unwrap(),
            "--tls-cert",
            &cert,
            "--user-header",
            "X-User",
            "--trusted-proxy",
            network,
        ];
        Console::start(&args, &log)
    };
    let ask = |console: &Console, path: &str, more: &[&str]| {
        let stream = pki::connect(console.address(), "localhost", None).unwrap().stream;
        get(stream, path, &[&["Host: localhost"], more].concat())
    };
    let (console, bearer) = (behind("127.0.0.1"), format!("Authorization: Bearer {TOKEN}"));
    assert!(console.url.starts_with("https://") && !console.url.contains("token"));
    assert_eq!(ask(&console, "/search?principal=bob", &[&bearer, "X-User: carol"]).0, 200);
    assert!(
        console.log().contains(r#"user="carol" status=200 asked=/search?principal=bob"#),
        "{}",
        console.log()
    );
    assert!(ask(&console, &format!("/?token={TOKEN}"), &["X-User: carol"]).1.contains("; Secure"));
    assert_eq!(ask(&console, "/", &["X-User: carol"]).0, 401);
    assert_eq!(ask(&console, "/", &[&bearer]).0, 403);
    assert_eq!(ask(&console, "/", &[&bearer, "X-User: carol", "X-User: dave"]).0, 403);
    assert_eq!(ask(&behind("127.0.0.2"), "/", &[&bearer, "X-User: carol"]).0, 403);
}

#[test]
fn only_what_was_verified_is_shown_as_verified() {
    let folder = scratch();
    let (log, key) = generated(folder.path(), 2000);
    let verdict = |console: &Console| {
        let page = console.get("/").1;
        page.split_once("id=\"verdict\"")
            .and_then(|(_, rest)| rest.split_once("<strong>"))
            .map_or(page.clone(), |(_, rest)| rest.split('<').next().unwrap().into())
    };
    assert_eq!(verdict(&Console::start(&[], &log)), "Not verified");
    let console = Console::start(&["--key", &key], &log);
    assert_eq!(verdict(&console), "Verified");
    fs::write(&log, fs::read_to_string(&log).unwrap().replacen("User:", "User:x", 1)).unwrap();
    assert_eq!(verdict(&console), "The trail does not verify");
    fs::remove_file(&log).unwrap();
    for path in [
        "/",
        "/search",
        "/record?topic=t&partition=0&offset=0",
        "/topic?topic=t",
        "/principal",
        "/verify",
    ] {
        let page = console.get(path).1;
        assert!(
            page.contains("cannot read")
                && !page.contains("class=\"empty\"")
                && !page.contains("Verified"),
            "{page}"
        );
    }
}

#[test]
fn questions_are_bounded_and_end_when_the_browser_leaves() {
    let folder = scratch();
    let log = generated(folder.path(), 20_000).0;
    let page = Console::start(&["--time-limit", "1ms"], &log).get("/search").1;
    assert!(!page.contains("No event matches") && !page.contains("Next page"), "{page}");

    let console = Console::start(&[], &log);
    let questions = || {
        let threads =
            fs::read_dir(format!("/proc/{}/task", console.daemon.pid())).unwrap().flatten();
        threads
            .filter(|thread| {
                fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"question\n")
            })
            .count()
    };
    let mut tails: Vec<_> = (0..4).map(|_| console.ask("/tail")).collect();
    tails.iter_mut().for_each(|tail| tail.read_exact(&mut [0; 12]).unwrap());
    assert_eq!((console.get("/tail").0, questions()), (503, 4));
    assert_eq!(console.get("/search?offset=x").0, 400);
    drop(tails);
    wait_until("the tails to end", || questions() == 0);
}

#[test]
fn the_console_refuses_at_once_what_it_cannot_serve() {
    for (args, code, cause) in [
        (&["-"][..], 2, "saved to a file"),
        (&["no-such-trail"], 1, "cannot read no-such-trail"),
        (&["--token-file", "/dev/null", "."], 2, "at least 16"),
        (&["--user-header", "X-User", "."], 2, "--trusted-proxy"),
        (&["--host", "https://audit.test", "."], 2, "without a scheme"),
    ] {
        let (status, stderr) = failure(kwitness(&["console"]).args(args));
        assert!(status == code && stderr.contains(cause), "{stderr}");
    }
}

#[test]
fn the_management_port_takes_tls_and_a_token() {
    let launch = Launch::new(&scripted::agreeable());
    let cert = pki::CA.server().write(&launch.path("management.pem"));
    let launch = launch.set("management.tls.cert", &cert).set("management.token", TOKEN);
    let launch = {
        let prelude = format!("cd '{}'", launch.folder.path().display());
        launch.prelude(&prelude)
    };
    let (address, log) = (format!("127.0.0.1:{}", launch.management), launch.path("log"));
    let proxy = Daemon::start(launch.command("run").env("KWITNESS_LOG", "off"), &log);
    wait_until("the management port", || std::net::TcpStream::connect(&address).is_ok());
    let ask = |path, header: &str| {
        get(pki::connect(&address, "localhost", None).unwrap().stream, path, &[header])
    };
    assert_eq!(
        [ask("/metrics", "Authorization: Bearer wrong").0, ask("/livez", "Host: x").0],
        [401, 200]
    );
    assert!(
        ask("/metrics", &format!("Authorization: Bearer {TOKEN}"))
            .1
            .contains("kwitness_build_info")
    );
    proxy.stop();
    assert_fields!(Trail::read(&log).of("ManagementRequest").only(), {"path": "/metrics", "status": 401, "outcome": "unauthorized"});
}
