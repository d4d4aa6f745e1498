//! CPU time, throughput and latency, in alternating rounds.

use std::collections::BTreeMap;
use std::io::BufRead;

use kwitness_integration_tests::kafka::Kafka;
use kwitness_integration_tests::raw::{Raw, metadata};
use kwitness_integration_tests::repository;

use crate::load::{self, Sample, Tally, Topics, WORKLOADS};
use crate::subject::{NAMES, Subject};

/// For each subject, its sample in each round.
type Rounds = BTreeMap<&'static str, Vec<Sample>>;

/// The least, the median and the greatest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}

fn median(samples: &[Sample], of: impl Fn(&Sample) -> f64) -> f64 {
    spread(samples.iter().map(of))[1]
}

fn ratios(a: &[Sample], b: &[Sample], of: impl Fn(&Sample) -> f64) -> [f64; 3] {
    spread(a.iter().zip(b).map(|(a, b)| of(a) / of(b)))
}

/// Of the two HAProxy configurations, the one with the lower median.
fn better_haproxy(rounds: &Rounds, of: impl Fn(&Sample) -> f64) -> &[Sample] {
    let both =
        rounds.iter().filter(|(name, _)| name.starts_with("haproxy")).map(|(_, samples)| samples);
    both.min_by(|a, b| median(a, &of).total_cmp(&median(b, &of))).unwrap()
}

