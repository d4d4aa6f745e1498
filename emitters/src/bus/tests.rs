use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use kwitness_events::*;
use parking_lot::Mutex;

use super::{Bus, BusOptions, Delivery};
use crate::{Batch, Emitter};

/// A destination that can be switched off.
#[derive(Clone, Default)]
struct Sink {
    lines: Arc<Mutex<Vec<Line>>>,
    is_down: Arc<AtomicBool>,
}

impl Emitter for Sink {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        anyhow::ensure!(!self.is_down.load(Ordering::Relaxed), "switched off");
        for record in batch.records() {
            match record.parse()? {
                Line { body: Body::ClientAccept(accept), .. }
                    if accept.local_address == "poison" =>
                {
                    delivery.reject(&record, "poison");
                }
                line => self.lines.lock().push(line),
            }
        }
        Ok(())
    }
}

impl Sink {
    fn down() -> Self {
        Self { is_down: Arc::new(true.into()), ..Self::default() }
    }

    fn seqs(&self) -> Vec<u64> {
        self.lines.lock().iter().map(|line| line.seq).collect()
    }

    fn gaps(&self) -> Vec<EventsDropped> {
        let gap = |line: &Line| match &line.body {
            Body::EventsDropped(gap) => Some(gap.clone()),
            _ => None,
        };
        self.lines.lock().iter().filter_map(gap).collect()
    }
}

fn options(when_full: WhenFull) -> BusOptions {
    let process = Process { process_uuid: uuid::Uuid::new_v4(), instance_name: None };
    BusOptions {
        process,
        journal: None,
        capacity: 16 << 10,
        when_full,
        is_strict: false,
        signer: None,
        checkpoint_interval: Duration::from_secs(10),
    }
}

fn start(options: BusOptions, sinks: &[(&str, &Sink)]) -> Bus {
    let boxed = |(name, sink): &(&str, &Sink)| {
        (name.to_string(), Box::new((*sink).clone()) as Box<dyn Emitter>)
    };
    let bus = Bus::start(options, sinks.iter().map(boxed).collect(), |_| {}).unwrap();
    wait_for(|| {
        sinks
            .iter()
            .all(|(_, sink)| sink.is_down.load(Ordering::Relaxed) || !sink.seqs().is_empty())
    });
    bus
}

fn event(text: &str) -> Event {
    Event::of_process(
        Timestamp::now(),
        Body::ClientAccept(ClientAccept { local_address: text.into(), via_address: None }),
    )
}

fn soon() -> Instant {
    Instant::now() + Duration::from_secs(20)
}

fn wait_for(condition: impl Fn() -> bool) {
    let deadline = soon();
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Publishes in small steps, so that a working emitter never falls a full queue behind.
fn publish_paced(bus: &Bus, healthy: &Sink, count: usize) {
    for _ in 0..count / 20 {
        let before = healthy.lines.lock().len();
        bus.publish((0..20).map(|_| event("x")));
        wait_for(|| healthy.lines.lock().len() >= before + 20);
    }
}

#[test]
fn every_emitter_gets_every_event_in_one_order() {
    let (a, b) = (Sink::default(), Sink::default());
    let bus = start(options(WhenFull::Block), &[("a", &a), ("b", &b)]);
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let bus = &bus;
            scope.spawn(move || {
                for n in 0..500 {
                    bus.publish([event(&format!("{thread}-{n}"))]);
                }
            });
        }
    });
    assert!(bus.shut_down(event("last"), soon()));
    assert_eq!(a.seqs(), (1..=2002).collect::<Vec<_>>());
    assert_eq!(*a.lines.lock(), *b.lines.lock());
    assert!(a.lines.lock().is_sorted_by(|x, y| x.process_age_micros < y.process_age_micros));
}

#[test]
fn block_holds_traffic_names_the_emitter_and_loses_nothing() {
    let (healthy, stuck) = (Sink::default(), Sink::down());
    let bus = start(options(WhenFull::Block), &[("healthy", &healthy), ("stuck", &stuck)]);
    publish_paced(&bus, &healthy, 200);
    wait_for(|| !bus.has_room());
    assert_eq!(
        bus.faults(),
        ["emitter stuck has filled the queue, so traffic waits: switched off"]
    );

    stuck.is_down.store(false, Ordering::Relaxed);
    futures_executor::block_on(bus.room());
    assert!(bus.flush(soon()));
    assert_eq!(stuck.seqs(), (1..=201).collect::<Vec<_>>());
    assert_eq!(bus.faults(), [""; 0]);
}

#[test]
fn drop_reports_the_exact_gap_and_spares_the_other_emitters() {
    let (healthy, stuck) = (Sink::default(), Sink::down());
    let bus = start(options(WhenFull::Drop), &[("healthy", &healthy), ("stuck", &stuck)]);
    publish_paced(&bus, &healthy, 600);
    assert!(bus.has_room());
    stuck.is_down.store(false, Ordering::Relaxed);
    assert!(bus.flush(soon()));

    let all = healthy.seqs();
    assert_eq!(all, (1..=all.len() as u64).collect::<Vec<_>>());
    let gaps = stuck.gaps();
    assert!(
        !gaps.is_empty()
            && gaps.iter().all(|gap| gap.emitter == "stuck" && gap.reason == DropReason::QueueFull)
    );
    let mut accounted = stuck.seqs();
    accounted.extend(gaps.iter().flat_map(|gap| gap.first_seq..=gap.last_seq));
    accounted.sort();
    assert_eq!(accounted, all);
}

#[test]
fn a_rejected_event_becomes_a_gap() {
    let sink = Sink::default();
    let bus = start(options(WhenFull::Block), &[("picky", &sink)]);
    bus.publish([event("a"), event("poison"), event("b")]);
    assert!(bus.flush(soon()));
    assert_eq!(sink.seqs(), [1, 2, 4, 5]);
    let gap = &sink.gaps()[0];
    assert_eq!((gap.first_seq, gap.last_seq, gap.reason), (3, 3, DropReason::Rejected));
}

#[test]
fn shutdown_tells_the_other_emitters_what_a_dead_one_missed() {
    let (healthy, dead) = (Sink::default(), Sink::down());
    let bus = start(options(WhenFull::Block), &[("healthy", &healthy), ("dead", &dead)]);
    publish_paced(&bus, &healthy, 20);
    assert!(!bus.shut_down(event("last"), Instant::now() + Duration::from_secs(2)));
    assert_eq!(healthy.seqs().last(), Some(&23));
    let gap = &healthy.gaps()[0];
    assert_eq!(
        (gap.emitter.as_str(), gap.first_seq, gap.last_seq, gap.reason),
        ("dead", 1, 23, DropReason::Shutdown)
    );
}
