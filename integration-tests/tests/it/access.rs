//! `kwitness access`: the rights that it finds are enough for a workload, and each one is needed.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::delete_acls_request::DeleteAclsFilter;
use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::*;
use kwitness_integration_tests::connect::Connect;
use kwitness_integration_tests::generated_trail::GeneratedTrail;
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{self, Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::{Finished, finish, run};
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, batch, metadata, text};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use serde_json::Value;

const USERS: [&str; 7] =
    ["plain", "transactional", "group", "share", "streams", "connect", "operator"];
/// It must reach `kafka-acls` as one argument, and mean nothing to the shell or the configuration.
const ODD_GROUP: &str = "it's \"odd\" $(touch pwned) `x` ${HOME} \\";

fn access(proxy: &Launch, args: &[&str]) -> Finished {
    let finished = finish(kwitness(&["access"]).args(args).current_dir(proxy.folder.path()), "");
    assert!(finished.succeeded, "{}", finished.stderr);
    finished
}

fn rows(finished: &Finished) -> Trail {
    Trail::parse(finished.stdout.lines().map(str::as_bytes))
}

/// A broker on which each of `USERS` logs in with PLAIN. With `are_super`, they may do everything.
fn broker(are_super: bool) -> Kafka {
    let logins: String =
        USERS.map(|user| format!(" user_{user}=\"{}\"", kafka::password(user))).concat();
    let supers =
        if are_super { USERS.map(|user| format!(";User:{user}")).concat() } else { String::new() };
    let kafka = Kafka::start(
        &[1],
        &format!(
            "super.users=User:ANONYMOUS{supers}\nauto.create.topics.enable=false\n\
             listener.name.sasl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required{logins};\n"
        ),
    );
    for topic in ["orders", "ledger", "copies", "lines"] {
        kafka.topic_named(topic, 1);
    }
    kafka
}

/// Runs every user's workload once, on a new broker.
fn run_workloads(address: &str) {
    let java = |user: &str| Java::to(address).sasl("PLAIN", user, &kafka::password(user));
    let rd = |user: &str| Rd::to(address).sasl("PLAIN", user, &kafka::password(user));
    rd("plain").produce("orders", 1, 20);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let jaas = format!("org.apache.kafka.common.security.plain.PlainLoginModule required username=\"connect\" password=\"{}\";", kafka::password("connect"));
            let client = [("bootstrap.servers", address), ("security.protocol", "SASL_PLAINTEXT"), ("sasl.mechanism", "PLAIN"), ("sasl.jaas.config", &jaas)];
            let connect = Connect::worker("workers", &client);
            let output = connect.copy_lines("lines", 10);
            wait_until("the sink", || fs::read_to_string(&output).unwrap_or_default().lines().count() >= 10);
            connect.stop();
        });
        java("transactional")
            .set("transactional.id", "book")
            .run(&["Produce", "ledger", "5", "0", "none"]);
        rd("group").set("group.id", ODD_GROUP).consume("orders", 20);
        java("share").set("group.id", "queue").run(&["Share", "orders", "20"]);
        let state = scratch();
        let streams = java("streams")
            .set("application.id", "copier")
            .set("state.dir", state.path().to_str().unwrap());
        streams.run(&["Streams", "orders", "copies", "20"]);
        java("operator").run(&["Create", "fresh"]);
        let mut operator = Raw::connect(address).logged_in("operator");
        assert_eq!(operator.call(3, &any_acl()).error_code, 0);
        let deletion = DeleteTopicsRequest::default()
            .with_topic_names(vec![text("fresh").into()])
            .with_timeout_ms(30_000);
        assert_eq!(operator.call(4, &deletion).responses[0].error_code, 0);
    });
}

fn any_acl() -> DescribeAclsRequest {
    DescribeAclsRequest::default()
        .with_resource_type_filter(1)
        .with_resource_name_filter(None)
        .with_pattern_type_filter(1)
        .with_principal_filter(None)
        .with_host_filter(None)
        .with_operation(1)
        .with_permission_type(1)
}

