//! Runs the commands of `docs/tutorial.md`.

use std::fs;
use std::process::Command;

use kwitness_integration_tests::kafka::{Kafka, Listener};
use kwitness_integration_tests::process::{Daemon, run};
use kwitness_integration_tests::proxy::binary;
use kwitness_integration_tests::*;

/// The commands that go on running, and what each prints when it is ready.
const SERVERS: [(&str, &str); 3] =
    [("kwitness demo", "Ctrl-C"), ("kwitness run", "ready;"), ("kwitness console", "token=")];

#[test]
#[ignore = "needs Kafka"]
fn the_tutorial_works_as_it_is_written() {
    let (kafka, folder, port) = (Kafka::shared(), scratch(), free_ports(36));
    let topic = kafka.topic("tutorial", 1).name;
    let text = fs::read_to_string(repository().join("docs/tutorial.md"))
        .unwrap()
        .replace("localhost:9092", &kafka.bootstrap(Listener::Open))
        .replace(" tutorial -", &format!(" {topic} -"))
        .replace(":9190", &format!(":{port}"))
        .replace("kwitness console", &format!("kwitness console --listen 127.0.0.1:{}", port + 1))
        .replace(":9192", &format!(":{}", port + 2));
    std::os::unix::fs::symlink(binary(), folder.path().join("kwitness")).unwrap();
    let shell = |script: &str| {
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", &format!("cd \"$0\"; PATH=$0:$PATH\n{script}")])
            .arg(folder.path());
        bash
    };

    let (mut servers, mut printed) = (Vec::new(), Vec::new());
    for block in text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
        let Some((_, ready)) = SERVERS.iter().find(|(start, _)| block.starts_with(start)) else {
            printed.push(run(&mut shell(block)));
            continue;
        };
        let log = folder.path().join(unique("log"));
        servers.push(Daemon::start(&shell(&format!("exec {block}")), &log));
        printed.push(wait_for(block, || {
            fs::read_to_string(&log).ok().filter(|log| log.contains(ready))
        }));
    }
    let [demo, answers, forgery, _, _, traffic, own] = &printed[..] else { panic!("{printed:?}") };
    assert!(
        answers.contains(r#""principal":"User:reports""#)
            && answers
                .lines()
                .any(|line| line.starts_with("User:billing") && line.contains("payments")),
        "{answers}"
    );
    assert!(forgery.contains("The forgery was noticed."), "{forgery}");
    assert!(traffic.starts_with("hello\n") && traffic.contains(r#""event":"Write""#), "{traffic}");

    let page = |printed: &str, path: &str| {
        let url = printed.split_whitespace().find(|word| word.contains("token=")).unwrap();
        let (address, token) = url.trim_start_matches("http://").split_once("/?token=").unwrap();
        console::get(
            raw::socket(address),
            path,
            &["Host: localhost", &format!("Authorization: Bearer {token}")],
        )
        .1
    };
    let record = page(demo, "/record?topic=customers&partition=0&offset=42");
    assert!(record.contains("User:crm") && record.contains("User:reports"), "{record}");
    assert!(page(demo, "/").contains("<bdi>ClientSaslAuthFailure<"));
    wait_until("the read", || {
        page(own, &format!("/record?topic={topic}&partition=0&offset=0"))
            .matches("<bdi>User:ANONYMOUS")
            .count()
            == 2
    });
}
