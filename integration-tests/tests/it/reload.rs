//! SIGHUP.

use std::sync::atomic::{AtomicBool, Ordering};

use kwitness_integration_tests::pki::{CA, Identity};
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, Topic, batch, metadata};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::Value;

fn config(cluster: &str, rest: &str) -> String {
    format!(
        "virtualClusters:\n- {{name: test, target: {{bootstrapServers: '${{TARGET}}'}}, gateways: [{{listen: '127.0.0.1:${{PORT}}'}}], {cluster}}}\n{rest}"
    )
}

fn reload(proxy: &Proxy, yaml: &str) -> Value {
    let before = proxy.trail().of("ConfigReload").len();
    std::fs::write(proxy.path("kwitness.yaml"), yaml).unwrap();
    proxy.signal(rustix::process::Signal::HUP);
    proxy.wait_for("ConfigReload", before + 1)[before].clone()
}

fn write(client: &mut Raw) -> i16 {
    client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1))).responses[0].partition_responses
        [0]
    .error_code
}

#[test]
fn a_new_policy_binds_open_connections_and_a_bad_file_changes_nothing() {
    let proxy = Launch::new(&scripted::agreeable()).start();
    let mut client = Raw::connect(&proxy.address());
    assert_eq!(write(&mut client), 0);
    let event =
        reload(&proxy, &config("authorization: {}", "threads: 7\naudit: {condition: ON_DENY}"));
    assert_fields!(event, {"outcome": "success", "changed": ["authorization", "audit.condition"], "needsRestart": ["threads"]});
    assert_eq!(write(&mut client), 29);
    let gauges = || {
        ["last_reload_successful", "restart_needed"]
            .map(|name| proxy.metric(&format!("kwitness_config_{name}")))
    };
    assert_eq!(gauges(), [1.0, 1.0]);

    for bad in [
        "audit: {rules: [{level: loud}]}",
        "audit: {emitters: [log, {log: {to: kwitness.yaml/x}}]}",
    ] {
        assert_fields!(reload(&proxy, &config("", bad)), {"outcome": "failure", "changed": []});
        assert_eq!(gauges(), [0.0, 1.0]);
        assert_eq!(write(&mut client), 29);
    }
    assert!(proxy.stderr().contains("kwitness.yaml:3: audit.rules[0].level: unknown value `loud`"));
    // A cluster that is missing from the file keeps running, with its policy.
    reload(&proxy, &config("", "").replace("name: test", "name: renamed"));
    assert_eq!(write(&mut client), 29);
    reload(&proxy, &config("", ""));
    assert_eq!(gauges(), [1.0, 0.0]);
    assert_eq!(write(&mut client), 0);
}

#[test]
fn emitters_are_swapped_under_load_and_no_event_is_lost_or_repeated() {
    let with = |emitter: &str| {
        config("", &format!("audit: {{coalesce: {{offsets: 0s}}, emitters: [log, {emitter}]}}"))
    };
    let dead =
        format!("{{name: main, kafka: {{bootstrapServers: '127.0.0.1:{}'}}}}", free_ports(1));
    let mut proxy = Launch::new(&scripted::agreeable()).config(&with(&dead)).start();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let mut client = Raw::connect(&proxy.address());
        scope.spawn(|| {
            (0..20_000)
                .take_while(|_| !is_done.load(Ordering::Relaxed))
                .for_each(move |_| assert_eq!(write(&mut client), 0))
        });
        proxy.wait_for_stderr("emitter main cannot deliver");
        for file in ["a", "b", "c"] {
            assert_fields!(reload(&proxy, &with(&format!("{{name: main, log: {{to: {file}}}}}"))), {"changed": ["audit.emitters"]});
        }
        is_done.store(true, Ordering::Relaxed);
    });
    let trail = proxy.stop();
    assert!(Trail(["a", "b", "c"].map(|file| Trail::read(&proxy.path(file)).0).concat()) == trail);
}

