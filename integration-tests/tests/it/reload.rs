//! SIGHUP.

use std::sync::atomic::{AtomicBool, Ordering};

use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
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

    for bad in [
        "audit: {rules: [{level: loud}]}",
        "audit: {emitters: [log, {log: {to: kwitness.yaml/x}}]}",
    ] {
        assert_fields!(reload(&proxy, &config("", bad)), {"outcome": "failure", "changed": []});
        assert_eq!(write(&mut client), 29);
    }
    assert!(proxy.stderr().contains("kwitness.yaml:3: audit.rules[0].level: unknown value `loud`"));
    // A cluster that is missing from the file keeps running, with its policy.
    reload(&proxy, &config("", "").replace("name: test", "name: renamed"));
    assert_eq!(write(&mut client), 29);
    reload(&proxy, &config("", ""));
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
