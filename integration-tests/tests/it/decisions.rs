//! Every API, held against the broker's own authorizer, and against the same rights as a policy.

use std::collections::{BTreeMap, BTreeSet};

use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::*;
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::probe::Probe;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::{Trail, offsets_of};
use serde_json::Value;

const DENIALS: [i16; 5] = [29, 30, 31, 53, 65];

/// Alice may do everything. Bob gets as far as the second check of most APIs. Mallory has nothing.
const POLICY: &str = "{name: table, allowRules: [
    {principals: ['User:alice', 'User:admin']},
    {principals: 'User:bob', ops: DESCRIBE, resourceTypes: Topic, resourceNames: 'shared*'},
    {principals: 'User:bob', ops: READ, resourceTypes: Group, resourceNames: 'shared*'},
    {principals: 'User:bob', ops: WRITE, resourceTypes: TransactionalId, resourceNames: 'shared*'}]}";

fn grant_as_acls(kafka: &Kafka) {
    for (resource_type, prefix) in [
        (TOPIC, "shared"),
        (TOPIC, "own"),
        (GROUP, "shared"),
        (TRANSACTIONAL_ID, "shared"),
        (CLUSTER, "kafka-cluster"),
        (7, "User:"),
    ] {
        kafka.allow("User:alice", ALL, resource_type, prefix);
    }
    for (operation, resource_type) in [(DESCRIBE, TOPIC), (READ, GROUP), (WRITE, TRANSACTIONAL_ID)]
    {
        kafka.allow("User:bob", operation, resource_type, "shared");
    }
}

