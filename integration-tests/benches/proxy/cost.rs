//! CPU time, throughput and latency, in alternating rounds.

use kwitness::events::Timestamp;
use kwitness_integration_tests::kafka::Kafka;
use kwitness_integration_tests::raw::{Raw, metadata};

use crate::load::{self, Topics, WORKLOADS};
use crate::measure::{Sample, bare_fdatasync};
use crate::report::{self, Row, ratios};
use crate::subject::{EXTRA, PEERS, Subject, TRANSPORTS, USUAL, is_other_build};
use crate::trail::{self, Tally};

fn selected(all: &[&'static str], usual: &[&'static str], words: &[String]) -> Vec<&'static str> {
    let named: Vec<_> =
        all.iter().copied().filter(|name| words.iter().any(|word| word == name)).collect();
    if named.is_empty() { usual.into() } else { named }
}

pub fn run(kafka: &Kafka, topics: &Topics, rounds: usize, words: &[String]) {
    let (mut all, mut own) = (Vec::new(), selected(&[&USUAL[..], &EXTRA].concat(), &USUAL, words));
    own.extend(words.iter().filter(|word| is_other_build(word)).map(|path| &*path.clone().leak()));
    for transport in selected(&TRANSPORTS, &TRANSPORTS, words) {
        let start =
            |name: &&'static str| (Subject::start(name, kafka, transport), Tally::default());
        let (mut subjects, mut rows, mut starts): (Vec<_>, _, _) =
            (PEERS.iter().chain(&own).map(start).collect(), Vec::new(), Vec::new());
        for workload in selected(&WORKLOADS, &WORKLOADS, words) {
            if (workload, transport) != ("handshakes", "plain") {
                starts.push(Timestamp::now().to_string());
                let row = Row { workload, transport, ..Row::default() };
                let row = take_turns(row, &mut subjects, topics, rounds);
                eprintln!("{}", row.cpu_cells(&own).join(" | "));
                rows.push(row);
            }
        }
        for (Subject { name, proxy, .. }, tally) in subjects {
            let sizes =
                proxy.filter(|_| name != "off").map(|proxy| trail::check(proxy, &tally, &starts));
            for (row, size) in rows.iter_mut().zip(sizes.unwrap_or_default()) {
                row.trail_bytes.insert(name, size);
            }
        }
        all.extend(rows);
    }
    report::print(&all, &own);
}

/// The first round warms up the broker's compiler, and is not counted.
fn take_turns(
    mut row: Row,
    subjects: &mut [(Subject, Tally)],
    topics: &Topics,
    rounds: usize,
) -> Row {
    let (has_latency, mut random) = (row.workload == "request", fastrand::Rng::with_seed(1));
    for round in 0..=rounds {
        random.shuffle(subjects);
        for (subject, tally) in
            subjects.iter_mut().filter(|(subject, _)| has_latency || subject.name != "direct")
        {
            let sample = load::run(row.workload, subject, topics, tally);
            row.samples.entry(subject.name).or_default().extend((round > 0).then_some(sample));
        }
        row.fdatasyncs.extend((has_latency && round > 0).then(bare_fdatasync));
        topics.make_room_after(row.workload);
    }
    subjects.iter().for_each(|(subject, _)| drop(subject.kept.take()));
    row
}

/// Each line is the cost of one unit of work at the larger size, over that at the smaller.
pub fn scaling(kafka: &Kafka, topics: &Topics, rounds: usize) {
    let with_rules = |count: usize| {
        let rules: Vec<_> = (0..count)
            .map(|number| format!("{{principals: 'User:u{number}', resourceNames: 't{number}-*'}}"))
            .collect();
        let policy = format!("{{allowRules: [{}, {{}}]}}", rules.join(", "));
        Subject::kwitness("default", kafka, "plain", |launch| {
            launch.set("virtualClusters.0.authorization", &policy)
        })
    };
    let ([plain, crowded], few, many) = (
        [(); 2].map(|()| Subject::start("default", kafka, "plain")),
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
        let round = |_| {
            let samples = (smaller(), larger());
            topics.make_room_after("partitions");
            samples
        };
        let (smaller, larger): (Vec<_>, Vec<_>) = (0..rounds).map(round).unzip();
        println!("| {what} | {} |", ratios(&larger, &smaller, |sample| sample.cost));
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
