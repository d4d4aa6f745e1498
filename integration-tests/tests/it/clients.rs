//! One scenario through every client library.
//!
//! A driver takes `STEP BOOTSTRAP USER PASSWORD TOPIC COUNT` and logs in with PLAIN. `create` makes
//! the topic. `produce` writes round its three partitions, and `consume` reads in a group named
//! after it; both print the partition and offset of each record. On an error it exits with it.

use std::process::Command;

use kwitness_integration_tests::admin::{ALL, DESCRIBE, GROUP, TOPIC};
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{self, Kafka, Listener::Sasl, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::{Finished, finish, python};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::metadata;
use kwitness_integration_tests::trail::{OffsetSet, offsets_of};
use kwitness_integration_tests::*;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::producer::BaseRecord;

const COUNT: usize = 30;

struct Job<'a> {
    step: &'a str,
    bootstrap: &'a str,
    user: &'a str,
    password: &'a str,
    topic: &'a str,
}

/// The offsets that the client saw, or its error.
type Outcome = Result<OffsetSet, String>;

fn scenario(can_create: bool, driver: impl Fn(Job) -> Outcome) {
    let (kafka, prefix) = (Kafka::shared(), unique("client"));
    let (topic, forbidden) = (kafka.topic(&prefix, 3).name, kafka.topic("forbidden", 3).name);
    kafka.allow("User:alice", ALL, TOPIC, &prefix);
    kafka.allow("User:alice", ALL, GROUP, &prefix);
    kafka.allow("User:alice", DESCRIBE, TOPIC, &forbidden);
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let (bootstrap, password, created) = (&proxy.address(), &password("alice"), &unique(&prefix));
    let job = |step, topic| Job { step, bootstrap, user: "alice", password, topic };

    let written = driver(job("produce", &topic)).unwrap();
    assert_eq!((written.len(), &driver(job("consume", &topic)).unwrap()), (COUNT, &written));
    let denial = driver(job("produce", &forbidden)).unwrap_err();
    assert!(denial.to_lowercase().contains("authoriz"), "{denial}");
    driver(Job { user: "mallory", ..job("produce", &topic) }).unwrap_err();
    if can_create {
        driver(job("create", created)).unwrap();
        wait_until("the new topic", || {
            kafka.direct(1001).call(12, &metadata(&[created])).topics[0].error_code == 0
        });
    }

    let trail = proxy.stop();
    trail.assert_well_formed();
    let alices = trail.with("principal", "User:alice");
    assert_eq!(alices.offsets("Write", &topic), written);
    assert_eq!(alices.offsets("Read", &topic), written);
    assert_eq!(trail.of("Write").distinct("topicName"), [&topic]);
    let denials = alices.of("OperationDenied").with("resourceName", &*forbidden);
    assert_eq!(denials.distinct("op"), ["WRITE"]);
    let refused = trail.of("ClientSaslAuthFailure").with("attemptedAuthorizedId", "mallory");
    assert!(refused.texts("reason").iter().any(|reason| reason.contains("AUTHENTICATION_FAILED")));
    assert_eq!(trail.of("ClientSaslAuthSuccess").distinct("principal"), ["User:alice"]);
    let changes = alices.of("AdminChange").with("resourceName", &**created);
    assert_eq!(changes.len(), usize::from(can_create));
    assert_eq!(trail.of("ProtocolViolation").texts("detail"), [""; 0]);
}

/// The first two numbers of each line of `text` that has two.
fn outcome(finished: &Finished, text: &str) -> Outcome {
    let pair = |line: &str| {
        let mut numbers = line.split([' ', '(', ')']).filter_map(|word| word.parse::<i64>().ok());
        Some((numbers.next()? as i32, numbers.next()?))
    };
    match finished.succeeded {
        true => Ok(text.lines().filter_map(pair).collect()),
        false => Err(finished.stderr.clone()),
    }
}

fn with_driver(command: impl Fn() -> Command) {
    scenario(true, |Job { step, bootstrap, user, password, topic }| {
        let args = [step, bootstrap, user, password, topic, &COUNT.to_string()];
        let finished = finish(command().args(args), "");
        outcome(&finished, &finished.stdout)
    });
}