/// By user and call.
type ByCall<T> = BTreeMap<(&'static str, String), T>;

struct Run {
    kafka: Kafka,
    trail: Trail,
    results: ByCall<String>,
    codes: ByCall<Option<Vec<i16>>>,
}

fn run_table(by_policy: bool) -> Run {
    let kafka = Kafka::start(
        &[1],
        if by_policy {
            "super.users=User:ANONYMOUS;User:admin;User:alice;User:bob;User:mallory"
        } else {
            ""
        },
    );
    let topic = kafka.topic_named("shared", 1);
    kafka.direct(1).call(9, &topic.produce(0, batch(0, 3, 1)));
    let mut admin = Raw::connect(&kafka.bootstrap(Sasl)).logged_in("admin");
    admin.call(2, &CreateDelegationTokenRequest::default().with_max_lifetime_ms(-1));
    let launch = Launch::new(&kafka.bootstrap(Sasl));
    let mut proxy = match by_policy {
        true => launch.set("virtualClusters.0.authorization", POLICY).start(),
        false => {
            grant_as_acls(&kafka);
            launch.start()
        }
    };
    let mut results = BTreeMap::new();
    for user in ["alice", "bob", "mallory"] {
        let output = Java::to(&proxy.address())
            .sasl("PLAIN", user, &password(user))
            .run(&["EveryApi", user])
            .stdout;
        results.extend(
            output
                .lines()
                .filter_map(|line| line.split_once(' '))
                .map(|(call, result)| ((user, call.to_owned()), result.to_owned())),
        );
    }
    let codes =
        ["bob", "mallory"].into_iter().flat_map(|user| sweep(&proxy, user, &topic)).collect();
    Run { trail: proxy.stop(), kafka, results, codes }
}

fn sweep(proxy: &Proxy, user: &'static str, topic: &Topic) -> ByCall<Option<Vec<i16>>> {
    let connect = || Raw::connect(&proxy.address()).logged_in(user);
    let mut client = connect();
    let send = |probe: Probe| {
        let codes = probe.send(&mut client, topic);
        if codes.is_none() {
            client = connect();
        }
        ((user, probe.label()), codes)
    };
    Probe::all().into_iter().map(send).collect()
}

/// Each as `principal Allowed|Denied OP TYPE name`.
fn logged_decisions(kafka: &Kafka) -> BTreeSet<String> {
    let decision = |line: &str| {
        let words: Vec<_> = line.split_once("Principal = ")?.1.split(' ').collect();
        let (kind, name) = words[13].split_once(":LITERAL:")?;
        Some(format!("{} {} {} {kind} {name}", words[0], words[2], words[5]))
    };
    kafka.log().lines().filter_map(decision).collect()
}

fn is_in_log(event: &Value, log: &BTreeSet<String>) -> bool {
    let text = |field: &str| event[field].as_str().unwrap_or_default();
    let start = format!("{} {}", text("principal"), &text("event")["Operation".len()..]);
    let ops = event["possibleOps"].as_array().cloned().unwrap_or(vec![event["op"].clone()]);
    let about = |op: &Value| {
        format!(
            "{start} {} {} {}",
            op.as_str().unwrap(),
            text("resourceType"),
            text("resourceName")
        )
    };
    ops.iter().map(about).any(|line| {
        log.contains(&line)
            || event["resourceName"].is_null() && log.iter().any(|other| other.starts_with(&line))
    }) || log.contains(&format!("{start} {} Cluster kafka-cluster", text("orClusterOp")))
}

#[test]
#[ignore = "needs real Kafka 4"]
fn every_api_agrees_with_the_brokers_authorizer_and_with_the_same_rights_as_a_policy() {
    let [acls, policy] = std::thread::scope(|scope| {
        [false, true]
            .map(|by_policy| scope.spawn(move || run_table(by_policy)))
            .map(|run| run.join().unwrap())
    });
    let mut faults = BTreeSet::new();

    let log = logged_decisions(&acls.kafka);
    let decisions =
        [acls.trail.of("OperationAllowed").0, acls.trail.of("OperationDenied").0].concat();
    for event in decisions.iter().filter(|event| !is_in_log(event, &log)) {
        faults.insert(format!(
            "not in the log: {}",
            ["principal", "event", "api", "op", "resourceType", "resourceName"]
                .map(|field| event[field].to_string())
                .join(" ")
        ));
    }
    for run in [&acls, &policy] {
        let denied: BTreeSet<_> = run
            .trail
            .of("OperationDenied")
            .iter()
            .map(|event| format!("{} {}", event["principal"], event["clientId"]))
            .collect();
        let refused_calls = run
            .results
            .iter()
            .filter(|(_, result)| result.ends_with("AuthorizationException"))
            .map(|(key, _)| key);
        let refused_probes = run
            .codes
            .iter()
            .filter(|(_, codes)| codes.iter().flatten().any(|code| DENIALS.contains(code)))
            .map(|(key, _)| key);
        for (user, call) in refused_calls
            .chain(refused_probes)
            .filter(|(user, call)| !denied.contains(&format!("\"User:{user}\" \"{call}\"")))
        {
            faults.insert(format!("no event for the denial of {user} in {call}"));
        }
    }
    for (key @ (user, call), by_acls) in &acls.results {
        let by_policy = &policy.results[key];
        // These clients ask for two things at once, and report whichever denial comes first.
        let is_race = *user == "mallory"
            && ["produceIdempotent", "classicGroup", "consumerGroup", "shareGroup"]
                .contains(&&**call)
            && [by_acls, by_policy].iter().all(|result| result.ends_with("AuthorizationException"));
        if by_acls != by_policy && !is_race {
            faults.insert(format!("{key:?}: {by_acls} by ACLs, {by_policy} by policy"));
        }
    }
    for (key, codes) in &acls.codes {
        let (by_acls, by_policy) =
            (codes.clone().unwrap_or(vec![-1]), policy.codes[key].clone().unwrap_or(vec![-1]));
        let denials = |codes: &[i16]| {
            codes.iter().copied().filter(|code| DENIALS.contains(code)).collect::<BTreeSet<_>>()
        };
        // A malformed request or a missing group hides the broker's decision; the policy decides first.
        let was_checked = !by_acls.iter().any(|code| [-1, 35, 42, 69].contains(code));
        if was_checked && denials(&by_acls) != denials(&by_policy) {
            faults.insert(format!("{key:?}: {by_acls:?} by ACLs, {by_policy:?} by policy"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.into_iter().collect::<Vec<_>>().join("\n"));

    // The table has reached what it is meant to.
    let refused = |user| {
        acls.results
            .iter()
            .filter(|((who, _), result)| *who == user && result.ends_with("AuthorizationException"))
            .count()
    };
    assert!(
        refused("alice") == 0 && refused("bob") > 30 && refused("mallory") > 45,
        "{:?}",
        acls.results
    );
    for run in [&acls, &policy] {
        let denials = run.trail.of("OperationDenied");
        let unseen = kwitness::internals::Api::all().filter(|api| {
            api.checks.iter().any(|check| check.asked().is_some())
                && denials.with("api", api.name()).is_empty()
        });
        assert_eq!(unseen.map(|api| api.name()).collect::<Vec<_>>(), [""; 0]);
        assert!(!format!("{:?}", run.trail).contains("hunter2"));
    }
    assert_eq!(policy.trail.of("OperationDenied").distinct("policyName"), ["table"]);
    let changes = |run: &Run| {
        let by_java = run
            .trail
            .of("AdminChange")
            .0
            .into_iter()
            .filter(|event| !event["clientId"].as_str().unwrap().contains("-v"));
        by_java
            .map(|event| {
                ["principal", "clientId", "action", "resourceType", "outcome"]
                    .map(|field| event[field].as_str().unwrap().to_owned())
            })
            .collect::<BTreeSet<_>>()
    };
    assert_eq!(changes(&acls), changes(&policy));
    for [principal, call, action, _, outcome] in changes(&acls) {
        let result = &acls
            .results
            .iter()
            .find(|((user, name), _)| principal.ends_with(user) && *name == call)
            .unwrap()
            .1;
        let wanted: &[&str] = match result {
            _ if result.ends_with("AuthorizationException") => &["denied"],
            // The client counts an election that was not needed as a success.
            _ if result.starts_with("ok") && action != "electLeaders" => &["success"],
            _ => &["failure", "unknown"],
        };
        assert!(wanted.contains(&outcome.as_str()), "{principal} {call}: {result}, but {outcome}");
    }
}

#[test]
#[ignore = "needs real Kafka 4"]
fn the_table_classifies_every_api_and_version_that_the_broker_offers() {
    let kafka = Kafka::shared();
    let proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let offer = |mut client: Raw| client.call(3, &ApiVersionsRequest::default()).api_keys;
    assert_eq!(offer(Raw::connect(&proxy.broker(1001))), offer(kafka.direct(1001)));
}

#[test]
#[ignore = "needs real Kafka 4"]
fn kafka_streams_works_exactly_once_with_both_group_protocols() {
    let kafka = Kafka::shared();
    let from = kafka.topic("from", 2);
    let written = Rd::to(&kafka.bootstrap(Open)).produce(&from.name, 2, 200);
    for protocol in ["classic", "streams"] {
        let to = kafka.topic("to", 2);
        let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
        let java = Java::to(&proxy.address())
            .set("application.id", &to.name)
            .set("group.protocol", protocol);
        java.set("state.dir", &proxy.path("state").display().to_string())
            .run(&["Streams", &from.name, &to.name, "200"]);
        let copied = Rd::to(&kafka.bootstrap(Open)).consume(&to.name, 200);

        let trail = proxy.stop();
        assert_eq!(trail.offsets("Read", &from.name), offsets_of(&written));
        assert_eq!(trail.offsets("Write", &to.name), offsets_of(&copied));
        assert_eq!(trail.with("api", "StreamsGroupHeartbeat").is_empty(), protocol == "classic");
        assert_eq!(trail.of("ProtocolViolation").len(), 0);
    }
}
