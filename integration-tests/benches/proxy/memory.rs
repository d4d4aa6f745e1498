//! Resident memory: idle, for each session, and under slow consumers.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use kwitness_integration_tests::kafka::Kafka;
use kwitness_integration_tests::raw::{Raw, metadata};

use crate::load::{self, Topics};
use crate::subject::Subject;
use crate::trail::Tally;

const SESSIONS: u64 = 8000;
const BIG_FETCH: i32 = 50 << 20;

pub fn run(kafka: &Kafka, topics: &Topics) {
    println!("\n| Memory | Resident |\n|---|---|");
    sessions(kafka, topics);
    slow_consumers(kafka, topics);
}

/// A file that has just been written is cached in large pieces, and the kernel maps each piece whole.
fn evict_binary() {
    let file = std::fs::File::open(kwitness_integration_tests::proxy::binary()).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

fn sessions(kafka: &Kafka, topics: &Topics) {
    evict_binary();
    let subject = Subject::start("default", kafka, "plain");
    let resident = || {
        // Coalesced events come out after a second.
        std::thread::sleep(Duration::from_millis(1500));
        subject.proxy.as_ref().unwrap().memory("VmRSS")
    };
    let idle = resident();
    println!("| Idle | {:.1} MiB |", idle as f64 / 1024.0);
    let connect = |_| {
        let mut client = Raw::over(subject.connect());
        client.call(12, &metadata(&[&topics.stored.name]));
        client
    };
    let mut clients: Vec<_> = (0..SESSIONS).map(connect).collect();
    println!(
        "| Each of {SESSIONS} idle sessions | {:.1} KiB |",
        (resident() - idle) as f64 / SESSIONS as f64
    );
    clients
        .iter_mut()
        .for_each(|client| drop(client.call(17, &topics.stored.fetch(0, 0, 1 << 20))));
    println!(
        "| The same, after each has fetched 1 MiB | {:.1} KiB |",
        (resident() - idle) as f64 / SESSIONS as f64
    );
}

fn slow_consumers(kafka: &Kafka, topics: &Topics) {
    let subject = Subject::start("default", kafka, "plain");
    let fast = || {
        let start = Instant::now();
        let bytes = load::consume(
            &mut Raw::over(subject.connect()),
            &topics.stored,
            BIG_FETCH,
            &mut Tally::default(),
        );
        (
            bytes as f64 / f64::from(1 << 20) / start.elapsed().as_secs_f64(),
            load::small(&subject, topics, 1, &mut Tally::default()).rate,
        )
    };
    let (alone, is_done) = (fast(), AtomicBool::new(false));
    let beside = std::thread::scope(|scope| {
        for _ in 0..200 {
            let mut client = Raw::over(subject.connect());
            client.send(17, &topics.stored.fetch(0, 0, BIG_FETCH));
            let is_done = &is_done;
            // About 320 KiB a second. Those that wait for the budget are released when the proxy is killed.
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed)
                    && client.stream.read(&mut [0; 64 << 10]).is_ok_and(|count| count > 0)
                {
                    std::thread::sleep(Duration::from_millis(200));
                }
            });
        }
        std::thread::sleep(Duration::from_secs(5));
        let (beside, proxy) = (fast(), subject.proxy.as_ref().unwrap());
        println!(
            "| Peak with 200 slow consumers of 50 MiB fetches | {} MiB |",
            proxy.memory("VmHWM") >> 10
        );
        is_done.store(true, Ordering::Relaxed);
        proxy.signal(rustix::process::Signal::KILL);
        beside
    });
    println!(
        "\nA fast consumer of 50 MiB fetches: {:.0} MiB/s alone, {:.0} MiB/s beside them.",
        alone.0, beside.0
    );
    println!("A fast producer: {:.0} requests/s alone, {:.0} beside them.", alone.1, beside.1);
}