/// Runs the script with a stand-in that notes its arguments, and gives those to Kafka's own tool.
fn apply(script: &str, kafka: &Kafka) {
    let folder = scratch();
    fs::write(folder.path().join("acls.sh"), script).unwrap();
    fs::write(folder.path().join("note"), "#!/bin/sh\nprintf '%s\\t' \"$@\"; echo\n").unwrap();
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        "chmod +x note; KAFKA_ACLS=./note sh acls.sh --bootstrap-server \"$0\"",
        &kafka.bootstrap(Open),
    ]);
    let calls = run(shell.current_dir(folder.path()));
    assert!(!folder.path().join("pwned").exists());
    let applied = finish(kafka::java(kafka::NEWEST).arg("AclScript"), &calls);
    assert!(applied.succeeded, "{}{}", applied.stdout, applied.stderr);
}

/// Principal, operation, resource type and name of each check that an authorizer logged with `verdict`.
fn logged(kafka: &Kafka, verdict: &str) -> BTreeSet<[String; 4]> {
    let check = |line: &str| {
        let (principal, rest) = line
            .split_once("Principal = ")?
            .1
            .split_once(&format!(" is {verdict} operation = "))?;
        let (op, rest) = rest.split_once(" from host = ")?;
        let (kind, name) = rest
            .split_once(" on resource = ")?
            .1
            .split_once(" for request = ")?
            .0
            .split_once(":LITERAL:")?;
        Some([principal, op, kind, name].map(String::from))
    };
    kafka
        .log()
        .lines()
        .filter_map(check)
        .filter(|[principal, ..]| principal != "User:ANONYMOUS")
        .collect()
}

/// Makes the one check that `right` is about, as its principal. Returns whether it was denied.
fn is_denied(address: &str, right: &Value) -> bool {
    let field = |name: &str| right[name].as_str().unwrap();
    let name = text(&format!(
        "{}{}",
        field("resourceName"),
        if field("patternType") == "PREFIXED" { "x" } else { "" }
    ));
    let mut client = Raw::connect(address).logged_in(&field("principal")[5..]);
    let (topic, kind) =
        (raw::Topic::named(&name), if field("resourceType") == "Group" { 32 } else { 2 });
    let code = match (field("resourceType"), field("op")) {
        (_, "DESCRIBE_CONFIGS") => {
            let resource =
                describe_configs_request::DescribeConfigsResource::default().with_resource_name(
                    if field("resourceType") == "Cluster" { text("1") } else { name },
                );
            let kind = if field("resourceType") == "Cluster" { 4 } else { kind };
            client
                .call(
                    4,
                    &DescribeConfigsRequest::default()
                        .with_resources(vec![resource.with_resource_type(kind)]),
                )
                .results[0]
                .error_code
        }
        (_, "ALTER_CONFIGS") => {
            let resource = incremental_alter_configs_request::AlterConfigsResource::default()
                .with_resource_type(kind)
                .with_resource_name(name);
            client
                .call(
                    1,
                    &IncrementalAlterConfigsRequest::default()
                        .with_validate_only(true)
                        .with_resources(vec![resource]),
                )
                .responses[0]
                .error_code
        }
        ("Topic", "READ") => {
            client.call(12, &topic.fetch(0, 0, 1)).responses[0].partitions[0].error_code
        }
        ("Topic", "WRITE") => {
            client.call(9, &topic.produce(99, batch(0, 1, 1))).responses[0].partition_responses[0]
                .error_code
        }
        ("Topic", "DESCRIBE") => client.call(12, &metadata(&[&name])).topics[0].error_code,
        ("Topic", "CREATE") => {
            let topic = create_topics_request::CreatableTopic::default()
                .with_name(text(&name).into())
                .with_num_partitions(1)
                .with_replication_factor(1);
            client
                .call(
                    4,
                    &CreateTopicsRequest::default()
                        .with_validate_only(true)
                        .with_topics(vec![topic]),
                )
                .topics[0]
                .error_code
        }
        ("Topic", "DELETE") => {
            let topic = delete_records_request::DeleteRecordsTopic::default()
                .with_name(name.into())
                .with_partitions(vec![Default::default()]);
            client.call(2, &DeleteRecordsRequest::default().with_topics(vec![topic])).topics[0]
                .partitions[0]
                .error_code
        }
        ("Group", "READ") => {
            client.call(4, &HeartbeatRequest::default().with_group_id(name.into())).error_code
        }
        ("Group", "DESCRIBE") => {
            client.call(5, &DescribeGroupsRequest::default().with_groups(vec![name.into()])).groups
                [0]
            .error_code
        }
        ("TransactionalId", "WRITE") => {
            client.call(3, &EndTxnRequest::default().with_transactional_id(name.into())).error_code
        }
        ("Cluster", "DESCRIBE") => client.call(3, &any_acl()).error_code,
        other => panic!("no request is known for {other:?}"),
    };
    matches!(code, 29..=31 | 53)
}