fn with_java(version: &str) {
    scenario(true, |Job { step, bootstrap, user, password, topic }| {
        let java = Java::to(bootstrap).version(version).sasl("PLAIN", user, password);
        let count = &COUNT.to_string();
        let finished = java.set("group.id", topic).attempt(&match step {
            "create" => ["Create", topic, "", "", ""],
            "produce" => ["Produce", topic, count, "0", "none"],
            _ => ["Consume", topic, count, "", ""],
        });
        outcome(&finished, &finished.stdout)
    });
}

fn with_go(client: &str) {
    with_driver(|| {
        let mut command = Command::new(repository().join("target/clients/go-driver"));
        command.arg(client);
        command
    });
}

#[test]
#[ignore = "needs real Kafka"]
fn java_4() {
    with_java(kafka::NEWEST);
}

#[test]
#[ignore = "needs real Kafka"]
fn java_3() {
    with_java(kafka::OLDER);
}

#[test]
#[ignore = "needs real Kafka"]
fn kafka_python() {
    with_driver(|| python("kafka_python_driver.py"));
}

#[test]
#[ignore = "needs real Kafka"]
fn aiokafka() {
    with_driver(|| python("aiokafka_driver.py"));
}

#[test]
#[ignore = "needs real Kafka"]
fn kafkajs() {
    with_driver(|| {
        let mut command = Command::new("node");
        command.arg(repository().join("target/clients/node/driver.js"));
        command
    });
}

#[test]
#[ignore = "needs real Kafka"]
fn franz_go() {
    with_go("franz-go");
}

#[test]
#[ignore = "needs real Kafka"]
fn sarama() {
    with_go("sarama");
}

#[test]
#[ignore = "needs real Kafka"]
fn kcat() {
    scenario(false, |Job { step, bootstrap, user, password, topic }| {
        let mut kcat = Command::new("kcat");
        kcat.args([
            "-b",
            bootstrap,
            "-Xsecurity.protocol=SASL_PLAINTEXT",
            "-Xsasl.mechanism=PLAIN",
        ]);
        kcat.args([format!("-Xsasl.username={user}"), format!("-Xsasl.password={password}")]);
        if step == "consume" {
            kcat.args(["-Xauto.offset.reset=earliest", "-f", "%p %o\n", "-c", &COUNT.to_string()]);
            let finished = finish(kcat.args(["-G", topic, topic]), "");
            return outcome(&finished, &finished.stdout);
        }
        let finished = finish(kcat.args(["-P", "-vvv", "-t", topic]), &"x\n".repeat(COUNT));
        let reports = finished.stderr.lines().filter(|line| line.contains("Message delivered"));
        outcome(&finished, &reports.collect::<Vec<_>>().join("\n"))
    });
}

#[test]
#[ignore = "needs real Kafka"]
fn librdkafka() {
    scenario(true, |Job { step, bootstrap, user, password, topic }| {
        let rd = Rd::to(bootstrap).sasl("PLAIN", user, password).set("group.id", topic);
        if step == "consume" {
            return Ok(offsets_of(&rd.consume(topic, COUNT)));
        }
        if step == "create" {
            let admin: AdminClient<_> = rd.config.create_with_context(rd.notes.clone()).unwrap();
            let new = [NewTopic::new(topic, 1, TopicReplication::Fixed(1))];
            let created =
                futures_executor::block_on(admin.create_topics(&new, &AdminOptions::new()));
            return created
                .unwrap()
                .remove(0)
                .map(|_| OffsetSet::new())
                .map_err(|(_, code)| code.to_string());
        }
        let producer = rd.producer();
        for number in 0..COUNT {
            let record = BaseRecord::<(), _>::to(topic).partition(number as i32 % 3).payload("x");
            producer.send(record).map_err(|(error, _)| error.to_string())?;
        }
        wait_for("an outcome", || {
            let (errors, written) =
                (rd.notes.errors.lock().join("; "), rd.notes.acknowledged.lock());
            match errors.to_lowercase().contains("auth") {
                true => Some(Err(errors)),
                false => (written.len() == COUNT).then(|| Ok(offsets_of(&written))),
            }
        })
    });
}
