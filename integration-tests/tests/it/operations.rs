//! What an operator is told: `check`, readiness, draining and warnings.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use kwitness_integration_tests::kafka::{Kafka, Listener};
use kwitness_integration_tests::process::{Finished, finish, run};
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata};
use kwitness_integration_tests::*;
use rdkafka::mocking::MockCluster;

fn check(launch: &Launch) -> Finished {
    finish(&mut launch.command("check"), "")
}

#[track_caller]
fn assert_check_fails(launch: &Launch, subject: &str, cause: &str) {
    let Finished { succeeded, stdout, stderr } = check(launch);
    let line = stderr.lines().find(|line| line.starts_with(&format!("failed: {subject}: ")));
    assert!(!succeeded && line.is_some_and(|line| line.contains(cause)), "{stdout}{stderr}");
    assert!(!stdout.contains(&format!("ok: {subject}")), "{stdout}");
}

#[test]
fn check_names_tls_when_the_brokers_speak_it_and_the_target_does_not() {
    let tls_broker = Launch::new(&scripted::agreeable()).tls("").start();
    assert_check_fails(&Launch::new(&tls_broker.address()), "virtual cluster test", "TLS");
}

#[test]
#[ignore = "needs real Kafka"]
fn check_tells_a_tls_listener_from_one_that_wants_a_login() {
    let launch = |listener| Launch::new(&Kafka::shared().bootstrap(listener));
    assert_check_fails(&launch(Listener::Mtls), "virtual cluster test", "TLS");
    let Finished { succeeded, stdout, stderr } = check(&launch(Listener::Sasl));
    assert!(succeeded && stdout.contains("not checked: virtual cluster test"), "{stdout}{stderr}");
    assert!(run(&mut launch(Listener::Open).command("check")).contains("ok: virtual cluster test"));
}

#[test]
fn check_fails_for_a_broker_that_advertises_an_address_out_of_reach() {
    let dead = free_ports(1);
    let bootstrap =
        scripted::serve(move |mut call| call.answer(&scripted::listing(&[(7, "127.0.0.1", dead)])));
    let cause = format!("broker 7 cannot be reached at 127.0.0.1:{dead}");
    assert_check_fails(&Launch::new(&bootstrap), "virtual cluster test", &cause);
}

#[test]
fn check_does_not_say_ok_for_an_emitter_that_it_cannot_try() {
    let cluster = MockCluster::new(1).unwrap();
    let launch = Launch::new(&cluster.bootstrap_servers());
    let emitters = format!("[log, kafka: {{bootstrapServers: '{}'}}]", launch.address());
    let stdout = run(&mut launch.set("audit.emitters", &emitters).command("check"));
    assert!(stdout.contains("ok: virtual cluster test: brokers [1]"), "{stdout}");
    assert!(stdout.contains("not checked: emitter kafka: "), "{stdout}");
    assert!(
        stdout.contains("ok: emitter log") && !stdout.contains("ok: emitter kafka"),
        "{stdout}"
    );
}

#[test]
fn check_fails_for_a_journal_that_the_proxy_could_not_open() {
    let with_journal =
        |dir: &str| Launch::new(&scripted::agreeable()).set("audit.journal.dir", dir);
    let holder = with_journal("journal").start();
    let taken = holder.path("journal").display().to_string();
    assert_check_fails(&with_journal(&taken), "journal", "another process has");
    assert_check_fails(&with_journal("kwitness.yaml"), "journal", "is not a folder");
}

#[test]
fn check_keeps_its_exit_code_when_nobody_reads_its_output() {
    let launch = Launch::new(&format!("127.0.0.1:{}", free_ports(1)));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(launch.command("check").stdout(writer).output().unwrap().status.code(), Some(1));
}