/// The ACL that a row of `access` stands for.
fn acl_of(right: &Value) -> AclCreation {
    let field = |name: &str| right[name].as_str().unwrap();
    let code =
        |names: &[&str], name| names.iter().position(|known| *known == field(name)).unwrap() as i8;
    let ops = [
        "",
        "",
        "ALL",
        "READ",
        "WRITE",
        "CREATE",
        "DELETE",
        "ALTER",
        "DESCRIBE",
        "",
        "DESCRIBE_CONFIGS",
        "ALTER_CONFIGS",
    ];
    AclCreation::default()
        .with_principal(text(field("principal")))
        .with_host(text(right["host"].as_str().unwrap_or("*")))
        .with_resource_type(code(
            &["", "", "Topic", "Group", "Cluster", "TransactionalId"],
            "resourceType",
        ))
        .with_resource_name(text(field("resourceName")))
        .with_resource_pattern_type(code(&["", "", "", "LITERAL", "PREFIXED"], "patternType"))
        .with_operation(code(&ops, "op"))
        .with_permission_type(if right["permission"] == "DENY" { 2 } else { 3 })
}

fn set_acl(kafka: &Kafka, right: &Value, is_present: bool) {
    let (acl, mut admin) = (acl_of(right), kafka.direct(1));
    let count = |admin: &mut Raw| {
        admin
            .call(3, &any_acl())
            .resources
            .iter()
            .map(|resource| resource.acls.len())
            .sum::<usize>()
    };
    let before = count(&mut admin);
    let filter = DeleteAclsFilter::default()
        .with_principal_filter(Some(acl.principal.clone()))
        .with_host_filter(None)
        .with_resource_type_filter(acl.resource_type)
        .with_resource_name_filter(Some(acl.resource_name.clone()))
        .with_pattern_type_filter(acl.resource_pattern_type)
        .with_operation(acl.operation)
        .with_permission_type(3);
    match is_present {
        true => drop(admin.call(3, &CreateAclsRequest::default().with_creations(vec![acl]))),
        false => drop(admin.call(3, &DeleteAclsRequest::default().with_filters(vec![filter]))),
    }
    wait_until("the change of an ACL", || count(&mut admin) != before);
}

/// Whether the authorizer of the first round logged a check that the right is there for.
fn was_checked(checks: &BTreeSet<[String; 4]>, right: &Value) -> bool {
    let name = right["resourceName"].as_str().unwrap();
    checks.iter().any(|[principal, op, kind, checked]| {
        let has_name =
            checked == name || right["patternType"] == "PREFIXED" && checked.starts_with(name);
        // Whoever may create or delete on the cluster is not checked for the topic.
        let is_on_resource = has_name && right["resourceType"] == **kind
            || matches!((&**op, &**kind), ("CREATE" | "DELETE", "Cluster"));
        is_on_resource && right["principal"] == **principal && right["op"] == **op
    })
}

