//! The archive at size, beside DuckDB on the same files.
//!
//! Arguments: numbers of events (default: 10000000 100000000), and `emitter`. `KEEP=FOLDER` keeps each
//! archive there.

#![allow(clippy::unwrap_used)]

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use kwitness::events::Stamp;
use kwitness_archive::Location;
use kwitness_integration_tests::console::Console;
use kwitness_integration_tests::generated_trail::{Facts, GeneratedTrail};
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::median;
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::questions::{questions, run_sql};
use kwitness_integration_tests::{scratch, scripted, wait_until};

const RUNS: usize = 5;

fn main() {
    let mut parts: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    if parts.is_empty() {
        parts = ["emitter", "10000000", "100000000"].map(String::from).into();
    }
    for part in parts {
        let folder = scratch();
        let kept = std::env::var_os("KEEP").map(|kept| PathBuf::from(kept).join(&part));
        match part.parse() {
            Ok(events) => at_size(events, kept.as_deref().unwrap_or(folder.path())),
            Err(_) => emitters(),
        }
    }
}

struct Cost {
    seconds: f64,
    cpu_seconds: f64,
    peak_mib: u64,
}

/// The CPU time of the children that have been waited for.
fn children_cpu_seconds() -> f64 {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    let ticks = stat.rsplit_once(')').unwrap().1.split(' ').skip(14).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

fn peak_kib_of(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok())
}