#[test]
fn readyz_names_a_cluster_that_is_down_and_stays_ready() {
    let proxy = Launch::new(&format!("127.0.0.1:{}", free_ports(1))).start();
    assert!(Raw::connect(&proxy.address()).try_call(12, &metadata(&[])).is_none());
    let wanted = (200, "ready\nno broker of test can be reached\n".to_owned());
    wait_until("/readyz", || proxy.get("/readyz") == wanted);
}

#[test]
fn ready_while_held_covers_a_route_that_the_proxy_cannot_recognize() {
    let dead = format!("[kafka: {{bootstrapServers: '127.0.0.1:{}'}}]", free_ports(1));
    for (key, value, status) in [
        ("management.readyWhileHeld", "true", 200),
        ("audit.trailTopics", "other-audit", 200),
        ("management.readyWhileHeld", "false", 503),
    ] {
        let launch = Launch::new(&scripted::agreeable()).set("audit.queueSize", "4KiB");
        let proxy = launch.set("audit.emitters", &dead).set(key, value).start();
        wait_until("a full queue", || {
            drop(TcpStream::connect(proxy.address()));
            proxy.metric("kwitness_traffic_held") == 1.0
        });
        assert_eq!(proxy.get("/readyz").0, status, "{key}: {value}");
    }
}

#[test]
fn a_journal_that_hangs_is_reported_until_it_answers() {
    let proxy = Launch::new(&scripted::agreeable())
        .set("audit", "{journal: {dir: journal}, delivery: strict}")
        .start();
    // The journal writes its ledger to this name first, and opening a pipe waits for a reader.
    let pipe = proxy.path("journal/ledger.new");
    wait_until("the pipe", || finish(Command::new("mkfifo").arg(&pipe), "").succeeded);
    let mut client = Raw::connect(&proxy.address());
    client.send(9, &Topic::named("t").produce(0, batch(0, 1, 1)));
    let (status, body) = wait_for("/readyz", || {
        drop(TcpStream::connect(proxy.address()));
        Some(proxy.get("/readyz")).filter(|(status, _)| *status != 200)
    });
    assert!(status == 503 && body.contains("the journal has not taken events"), "{body}");
    assert!(proxy.stderr().contains("the journal has not taken events"));
    assert_eq!(proxy.metric("kwitness_journal_stalled"), 1.0);

    let _reader = fs::File::open(&pipe).unwrap();
    fs::remove_file(&pipe).unwrap();
    assert!(client.read().is_some());
    wait_until("recovery", || proxy.metric("kwitness_journal_stalled") == 0.0);
}

#[test]
fn a_start_after_a_crash_says_so() {
    let mut proxy = Launch::new(&scripted::agreeable()).set("audit.journal.dir", "journal").start();
    assert!((proxy.metric("kwitness_start_time_seconds") - pki::now() as f64).abs() < 600.0);
    proxy.stop();
    proxy.restart();
    assert_eq!(proxy.metric("kwitness_previous_run_crashed"), 0.0);
    proxy.wait_for("ProxyStartup", 2);
    proxy.kill();
    proxy.restart();
    assert_eq!(proxy.metric("kwitness_previous_run_crashed"), 1.0);
    assert_eq!(proxy.stderr().matches("ended without a shutdown").count(), 1);
}

#[test]
fn refusing_or_not_accepting_connections_gives_a_warning_and_a_metric() {
    let launch = Launch::new(&scripted::agreeable()).prelude("ulimit -n 150").set("threads", "2");
    let crowd = |address: String| -> Vec<_> {
        (0..100).map(|_| TcpStream::connect(&address).unwrap()).collect()
    };
    let proxy = launch.start();
    assert_eq!(proxy.metric("kwitness_accept_pauses_total"), 0.0);
    let _waiting = crowd(proxy.address());
    wait_until("the metric", || proxy.metric("kwitness_accept_pauses_total") > 0.0);

    let proxy = Launch::new(&scripted::agreeable()).set("limits.maxConnections", "1").start();
    let _refused = crowd(proxy.address());
    proxy.wait_for_stderr("connections are turned away: limits.maxConnections is reached");
}