#[test]
fn an_added_signing_key_seals_the_whole_process_and_removing_it_takes_a_restart() {
    let mut proxy = Launch::new(&scripted::agreeable()).start();
    write(&mut Raw::connect(&proxy.address()));
    process::run(kwitness(&["keygen"]).arg(proxy.path("audit.key")));
    let event = reload(&proxy, &config("", "audit: {signingKey: audit.key}"));
    assert_fields!(event, {"changed": ["audit.signingKey"], "needsRestart": null});
    assert_fields!(proxy.wait_for("Checkpoint", 1)[0], {"firstSeq": 1});
    let event = reload(&proxy, &config("", ""));
    assert_fields!(event, {"changed": [], "needsRestart": ["audit.signingKey"]});
    proxy.stop();
    proxy.assert_verifies(&["--whole", "stdout"]);
}

#[test]
fn a_pseudonym_key_that_is_replaced_in_its_file_is_taken_and_named() {
    let yaml = config("", "audit: {pseudonyms: {keyFile: key}}");
    let proxy = Launch::new(&scripted::agreeable()).config(&yaml).file("key", [b'a'; 16]).start();
    let pseudonym = |number: usize| {
        write(&mut Raw::connect(&proxy.address()));
        let accepts = proxy.wait_for("ClientAccept", number);
        accepts.texts("peerAddress")[number - 1].split(':').next().unwrap().to_owned()
    };
    let first = pseudonym(1);
    assert_fields!(reload(&proxy, &yaml), {"changed": []});
    assert_eq!(pseudonym(2), first);
    std::fs::write(proxy.path("key"), [b'b'; 16]).unwrap();
    assert_fields!(reload(&proxy, &yaml), {"changed": ["audit.pseudonyms"]});
    assert_ne!(pseudonym(3), first);
}

fn with_gateway_tls(tls: &str) -> String {
    config("", "").replace("${PORT}'", &format!("${{PORT}}', tls: {{{tls}}}"))
}

#[test]
fn a_certificate_at_a_new_path_is_served_and_then_followed() {
    let launch = Launch::new(&scripted::agreeable()).config(&with_gateway_tls("cert: old.pem"));
    let issue = |name: &str, path: std::path::PathBuf| {
        CA.issue(pki::ec_key(), &[("CN", "gateway")], &[name], pki::now() + 3600).write(&path)
    };
    issue("old.test", launch.path("old.pem"));
    issue("new.test", launch.path("new.pem"));
    let proxy = launch.start();
    let serves = |name: &str| pki::connect(&proxy.address(), name, None).is_some();
    let mut open = pki::connect(&proxy.address(), "old.test", None).unwrap();

    assert_fields!(reload(&proxy, &with_gateway_tls("cert: missing.pem")), {"outcome": "failure"});
    let event = reload(&proxy, &with_gateway_tls("cert: new.pem, principalFrom: dns"));
    assert_fields!(event, {"changed": [], "needsRestart": ["virtualClusters"]});
    assert!(serves("old.test") && !serves("new.test"));

    let event = reload(&proxy, &with_gateway_tls("cert: new.pem"));
    assert_fields!(event, {"changed": ["virtualClusters.0.gateways.0.tls.cert"], "needsRestart": null});
    assert!(serves("new.test") && !serves("old.test"));
    open.call(12, &metadata(&[]));
    assert_fields!(reload(&proxy, &with_gateway_tls("cert: new.pem")), {"changed": []});
    issue("renewed.test", proxy.path("new.pem"));
    wait_until("the renewal", || serves("renewed.test"));
}

#[test]
fn a_new_ca_for_the_brokers_is_taken() {
    let tls_broker = Launch::new(&scripted::agreeable()).tls("").start();
    let trusting = |ca: &str| {
        config("", "").replace("${TARGET}'", &format!("${{TARGET}}', tls: {{ca: {ca}}}"))
    };
    let proxy = Launch::new(&tls_broker.address())
        .config(&trusting("wrong.pem"))
        .file("wrong.pem", Identity::ca("Wrong", None).cert_pem())
        .file("right.pem", CA.cert_pem())
        .start();
    let is_served = || Raw::connect(&proxy.address()).try_call(12, &metadata(&[])).is_some();
    assert!(!is_served());
    let event = reload(&proxy, &trusting("right.pem"));
    assert_fields!(event, {"changed": ["virtualClusters.0.target.tls.ca"], "needsRestart": null});
    wait_until("the broker", is_served);
}
