//! One ordered stream of events, from every session to every emitter.

mod gaps;
mod outlet;
mod replace;
mod sequencer;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use kwitness_events::{Event, Process};
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

pub use self::outlet::Delivery;
use self::outlet::Outlet;
use self::sequencer::Sequencer;
use crate::queue::{Index, Memory, Position, Volume};
use crate::{Emitter, telemetry};

/// Events waiting to be numbered. Beyond this, sessions wait whatever `whenFull` says: the
/// sequencer needs only the processor to catch up.
const MAX_INBOX: usize = 8192;
/// Kept back from a shutdown's deadline, for the last events to reach the emitters that work.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub struct BusOptions {
    pub process: Process,
    /// The size of the queue, in bytes.
    pub capacity: u64,
    pub when_full: WhenFull,
}

#[derive(Clone)]
pub struct Bus(Arc<Shared>);

struct Shared {
    options: BusOptions,
    volume: Arc<dyn Volume>,
    index: Arc<Mutex<Index>>,
    /// Signalled with `index` when events are appended or an outlet moves.
    progress: Condvar,
    outlets: Mutex<Vec<Arc<Outlet>>>,
    held_from: Mutex<Option<Position>>,
    inbox: Mutex<Inbox>,
    inbox_filled: Condvar,
    is_holding: AtomicBool,
    /// Signalled when the sequencer has made room or stored events.
    sessions: Notify,
}

#[derive(Default)]
struct Inbox {
    events: Vec<Event>,
    /// How many events were ever published, and how many of them the queue has.
    published: u64,
    stored: u64,
    /// The event that ends the stream.
    last: Option<Event>,
    is_queue_full: bool,
    is_finished: bool,
}

impl Bus {
    pub fn start(
        options: BusOptions,
        emitters: Vec<(String, Box<dyn Emitter>)>,
    ) -> anyhow::Result<Self> {
        let mut index = Index::default();
        index.begin_run(options.process.process_uuid);
        let start = index.end();
        telemetry::queue_capacity().set(options.capacity as f64);
        let shared = Arc::new(Shared {
            options,
            volume: Arc::new(Memory::default()),
            index: Arc::new(Mutex::new(index)),
            progress: Condvar::new(),
            outlets: Mutex::default(),
            held_from: Mutex::default(),
            inbox: Mutex::default(),
            inbox_filled: Condvar::new(),
            is_holding: AtomicBool::new(false),
            sessions: Notify::new(),
        });
        for (name, emitter) in emitters {
            worker::spawn(&shared, Outlet::new(name, start), emitter)?;
        }
        let sequencer = Sequencer::new(shared.clone());
        std::thread::Builder::new().name("sequencer".into()).spawn(|| sequencer.run())?;
        Ok(Self(shared))
    }

    /// Takes the events, in order. It never waits and never refuses, because what has happened
    /// must be recorded: a publisher asks [`Self::has_room`] before it lets more happen.
    pub fn publish(&self, events: impl IntoIterator<Item = Event>) {
        let mut inbox = self.0.inbox.lock();
        let before = inbox.events.len();
        inbox.events.extend(events);
        inbox.published += (inbox.events.len() - before) as u64;
        self.0.update_holding(&inbox);
        if before == 0 || inbox.events.len() >= MAX_INBOX / 4 {
            self.0.inbox_filled.notify_one();
        }
    }

    pub fn has_room(&self) -> bool {
        !self.0.is_holding.load(Ordering::Relaxed)
    }

    /// Whether a full queue can still take the few events of another proxy's emitter. Two proxies
    /// that audit into each other would otherwise wait for each other for ever.
    pub fn has_reserve(&self) -> bool {
        let capacity = self.0.options.capacity;
        self.0.index.lock().bytes() < capacity + (capacity / 4).max(4 << 20)
            && self.0.inbox.lock().events.len() < 2 * MAX_INBOX
    }

    pub async fn room(&self) {
        self.0.sessions_wait_until(|| self.has_room()).await;
    }

    /// What is wrong, one line for each emitter that is failing or holding traffic back.
    pub fn faults(&self) -> Vec<String> {
        let is_full = self.is_blocked();
        let oldest = self.0.index.lock().oldest().map(|segment| segment.end());
        let fault = |outlet: &Arc<Outlet>| {
            let holds_traffic = is_full && Some(outlet.position()) < oldest;
            let cause = outlet.fault().or(holds_traffic.then(|| "it is too slow".into()))?;
            let effect = if holds_traffic {
                "has filled the queue, so traffic waits"
            } else {
                "cannot deliver"
            };
            Some(format!("emitter {} {effect}: {cause}", outlet.name))
        };
        self.0.outlets().iter().filter_map(fault).collect()
    }

    /// Whether traffic waits because the queue takes no more.
    pub fn is_blocked(&self) -> bool {
        self.0.inbox.lock().is_queue_full
    }

    /// Ends the stream with `last`, and gives the emitters until `deadline` to deliver. Returns
    /// whether they all did. What one of them misses is reported to the others and on stderr.
    pub fn shut_down(&self, last: Event, deadline: Instant) -> bool {
        let reserve = LAST_WORDS.min(deadline.saturating_duration_since(Instant::now()) / 2);
        self.flush(deadline - reserve);
        self.0.inbox.lock().last = Some(last);
        self.0.inbox_filled.notify_one();
        self.0.wait_until(deadline, |_| self.0.inbox.lock().is_finished);
        self.flush(deadline);
        let end = self.0.index.lock().end();
        let mut is_complete = true;
        for outlet in self.0.outlets() {
            outlet.cancel();
            let missed: u64 =
                self.0.index.lock().between(outlet.position(), end).map(|gap| gap.len()).sum();
            if missed > 0 {
                is_complete = false;
                let (name, first) = (&outlet.name, outlet.position().seq);
                tracing::error!(
                    "emitter {name} has not delivered the last {missed} events, from seq {first}; they are lost to it"
                );
            }
        }
        self.0.announce_progress();
        is_complete
    }

    /// Waits until every emitter has delivered all that was published, or until `deadline`.
    pub fn flush(&self, deadline: Instant) -> bool {
        let published = self.0.inbox.lock().published;
        self.0.wait_until(deadline, |index| {
            let is_done =
                |outlet: &Arc<Outlet>| outlet.is_cancelled() || outlet.has_delivered(index.end());
            self.0.inbox.lock().stored >= published && self.0.outlets().iter().all(is_done)
        })
    }
}

impl Shared {
    fn outlets(&self) -> Vec<Arc<Outlet>> {
        self.outlets.lock().clone()
    }

    fn update_holding(&self, inbox: &Inbox) {
        self.is_holding
            .store(inbox.is_queue_full || inbox.events.len() >= MAX_INBOX, Ordering::Relaxed);
    }

    /// Taking the lock first keeps a waiter from missing the news between its look and its wait.
    fn announce_progress(&self) {
        drop(self.index.lock());
        self.progress.notify_all();
    }

    fn wait_until(&self, deadline: Instant, is_met: impl Fn(&Index) -> bool) -> bool {
        let mut index = self.index.lock();
        while !is_met(&index) {
            if self.progress.wait_until(&mut index, deadline).timed_out() {
                return false;
            }
        }
        true
    }

    async fn sessions_wait_until(&self, is_met: impl Fn() -> bool) {
        loop {
            let news = self.sessions.notified();
            if is_met() {
                return;
            }
            news.await;
        }
    }
}
