//! The parts by themselves, with no broker: the scanners, the serializer, the event pipeline, and
//! the commands that read a trail.

#![allow(clippy::unwrap_used)]

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::protocol::Encodable;
use kwitness::config::material::signing;
use kwitness::config::{Source, WhenFull};
use kwitness::emitters::{Bus, BusOptions, Context, Registry};
use kwitness::events::*;
use kwitness::internals::{batch, fetch, produce};
use kwitness_integration_tests::process::{cpu_seconds, run};
use kwitness_integration_tests::proxy::kwitness;
use kwitness_integration_tests::{median, raw, scratch, scripted};

const EVENTS: u64 = 2_000_000;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    println!("| Part | Median of five |\n|---|---|");
    scanners();
    let (mut writer, event, mut out) = (
        LineWriter::new(&process(), Some([0; 32])),
        read(&session(), Timestamp::now(), 7),
        Vec::new(),
    );
    time("Serialize and chain one `Read`", 1, || {
        out.clear();
        writer.write(black_box(&event), 1, 1, None, &mut out);
    });

    let folder = scratch();
    let (key, log) = (folder.path().join("key"), folder.path().join("audit.jsonl"));
    signing::generate(&key).unwrap();
    let rate = median_of_five(|| pipeline(&key, "[]"));
    println!(
        "| Pipeline: made, chained, sealed and journalled | {rate:.0} events for each CPU second |"
    );
    for (what, more) in [("a file", ""), ("a file and to metrics", ", metrics")] {
        let rate = median_of_five(|| {
            let _ = std::fs::remove_file(&log);
            pipeline(&key, &format!("[{{log: {{to: {}}}}}{more}]", log.display()))
        });
        println!("| The same, and delivered to {what} | {rate:.0} events for each CPU second |");
    }

    let public = format!("{}.pub", key.display());
    for (what, args) in [
        ("`verify`", vec!["verify", "--whole", "--key", &public]),
        (
            "`query`, for one offset",
            vec!["query", "--topic", "payments", "--partition", "3", "--offset", "4711"],
        ),
        ("`query`, for a principal with no events", vec!["query", "--principal", "mallory"]),
        ("`query`, every event as JSON", vec!["query"]),
        ("`query`, every event as CSV", vec!["query", "--format", "csv"]),
        ("`query --summary`, every event", vec!["query", "--summary"]),
    ] {
        let rate = median_of_five(|| {
            let start = Instant::now();
            run(kwitness(&args).arg(&log).stdout(std::process::Stdio::null()));
            EVENTS as f64 / start.elapsed().as_secs_f64()
        });
        println!("| {what} | {rate:.0} events a second |");
    }
}

fn median_of_five(measure: impl FnMut() -> f64) -> f64 {
    median(std::iter::repeat_with(measure).take(5))
}

fn time(what: &str, units: u32, mut work: impl FnMut()) {
    let turns = 1_000_000 / units;
    let nanoseconds = median_of_five(|| {
        let start = Instant::now();
        (0..turns).for_each(|_| work());
        start.elapsed().as_secs_f64() * 1e9 / f64::from(turns * units)
    });
    println!("| {what} | {nanoseconds:.0} ns |");
}

fn scanners() {
    let encode = |write: &dyn Fn(&mut Vec<u8>)| {
        let mut bytes = Vec::new();
        write(&mut bytes);
        bytes
    };
    let (mut request, mut response) = (
        raw::Topic::named("t").produce(0, raw::batch(0, 10, 100)),
        scripted::deliver("t", raw::batch(0, 10, 100)),
    );
    request.topic_data[0].partition_data =
        vec![request.topic_data[0].partition_data[0].clone(); 1000];
    response.responses[0].partitions = vec![response.responses[0].partitions[0].clone(); 1000];
    let (request, response) = (
        encode(&|out| request.encode(out, 13).unwrap()),
        encode(&|out| response.encode(out, 17).unwrap()),
    );
    let count = |records| {
        assert_eq!(batch::batches(records).flatten().map(|batch| batch.records).sum::<u32>(), 10)
    };
    time("Scan one partition of a Produce request", 1000, || {
        assert!(
            produce::scan_request(black_box(&request), 13, 9999, |_, _, records| count(records))
                .is_ok()
        )
    });
    time("Scan one partition of a Fetch response", 1000, || {
        assert_eq!(
            fetch::scan_fetch(black_box(&response), 17, |partition| count(partition.records))
                .unwrap()
                .code,
            0
        )
    });
}