fn selected(all: &[&'static str], words: &[String]) -> Vec<&'static str> {
    let named: Vec<_> =
        all.iter().copied().filter(|name| words.iter().any(|word| word == name)).collect();
    if named.is_empty() { all.into() } else { named }
}

pub fn run(kafka: &Kafka, topics: &Topics, count: usize, words: &[String]) {
    let (mut results, workloads) = (Vec::new(), selected(&WORKLOADS, words));
    for transport in selected(&["plain", "tls"], words) {
        let mut names = selected(&NAMES[3..], words);
        names.splice(0..0, NAMES[..3].iter().copied());
        let mut subjects: Vec<_> = names
            .into_iter()
            .map(|name| (Subject::start(name, kafka, transport == "tls"), Tally::default()))
            .collect();
        for workload in &workloads {
            let mut rounds = Rounds::new();
            // The broker's compiler needs a run of its own.
            load::run(workload, &subjects[0].0, topics, &mut Tally::default());
            for _ in 0..count {
                subjects[1..].rotate_left(1);
                for (subject, tally) in &mut subjects {
                    rounds
                        .entry(subject.name)
                        .or_default()
                        .push(load::run(workload, subject, topics, tally));
                }
            }
            results.push((*workload, transport, rounds));
        }
        subjects.into_iter().for_each(|(subject, tally)| check_trail(subject, &tally));
    }
    report(&results);
}

/// The events must account for every offset that the client wrote or read.
fn check_trail(subject: Subject, by_client: &Tally) {
    let Some(mut proxy) = subject.proxy.filter(|_| subject.name != "off") else { return };
    proxy.stop();
    let mut by_events = Tally::default();
    for line in
        std::io::BufReader::new(std::fs::File::open(proxy.path("audit.jsonl")).unwrap()).lines()
    {
        let event: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
        for range in event["offsets"].as_array().into_iter().flatten() {
            let number = |value: &serde_json::Value| value.as_i64().unwrap();
            by_events.add(
                event["event"].as_str().unwrap(),
                event["topicName"].as_str().unwrap(),
                number(&event["partition"]),
                number(&range["first"]),
                number(&range["last"]),
            );
        }
    }
    assert!(by_events == *by_client, "the trail of {} does not match the client", subject.name);
}

fn report(results: &[(&str, &str, Rounds)]) {
    let names: Vec<_> = NAMES.into_iter().filter(|name| results[0].2.contains_key(name)).collect();
    let header = |first: &str, names: &[&str]| {
        println!(
            "\n| {first} | {} |\n|{}",
            names.join(" | "),
            "---|".repeat(names.len() + first.split('|').count())
        )
    };
    let mut bars = Vec::new();
    header("CPU, as a ratio | Better HAProxy", &names[1..]);
    for (workload, transport, rounds) in results {
        let floor = better_haproxy(rounds, |sample| sample.cost);
        let of = |name: &&str| ratios(&rounds[name], floor, |sample| sample.cost);
        let cells: Vec<_> = names[1..]
            .iter()
            .map(of)
            .map(|[least, median, most]| format!("{median:.2} ({least:.2}-{most:.2})"))
            .collect();
        let absolute = median(floor, |sample| sample.cost);
        let absolute = if load::is_bulk(workload) {
            format!("{absolute:.2} s/GiB")
        } else {
            format!("{absolute:.1} µs")
        };
        println!("| {workload}, {transport} | {absolute} | {} |", cells.join(" | "));
        bars.extend(
            rounds
                .contains_key("default")
                .then(|| (format!("{workload}, {transport}"), of(&"default"))),
        );
    }
    header("MiB or requests a second", &names);
    for (workload, transport, rounds) in results {
        let cells: Vec<_> = names
            .iter()
            .map(|name| format!("{:.0}", median(&rounds[name], |sample| sample.rate)))
            .collect();
        println!("| {workload}, {transport} | {} |", cells.join(" | "));
    }
    header("Added to a round trip, µs | A direct one", &names[1..]);
    for (_, transport, rounds) in results.iter().filter(|(workload, ..)| *workload == "request") {
        for (index, figure) in ["median", "p99"].into_iter().enumerate() {
            let added = |name: &&str| {
                spread(
                    rounds[name]
                        .iter()
                        .zip(&rounds["direct"])
                        .map(|(own, direct)| own.latency[index] - direct.latency[index]),
                )[1]
            };
            let cells: Vec<_> =
                names[1..].iter().map(|name| format!("{:.0}", added(name))).collect();
            println!(
                "| {figure}, {transport} | {:.0} | {} |",
                median(&rounds["direct"], |sample| sample.latency[index]),
                cells.join(" | ")
            );
        }
    }
    println!();
    for (workload, transport, rounds) in results.iter().filter(|(workload, _, rounds)| {
        load::is_bulk(workload) && rounds.contains_key("strict") && rounds.contains_key("full")
    }) {
        let [least, median, most] =
            ratios(&rounds["strict"], &rounds["full"], |sample| sample.rate);
        println!(
            "strict / buffered throughput, {workload}, {transport}: {median:.2} ({least:.2}-{most:.2})"
        );
    }
    std::fs::write(repository().join("target/performance.svg"), crate::chart::svg(&bars)).unwrap();
}

/// Each line is the cost of one unit of work at the larger size, over that at the smaller.
pub fn scaling(kafka: &Kafka, topics: &Topics, rounds: usize) {
    let with_rules = |count: usize| {
        let rules: Vec<_> = (0..count)
            .map(|number| format!("{{principals: 'User:u{number}', resourceNames: 't{number}-*'}}"))
            .collect();
        let policy = format!("{{allowRules: [{}, {{}}]}}", rules.join(", "));
        Subject::kwitness("default", kafka, false, |launch| {
            launch.set("virtualClusters.0.authorization", &policy)
        })
    };
    let ([plain, crowded], few, many) = (
        [(); 2].map(|()| Subject::start("default", kafka, false)),
        with_rules(100),
        with_rules(1000),
    );
    let mut idle: Vec<_> = (0..5000).map(|_| Raw::over(crowded.connect())).collect();
    (0..100).for_each(|number| drop(kafka.topic_named(&format!("idle-{number}"), 1)));
    idle[0].call(12, &metadata(&[]).with_topics(None));

    let small = |subject, connections| {
        move || load::small(subject, topics, connections, &mut Tally::default())
    };
    let wide = |partitions| {
        let plain = &plain;
        move || load::wide(plain, topics, partitions, &mut Tally::default())
    };
    let compare = |what: &str, smaller: &dyn Fn() -> Sample, larger: &dyn Fn() -> Sample| {
        let (smaller, larger): (Vec<_>, Vec<_>) =
            (0..rounds).map(|_| (smaller(), larger())).unzip();
        let [least, median, most] = ratios(&larger, &smaller, |sample| sample.cost);
        println!("| {what} | {median:.2} ({least:.2}-{most:.2}) |");
    };
    println!("\n| Larger against smaller | CPU for each byte or request |\n|---|---|");
    compare("1,000 partitions against 100", &wide(100), &wide(1000));
    compare("1,000 busy sessions against 100", &small(&plain, 100), &small(&plain, 1000));
    compare("1,000 policy rules against 100", &small(&few, 1), &small(&many, 1));
    compare(
        "5,000 idle sessions and 100 idle topics against none",
        &small(&plain, 1),
        &small(&crowded, 1),
    );
}