fn cost(mut child: Child) -> Cost {
    let (started, cpu_before, mut peak_kib) = (Instant::now(), children_cpu_seconds(), 0);
    while child.try_wait().unwrap().is_none() {
        peak_kib = peak_kib_of(child.id()).unwrap_or(peak_kib);
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(child.wait().unwrap().success());
    Cost {
        seconds: started.elapsed().as_secs_f64(),
        cpu_seconds: children_cpu_seconds() - cpu_before,
        peak_mib: peak_kib >> 10,
    }
}

fn report(what: &str, events: u64, Cost { seconds, cpu_seconds, peak_mib }: Cost) {
    println!(
        "| {what} | {:.0} events a CPU second, {seconds:.1} s, {peak_mib} MiB |",
        events as f64 / cpu_seconds
    );
}

fn quiet(command: &mut Command) -> Child {
    command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
}

fn at_size(events: u64, folder: &Path) {
    let (archive, key) = (folder.join("archive"), folder.join("key.pub"));
    let _ = fs::remove_dir_all(folder);
    fs::create_dir_all(folder).unwrap();
    // `reconcile` keeps only the writes to topics that the cluster has.
    let kafka = Kafka::start(&[1], "");
    let topic_ids = GeneratedTrail::topics()
        .iter()
        .map(|(name, size)| kafka.topic_named(name, *size).id)
        .collect();
    let trail = GeneratedTrail { events, restarts: 2, crashes: 1, topic_ids, ..Default::default() };
    fs::write(&key, trail.public_key_pem()).unwrap();
    let mut import =
        quiet(kwitness(&["archive", "import", "-", "--to"]).arg(&archive).stdin(Stdio::piped()));
    let pipe = import.stdin.take().unwrap();
    let (facts, import) = std::thread::scope(|scope| {
        let import = scope.spawn(|| cost(import));
        (trail.write_to(pipe).unwrap(), import.join().unwrap())
    });
    println!(
        "\n| {} events, {} bytes each as JSON | |\n|---|---|",
        facts.events,
        facts.bytes / facts.events
    );
    report("`archive import`", facts.events, import);
    sizes(&archive, facts.events, facts.reads + facts.writes);
    report(
        "`verify`",
        facts.events,
        cost(quiet(kwitness(&["verify", "--whole", "--key"]).arg(&key).arg(&archive))),
    );
    let most = facts.events.min(10_000_000);
    report(
        "`query`, every event as JSON",
        most,
        cost(quiet(kwitness(&["query", "--limit", &most.to_string()]).arg(&archive))),
    );

    report("`access`", facts.events, cost(quiet(kwitness(&["access"]).arg(&archive))));
    let reconcile = ["reconcile", "--settle", "0s", "--cluster", &kafka.bootstrap(Open)];
    report("`reconcile`", facts.events, cost(quiet(kwitness(&reconcile).arg(&archive))));
    drop(kafka);
    pages(&archive, &key, &facts);

    println!(
        "\n| Question | `query`, CSV | `query`, JSON | DuckDB | Ratio, CSV | Ratio, JSON |\n|---|---|---|---|---|---|"
    );
    for question in questions(&facts, 14) {
        let time = |format: &str| {
            let once = |_| {
                let started = Instant::now();
                let output = kwitness(&["query", "--format", format])
                    .args(&question.args)
                    .arg(&archive)
                    .output()
                    .unwrap();
                assert!(output.status.success() && output.stdout.ends_with(b"\n"));
                started.elapsed().as_secs_f64() * 1e3
            };
            median((0..RUNS).map(once))
        };
        let (csv, json) = (time("csv"), time("json"));
        // DuckDB's time is that of the statement alone, while that of `query` includes its start.
        let results = run_sql("duckdb", archive.to_str().unwrap(), &[question.sql.as_str(); 3]);
        let peer = median(results.iter().map(|result| result["seconds"].as_f64().unwrap() * 1e3));
        println!(
            "| {} | {csv:.1} ms | {json:.1} ms | {peer:.0} ms | {:.1} | {:.1} |",
            question.args.join(" "),
            peer / csv,
            peer / json
        );
    }
}

/// A page's first results are there when its first card has ended.
fn pages(archive: &Path, key: &Path, facts: &Facts) {
    let console = Console::start(&["--key", key.to_str().unwrap()], archive);
    let asked: Vec<_> =
        questions(facts, 14).into_iter().flat_map(|question| question.args).collect();
    let value = |flag: &str| &asked[asked.iter().position(|arg| arg == flag).unwrap() + 1];
    let [topic, partition, offset, principal] =
        ["--topic", "--partition", "--offset", "--principal"].map(value);
    let read =
        kwitness(&["query", "--limit", "1", "--event", "Read"]).arg(archive).output().unwrap();
    let session =
        serde_json::from_slice::<serde_json::Value>(&read.stdout).unwrap()["sessionId"].take();
    println!("\n| Page of the console | First results | Whole page |\n|---|---|---|");
    for path in [
        "/".into(),
        format!("/record?topic={topic}&partition={partition}&offset={offset}"),
        "/topic".into(),
        format!("/topic?topic={topic}"),
        "/principal".into(),
        format!("/principal?principal={principal}"),
        format!("/session?session={}", session.as_str().unwrap()),
        "/search".into(),
        format!("/search?principal={principal}&event=Read"),
    ] {
        let once = |_| {
            let (started, mut first, mut page) = (Instant::now(), None, String::new());
            for part in BufReader::new(console.ask(&path)).split(b'>') {
                page += str::from_utf8(&part.unwrap()).unwrap();
                first = first.or_else(|| page.ends_with("</section").then(|| started.elapsed()));
            }
            assert!(page.ends_with("</html") && !page.contains("There is no answer"), "{page}");
            (first.unwrap().as_secs_f64(), started.elapsed().as_secs_f64())
        };
        let (first, whole): (Vec<_>, Vec<_>) = (0..3).map(once).unzip();
        println!("| `{path}` | {:.2} s | {:.2} s |", median(first), median(whole));
    }
    println!(
        "| The console's peak memory | {} MiB | |",
        peak_kib_of(console.daemon.pid()).unwrap() >> 10
    );
}

fn sizes(archive: &Path, events: u64, transfers: u64) {
    let snapshot = kwitness_trail::source::open_archive(&Location::Folder(archive.into())).unwrap();
    let groups = snapshot.files.iter().flat_map(|file| &file.entry.groups);
    let of_transfers: u64 = groups
        .filter(|group| group.holds_transfers())
        .map(|group| group.bytes.1 - group.bytes.0)
        .sum();
    let du = kwitness_integration_tests::process::run(Command::new("du").arg("-sb").arg(archive));
    let all: f64 = du.split('\t').next().unwrap().parse().unwrap();
    println!(
        "| Size of a `Read` or `Write` | {:.1} bytes |",
        of_transfers as f64 / transfers as f64
    );
    println!(
        "| Size of the whole archive, with its index | {:.1} bytes an event |",
        all / events as f64
    );
}

/// Has a proxy deliver a generated trail, which it finds in its journal.
fn emitters() {
    let trail = GeneratedTrail { events: 3_000_000, ..Default::default() };
    println!("\n| The emitters | |\n|---|---|");
    for emitter in [
        "archive: {to: archive, flushEvery: 10s}",
        "archive: {to: archive}",
        "log: {to: summaries, summarize: 5m}",
    ] {
        let launch = Launch::new(&scripted::agreeable())
            .sealed()
            .set("audit.journal.maxSize", "10GiB")
            .set("audit.emitters", &format!("[{{{emitter}, name: it}}]"));
        let (events, bytes) = write_journal(&trail, &launch.path("journal"));
        let mut proxy = launch.start();
        wait_until("the backlog", || {
            proxy.metric(r#"kwitness_emitter_delivered_events_total{emitter="it"}"#)
                >= events as f64
        });
        let (peak, cpu) = (
            proxy.memory("VmHWM") >> 10,
            kwitness_integration_tests::process::cpu_seconds(proxy.pid()),
        );
        proxy.stop();
        println!(
            "| `{emitter}` | {:.0} events a CPU second, {peak} MiB for the whole proxy |",
            events as f64 / cpu
        );
        match fs::metadata(proxy.path("summaries")) {
            Ok(summaries) => {
                println!("| Its output | 1/{} of the full trail |", bytes / summaries.len())
            }
            Err(_) => report(
                "`archive compact` after it",
                events,
                cost(quiet(kwitness(&["archive", "compact"]).arg(proxy.path("archive")))),
            ),
        }
    }
}

/// Writes the trail of one process as a journal, as `docs/journal.md` specifies it.
fn write_journal(trail: &GeneratedTrail, folder: &Path) -> (u64, u64) {
    fs::create_dir_all(folder).unwrap();
    let mut segment = None;
    let facts = trail.generate(|_, line| {
        let Stamp { seq, process, .. } = Stamp::of(line.trim_ascii_end()).unwrap();
        if seq % 50_000 == 1 {
            segment = Some(BufWriter::new(File::create(
                folder.join(format!("{:010}-{seq:020}.kwj", 1)),
            )?));
        }
        let checked = [
            &(line.len() as u32).to_be_bytes()[..],
            &1u32.to_be_bytes(),
            &seq.to_be_bytes(),
            process.as_bytes(),
            line,
        ]
        .concat();
        segment.as_mut().unwrap().write_all(
            &[b"\0KW\x01", &crc32fast::hash(&checked).to_be_bytes()[..], &checked].concat(),
        )
    });
    facts.map(|facts| (facts.events, facts.bytes)).unwrap()
}