fn process() -> Process {
    Process { process_uuid: uuid::Uuid::new_v4(), instance_name: None }
}

fn session() -> Arc<Session> {
    Arc::new(Session {
        session_id: uuid::Uuid::new_v4(),
        virtual_cluster: Some("prod".into()),
        peer_address: "10.1.2.3:51544".into(),
        principal: Some("User:alice".into()),
        client_id: Some("billing".into()),
        ..Session::default()
    })
}

fn read(session: &Arc<Session>, now: Timestamp, number: i64) -> Event {
    thread_local!(static TOPIC: Topic = Topic::named("payments"));
    let read = Read {
        topic: TOPIC.with(Topic::clone),
        partition: (number % 16) as i32,
        offsets: Offsets::from_iter([(number / 16 * 50, number / 16 * 50 + 49)]),
        partial_offsets: Offsets::default(),
        records: 50,
        bytes: 9120,
        group_id: None,
        acquired_offsets: Offsets::default(),
    };
    let request = Some(RequestRef { api: "Fetch".into(), correlation_id: number as i32 });
    Event { session: Some(session.clone()), request, ..Event::of_process(now, Body::Read(read)) }
}

/// Events for each CPU second of all threads together. A response of 16 partitions comes at a time.
fn pipeline(key: &Path, emitters: &str) -> f64 {
    let (journal, context) = (scratch(), Context::new("bench".into(), Vec::new(), true));
    let yaml = format!(
        "virtualClusters: [{{name: v, target: {{bootstrapServers: 'b:1'}}}}]\naudit: {{emitters: {emitters}}}"
    );
    let prepared = Registry::builtin()
        .prepare(&Source::text(yaml).load().unwrap().config.audit.emitters, &mut Vec::new())
        .unwrap();
    let options = BusOptions {
        process: process(),
        journal: Some(journal.path().into()),
        capacity: 10 << 30,
        when_full: WhenFull::Block,
        is_strict: false,
        signer: Some(Arc::new(signing::signer(key).unwrap())),
        checkpoint_interval: Duration::from_secs(10),
    };
    let emitters = prepared
        .iter()
        .map(|emitter| (emitter.config.name.clone(), emitter.build(&context).unwrap()))
        .collect();
    let (bus, sessions) =
        (Bus::start(options, emitters, |_| {}).unwrap(), [(); 100].map(|()| session()));
    let (before, deadline) =
        (cpu_seconds(std::process::id()), Instant::now() + Duration::from_secs(120));
    for (turn, session) in (0..EVENTS as i64 / 16).zip(sessions.iter().cycle()) {
        if !bus.has_room() {
            futures_executor::block_on(bus.room());
        }
        let now = Timestamp::now();
        bus.publish((0..16).map(|index| read(session, now, turn * 16 + index)).collect::<Vec<_>>());
    }
    assert!(bus.flush(deadline));
    let rate = EVENTS as f64 / (cpu_seconds(std::process::id()) - before);
    bus.shut_down(
        Event::of_process(
            Timestamp::now(),
            Body::ProxyCleanShutdown(ProxyCleanShutdown { outcome: ShutdownOutcome::Drained }),
        ),
        deadline,
    );
    // Its threads must be gone before the next run counts CPU time.
    std::thread::sleep(Duration::from_millis(1200));
    rate
}