#[test]
#[ignore = "needs real Kafka"]
fn the_rights_that_are_found_are_enough_and_each_is_needed() {
    let open = broker(true);
    let mut first = Launch::new(&open.bootstrap(Sasl)).start();
    run_workloads(&first.address());
    first.stop();
    let (rights, checks) = (rows(&access(&first, &["stdout"])), logged(&open, "Allowed"));
    drop(open);
    assert_eq!(rights.distinct("principal").len(), USERS.len());
    assert_eq!(rights.with("patternType", "PREFIXED").distinct("resourceName"), ["copier-"]);
    for right in rights.iter() {
        assert!(was_checked(&checks, right), "the broker never checked {right}");
    }
    let assert_no_denial =
        |proxy: &mut Proxy| assert_eq!(proxy.stop().of("OperationDenied"), Trail::default());

    let strict = broker(false);
    apply(&access(&first, &["--format", "kafka-acls", "stdout"]).stdout, &strict);
    let mut second = Launch::new(&strict.bootstrap(Sasl)).start();
    run_workloads(&second.address());
    assert_no_denial(&mut second);
    let reviewed = rows(&access(&second, &["--cluster", &strict.bootstrap(Open), "stdout"]));
    assert_eq!(
        (reviewed.len(), reviewed.distinct("status")),
        (rights.len(), vec!["used"]),
        "{reviewed:#?}"
    );
    for right in rights.iter() {
        assert!(!is_denied(&strict.bootstrap(Sasl), right), "{right}");
        set_acl(&strict, right, false);
        assert!(is_denied(&strict.bootstrap(Sasl), right), "{right} is not needed");
        set_acl(&strict, right, true);
    }
    drop(strict);

    let (open, policy) = (broker(true), access(&first, &["--format", "policy", "stdout"]).stdout);
    let config = |policy: &str| {
        let cluster = "- name: test\n  target: {bootstrapServers: '${TARGET}'}\n  gateways: [{listen: '127.0.0.1:${PORT}'}]";
        format!("virtualClusters:\n{cluster}\n  {}", policy.replace('\n', "\n  "))
    };
    let mut third = Launch::new(&open.bootstrap(Sasl)).config(&config(&policy)).start();
    run_workloads(&third.address());
    assert_no_denial(&mut third);
    // The policy has one rule for each resource, in the order of the rights.
    let resource = |right: &Value| {
        ["principal", "resourceType", "resourceName", "patternType"]
            .map(|field| right[field].clone())
    };
    for (of_resource, rule) in
        rights.chunk_by(|a, b| resource(a) == resource(b)).zip(policy.lines().skip(2))
    {
        for right in of_resource {
            let others: Vec<_> = of_resource
                .iter()
                .filter(|other| *other != right)
                .map(|other| other["op"].as_str().unwrap())
                .collect();
            let all = Trail(of_resource.into()).texts("op").join(", ");
            let narrower =
                rule.replace(&format!("ops: [{all}]"), &format!("ops: [{}]", others.join(", ")));
            let proxy = Launch::new(&open.bootstrap(Sasl))
                .config(&config(&policy.replace(rule, &narrower)))
                .start();
            assert!(is_denied(&proxy.address(), right), "{right} is not needed in the policy");
        }
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn a_clusters_acls_are_matched_as_kafka_matches_them() {
    let kafka = broker(false);
    let expected = [
        ("used", "User:plain * ALLOW WRITE Topic orders LITERAL"),
        ("unused", "User:plain * ALLOW READ Topic ledger LITERAL"),
        ("unused", "User:plain * ALLOW WRITE Topic order LITERAL"),
        ("unused", "User:plain * ALLOW WRITE Group orders LITERAL"),
        ("unused", "User:share * ALLOW WRITE Topic orders LITERAL"),
        ("unused", "User:plain 10.1.1.1 ALLOW WRITE Topic orders LITERAL"),
        ("used", "User:plain 127.0.0.1 ALLOW WRITE Topic orders LITERAL"),
        ("wider", "User:plain * ALLOW WRITE Topic ord PREFIXED"),
        ("wider", "User:plain * ALLOW WRITE Topic * LITERAL"),
        ("wider", "User:* * ALLOW WRITE Topic orders LITERAL"),
        ("wider", "User:plain * ALLOW ALL Topic orders LITERAL"),
        ("wider", "User:group * ALLOW READ Topic copies LITERAL"),
        ("unused", "User:group * ALLOW READ Topic lines LITERAL"),
        ("used", "User:group * DENY ALL Topic lines LITERAL"),
        ("used", "User:nobody * DENY READ Topic orders LITERAL"),
        ("used", "User:operator * ALLOW DESCRIBE Cluster kafka-cluster LITERAL"),
    ];
    const FIELDS: [&str; 7] =
        ["principal", "host", "permission", "op", "resourceType", "resourceName", "patternType"];
    for (_, acl) in expected {
        set_acl(&kafka, &FIELDS.into_iter().zip(acl.split(' ')).collect(), true);
    }
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let client = |user| Raw::connect(&proxy.address()).logged_in(user);
    client("plain").call(9, &raw::Topic::named("orders").produce(0, batch(0, 1, 1)));
    assert_eq!(
        client("group")
            .call(12, &metadata(&["copies", "lines"]))
            .topics
            .iter()
            .map(|topic| topic.error_code)
            .sum::<i16>(),
        29
    );
    client("operator").call(4, &ListGroupsRequest::default());
    proxy.stop();

    let as_user = |user: &str| {
        let properties = format!(
            "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\nsasl.username={user}\nsasl.password={}\n",
            kafka::password(user)
        );
        fs::write(proxy.path("client.properties"), properties).unwrap();
        finish(
            kwitness(&[
                "access",
                "-F",
                "client.properties",
                "--cluster",
                &kafka.bootstrap(Sasl),
                "stdout",
            ])
            .current_dir(proxy.folder.path()),
            "",
        )
    };
    let reviewed = as_user("operator");
    let spell = |row: &Value| {
        (
            row["status"].as_str().unwrap().to_owned(),
            FIELDS.map(|field| row[field].as_str().unwrap()).join(" "),
        )
    };
    assert_eq!(
        rows(&reviewed).iter().map(spell).collect::<BTreeSet<_>>(),
        expected.map(|(status, acl)| (status.into(), acl.into())).into()
    );
    assert!(reviewed.stderr.contains("seconds of trail"), "{}", reviewed.stderr);
    assert!(as_user("plain").stderr.contains("needs DESCRIBE on the cluster"));
    let empty = finish(
        kwitness(&["access", "--until", "2020-01-01", "--cluster", &kafka.bootstrap(Open)])
            .arg(proxy.path("stdout")),
        "",
    );
    assert!(!empty.succeeded && empty.stdout.is_empty());
}

#[test]
#[ignore = "needs real Kafka"]
fn what_was_denied_or_not_recorded_is_left_out_and_said_so() {
    let kafka = Kafka::shared();
    let [open, secret] = ["open", "secret"].map(|name| kafka.topic(name, 1));
    kafka.allow("User:bob", READ, TOPIC, &open.name);
    kafka.allow("User:bob", READ, TOPIC, &secret.name);
    Rd::to(&kafka.bootstrap(Open)).produce(&open.name, 1, 1);
    for (condition, has_warning) in [("ON_DENY_AND_ALLOW", false), ("ON_DENY", true)] {
        let policy = "{allowRules: [{}], denyRules: [{ops: READ, resourceNames: 'secret*'}]}";
        let mut proxy = Launch::new(&kafka.bootstrap(Sasl))
            .cluster("authorization", policy)
            .set("audit.condition", condition)
            .start();
        Raw::connect(&proxy.address()).logged_in("bob").call(12, &metadata(&[]));
        for topic in [&open, &secret] {
            let mut bob = Raw::connect(&proxy.broker(kafka.leader(topic))).logged_in("bob");
            bob.call(12, &topic.fetch(0, 0, 1000));
            bob.call(9, &topic.produce(0, batch(0, 1, 1)));
        }
        proxy.stop();
        let found = access(&proxy, &["stdout"]);
        assert_fields!(rows(&found).only(), {"principal": "User:bob", "op": "READ", "resourceName": open.name, "patternType": "LITERAL", "count": 1});
        assert_eq!(found.stderr.contains("left decisions out"), has_warning, "{}", found.stderr);
    }
}

#[test]
fn an_archive_gives_the_rights_and_the_warnings_of_its_lines() {
    let trail = GeneratedTrail {
        events: 30_000,
        events_per_second: 0.2,
        proxies: 2,
        restarts: 2,
        crashes: 1,
        ..Default::default()
    };
    let launch = Launch::new("").file("trail.jsonl", trail.to_bytes().0);
    run(kwitness(&["archive", "import", "--to", "archive", "trail.jsonl"])
        .current_dir(launch.folder.path()));
    for flags in [
        "--format json",
        "--format strimzi",
        "--format csv --since 2026-03-01T12:00:00Z --until 2026-03-02 --principal *reader*",
    ] {
        let [lines, archive] = ["trail.jsonl", "archive"]
            .map(|source| access(&launch, &flags.split(' ').chain([source]).collect::<Vec<_>>()));
        assert!(lines.stdout.lines().count() > 20);
        assert_eq!((lines.stdout, lines.stderr), (archive.stdout, archive.stderr));
    }
    assert!(access(&launch, &["archive"]).stderr.contains("the period has a crash"));
}
