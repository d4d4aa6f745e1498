//! What the proxy costs, against real Kafka and beside HAProxy. `docs/performance.md` has the method.
//!
//! Arguments select parts (`cost`, `memory`, `scaling`, `certificates`), workloads or subjects;
//! `ROUNDS` sets the rounds.

#![allow(clippy::unwrap_used)]

mod certificates;
mod chart;
mod cost;
mod load;
mod measure;
mod memory;
mod report;
mod statistics;
mod subject;
mod trail;

use kwitness_integration_tests::kafka::Kafka;

fn main() {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_wanted = |part: &str| words.is_empty() || words.iter().any(|word| word == part);
    let rounds = std::env::var("ROUNDS").map_or(15, |rounds| rounds.parse().unwrap());

    // The broker's data stays in memory and is deleted early, so that its disk is no part of the result.
    let data = tempfile::tempdir_in("/dev/shm").unwrap();
    let settings = format!(
        "#-XX:TieredStopAtLevel=4\n#-Xmx2g\n#-Dorg.slf4j.simpleLogger.log.kafka.authorizer.logger=off\nlog.dirs={}\n\
         log.segment.bytes=67108864\nlog.retention.bytes=268435456\nlog.retention.check.interval.ms=500\n\
         log.initial.task.delay.ms=0\nlog.segment.delete.delay.ms=0\nlog.index.size.max.bytes=262144\n\
         ssl.principal.mapping.rules=RULE:^.*CN=([^,]*).*$/$1/,DEFAULT\n",
        data.path().display()
    );
    let kafka = Kafka::start(&[1], &settings);
    let topics = load::Topics::create(&kafka);
    if is_wanted("cost") {
        cost::run(&kafka, &topics, rounds, &words);
    }
    if is_wanted("scaling") {
        cost::scaling(&kafka, &topics, rounds);
    }
    if is_wanted("certificates") {
        certificates::run(&kafka, rounds);
    }
    if is_wanted("memory") {
        memory::run(&kafka, &topics);
    }
}
