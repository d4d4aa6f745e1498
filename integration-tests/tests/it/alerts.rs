//! What ships in `deploy/` for alerting, run by the real tools.

use std::fs;
use std::process::Command;

use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::Sasl};
use kwitness_integration_tests::process::{Daemon, python, run};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, metadata, text};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::Value;

use crate::changes::set;

#[test]
#[ignore = "needs Prometheus"]
fn every_dashboard_query_has_data_and_every_alert_names_real_metrics() {
    let (proxy, port) = (Launch::new(&scripted::agreeable()).tls("").start(), free_ports(1));
    let page = proxy.get("/metrics").1;
    fs::write(proxy.path("metrics"), &page).unwrap();
    run(Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(fs::File::open(proxy.path("metrics")).unwrap()));
    let alerts = fs::read_to_string(repository().join("deploy/prometheus/alerts.yml")).unwrap();
    for name in alerts
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("kwitness_"))
    {
        assert!(page.contains(&format!("# TYPE {name} ")), "{name}");
    }

    let config = format!(
        "global: {{scrape_interval: 1s}}\nscrape_configs: [{{job_name: k, static_configs: [{{targets: ['127.0.0.1:{}']}}]}}]",
        proxy.management
    );
    fs::write(proxy.path("prometheus.yml"), config).unwrap();
    let mut command = Command::new("prometheus");
    command
        .arg(format!("--web.listen-address=127.0.0.1:{port}"))
        .arg("--config.file")
        .arg(proxy.path("prometheus.yml"));
    let _prometheus = Daemon::start(
        command.arg("--storage.tsdb.path").arg(proxy.path("tsdb")),
        &proxy.path("prometheus.log"),
    );
    let dashboard: Value = serde_json::from_slice(
        &fs::read(repository().join("deploy/grafana/dashboards/kwitness.json")).unwrap(),
    )
    .unwrap();
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        wait_for(&query, || {
            pki::connect(&proxy.address(), "localhost", None).unwrap().call(12, &metadata(&[]));
            let mut response = agent
                .get(format!("http://127.0.0.1:{port}/api/v1/query"))
                .query("query", &query)
                .call()
                .ok()?;
            serde_json::from_reader::<_, Value>(response.body_mut().as_reader()).unwrap()["data"]["result"].get(0).map(drop)
        });
    }
}

#[test]
#[ignore = "needs real Kafka and pySigma"]
fn each_sigma_rule_fires_on_its_deed_and_on_nothing_like_it() {
    let kafka = Kafka::shared();
    let [cut, kept, rehearsed] = ["cut", "kept", "rehearsed"].map(|name| kafka.topic(name, 1).name);
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let login_fails = |user: &str| {
        let mut client = Raw::connect(&proxy.address());
        client.handshake(1, "PLAIN");
        client.token(format!("\0{user}\0guess").as_bytes());
    };
    let hits = |rule: &str, trail: &std::path::Path| {
        Trail::parse(
            run(python("sigma_hits.py")
                .arg(repository().join(format!("deploy/sigma/{rule}.yml")))
                .arg(trail))
            .lines()
            .map(str::as_bytes),
        )
    };
    ["a"; 6].into_iter().for_each(login_fails);
    proxy.wait_for("ClientSaslAuthFailure", 6);
    assert_eq!(hits("password_spraying", &proxy.path("stdout")).len(), 0);
    ["b", "c", "d", "e"].into_iter().for_each(login_fails);

    let [mut admin, mut mallory] =
        ["admin", "mallory"].map(|user| Raw::connect(&proxy.address()).logged_in(user));
    for (topic, retention) in
        [(&cut, "60000"), (&kept, "-1"), (&kept, "86400000"), (&rehearsed, "1")]
    {
        admin.call(
            1,
            &set(2, topic, "retention.ms", retention).with_validate_only(*topic == rehearsed),
        );
    }
    let acl = AclCreation::default()
        .with_resource_type(2)
        .with_resource_pattern_type(3)
        .with_principal(text(&unique("User:x")))
        .with_host(text("*"));
    let acls = ["*", &kept].map(|name| {
        acl.clone().with_resource_name(text(name)).with_operation(3).with_permission_type(3)
    });
    admin.call(3, &CreateAclsRequest::default().with_creations(acls.into()));
    let delete = |topic: &str| {
        DeleteTopicsRequest::default()
            .with_topic_names(vec![text(topic).into()])
            .with_timeout_ms(30_000)
    };
    mallory.call(5, &delete(&kept));
    admin.call(5, &delete(&cut));
    proxy.stop();

    let trail = proxy.path("stdout");
    for (rule, resource) in
        [("retention_cut", &*cut), ("admin_like_grant", "*"), ("topic_deletion", &cut)]
    {
        assert_fields!(hits(rule, &trail).only(), {"principal": "User:admin", "resourceName": resource});
    }
    assert!(format!("{:?}", hits("password_spraying", &trail)).contains("127.0.0.1"));
}

#[test]
fn stray_requests_to_the_management_port_are_events_within_a_rate() {
    let mut proxy = Launch::new(&scripted::agreeable()).start();
    assert_eq!(
        ["/metrics", "/readyz", "/admin?token=hunter2"].map(|path| proxy.get(path).0),
        [200, 200, 404]
    );
    let mut sent = 1;
    let last = wait_for("a count of suppressed requests", || {
        sent += 1;
        proxy.get("/flood");
        proxy.trail().0.into_iter().find(|event| event["suppressed"].is_u64())
    });
    let requests = proxy.stop().of("ManagementRequest");
    assert_fields!(requests[0], {"path": "/admin", "method": "GET", "status": 404, "outcome": "notFound"});
    assert!(requests.len() as u64 + last["suppressed"].as_u64().unwrap() <= sent);
}

#[test]
#[ignore = "needs Prometheus"]
fn every_alert_is_tested_and_documented() {
    let read = |path: &str| fs::read_to_string(repository().join(path)).unwrap();
    let (tests, docs) = (read("deploy/prometheus/alerts.test.yml"), read("docs/deployment.md"));
    let alerts = read("deploy/prometheus/alerts.yml");
    let names: Vec<_> =
        alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: Kwitness")).collect();
    assert!(names.contains(&"Down"));
    for name in names {
        assert!(tests.contains(&format!("- alertname: Kwitness{name}\n")), "{name} has no test");
        assert!(docs.contains(&format!("`{name}`")), "{name} is not in docs/deployment.md");
    }
    let tests = repository().join("deploy/prometheus/alerts.test.yml");
    run(Command::new("promtool").args(["test", "rules"]).arg(tests));
}