#[test]
fn the_production_example_names_a_replica_after_its_host() {
    let example = fs::read_to_string(repository().join("deploy/examples/production.yaml")).unwrap();
    let launch = Launch::new("").config(&example).prelude("unset HOSTNAME");
    run(kwitness(&["keygen"]).arg(launch.path("audit.key")));
    let (listen, port) = (launch.address(), launch.port);
    let proxy = launch
        .variable("AUDIT_PASSWORD", "x")
        .args(&["--listen", &listen, "--bootstrap", &scripted::agreeable()])
        .gateway("brokerPorts", &format!("{}-{}", port + 1, port + 32))
        .set("audit.journal.dir", "journal")
        .set("audit.emitters", "[log]")
        .start();
    let host = run(Command::new("uname").arg("-n"));
    assert_fields!(proxy.wait_for("ProxyStartup", 1)[0], {"instanceName": host.trim()});
}

#[test]
fn the_systemd_install_script_leaves_files_that_the_service_can_read() {
    // Outside the repository, which another user may not be allowed to enter.
    let root = tempfile::tempdir().unwrap();
    fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
    let own = root.path().metadata().unwrap();
    let (user, group) = if own.uid() == 0 { (65534, 65534) } else { (own.uid(), own.gid()) };
    let install = || {
        run(Command::new(repository().join("deploy/systemd/install"))
            .arg(proxy::binary())
            .env("DESTDIR", root.path())
            .envs([("OWNER", user.to_string()), ("GROUP", group.to_string())]))
    };
    install();
    let path = |name: &str| root.path().join(name);
    let key = fs::read(path("etc/kwitness/audit.key")).unwrap();
    install();
    assert_eq!(fs::read(path("etc/kwitness/audit.key")).unwrap(), key);
    let found = path("etc/kwitness/audit.key").metadata().unwrap();
    assert_eq!((found.mode() & 0o777, found.gid()), (0o640, group));

    // The unit's own check, as its user and with no other variables than systemd gives it.
    let unit = fs::read_to_string(path("etc/systemd/system/kwitness.service")).unwrap();
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecReload=")).unwrap();
    let mut words = line.split(' ').map(|word| word.strip_prefix('/').map_or(word.into(), path));
    let environment = fs::read_to_string(path("etc/kwitness/environment")).unwrap();
    run(Command::new(words.next().unwrap())
        .args(words)
        .env_clear()
        .envs(environment.lines().filter_map(|line| line.split_once('=')))
        .current_dir("/")
        .uid(user)
        .gid(group));
}

#[test]
fn the_supervisors_wait_for_the_drain_delay_and_the_shutdown() {
    for (config, supervisor, key) in [
        ("examples/production.yaml", "systemd/kwitness.service", "TimeoutStopSec="),
        (
            "kubernetes/kwitness.yaml",
            "kubernetes/manifests.yaml",
            "terminationGracePeriodSeconds: ",
        ),
    ] {
        let deploy = repository().join("deploy");
        let variables = ["HOSTNAME", "AUDIT_PASSWORD", "POD_NAME", "POD_NAMESPACE"];
        let source = kwitness::config::Source::file(deploy.join(config))
            .with_variables(variables.map(|name| (name.into(), "x".into())));
        let config = source.load().unwrap().config;
        let text = fs::read_to_string(deploy.join(supervisor)).unwrap();
        let patience = text.lines().find_map(|line| line.trim().strip_prefix(key)).unwrap();
        let (delay, shutdown) =
            (config.drain_delay.0.as_secs(), config.shutdown_timeout.0.as_secs());
        // By default, HAProxy and Kubernetes take a server out after three checks, here 2s apart.
        assert!(delay > 6 && delay + shutdown < patience.parse().unwrap(), "{supervisor}");
    }
}
