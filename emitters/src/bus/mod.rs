//! One ordered stream of events, from every session to every emitter.

mod backlog;
mod delivery;
mod health;
mod outlet;
mod replace;
mod sealer;
mod sequencer;
mod shutdown;
mod start;
mod store;
#[cfg(test)]
mod tests;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use kwitness_events::chain::Signer;
use kwitness_events::{Event, Process};
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

pub use self::delivery::Delivery;
use self::outlet::Outlet;
use crate::queue::{Index, Position, Volume};

/// Events waiting to be numbered. Beyond this, sessions wait whatever `whenFull` says: the
/// sequencer needs only the processor and the disk to catch up.
const MAX_INBOX: usize = 8192;

pub struct BusOptions {
    pub process: Process,
    /// The journal's folder. Without one the queue is in memory.
    pub journal: Option<PathBuf>,
    /// The size of the queue, in bytes.
    pub capacity: u64,
    pub when_full: WhenFull,
    /// Whether sessions wait for their events to be stored.
    pub is_strict: bool,
    pub signer: Option<Arc<Signer>>,
    pub checkpoint_interval: Duration,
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
    /// How many of the events published the queue has.
    stored: AtomicU64,
    /// Signalled when the sequencer has made room.
    room: Notify,
    /// Signalled when `stored` has risen.
    storing: Notify,
}

#[derive(Default)]
struct Inbox {
    events: Vec<Event>,
    /// How many events were ever published.
    published: u64,
    /// The event that ends the stream.
    last: Option<Event>,
    next_signer: Option<Option<Arc<Signer>>>,
    /// Whether traffic must wait, for a full queue or a failing disk.
    is_blocked: bool,
    disk_fault: Option<String>,
    /// The emitters that a shutdown without a journal has given up on.
    late: Vec<String>,
    /// Whether the last event is stored, and whether the shutdown has then stopped the emitters.
    is_finished: bool,
    is_released: bool,
}

impl Bus {
    /// Takes the events, in order, and returns a ticket for them. It never waits and never refuses,
    /// because what has happened must be recorded: a publisher asks [`Self::has_room`] before it
    /// lets more happen.
    pub fn publish(&self, events: impl IntoIterator<Item = Event>) -> u64 {
        let mut inbox = self.0.inbox.lock();
        let before = inbox.events.len();
        inbox.events.extend(events);
        inbox.published += (inbox.events.len() - before) as u64;
        self.0.update_holding(&inbox);
        if before == 0 || inbox.events.len() >= MAX_INBOX / 4 {
            self.0.inbox_filled.notify_one();
        }
        inbox.published
    }

    pub fn is_strict(&self) -> bool {
        self.0.options.is_strict
    }

    /// Whether the events of a ticket are in the queue, and with a journal, synced to disk.
    pub fn is_stored(&self, ticket: u64) -> bool {
        self.0.stored.load(Ordering::Acquire) >= ticket
    }

    pub async fn stored(&self, ticket: u64) {
        wait_for(&self.0.storing, || self.is_stored(ticket)).await;
    }

    pub fn has_room(&self) -> bool {
        !self.0.is_holding.load(Ordering::Relaxed)
    }

    /// Whether a full queue can still take the few events of another proxy's emitter. Two proxies
    /// that audit into each other would otherwise wait for each other for ever.
    pub fn has_reserve(&self) -> bool {
        let capacity = self.0.options.capacity;
        self.0.index.lock().bytes() < capacity + (capacity / 4).clamp(4 << 20, 64 << 20)
            && self.0.inbox.lock().events.len() < 2 * MAX_INBOX
    }

    pub async fn room(&self) {
        wait_for(&self.0.room, || self.has_room()).await;
    }

    /// Seals what there is with the old key, and all that follows with this one.
    pub fn set_signer(&self, signer: Option<Arc<Signer>>) {
        self.0.inbox.lock().next_signer = Some(signer);
    }

    /// Has each emitter open its files again before its next batch.
    pub fn reopen(&self) {
        self.0
            .outlets()
            .iter()
            .for_each(|outlet| outlet.wants_reopening.store(true, Ordering::Relaxed));
    }

    /// What is wrong: one line for the disk, and one for each emitter that fails or holds traffic back.
    pub fn faults(&self) -> Vec<String> {
        let index = self.0.index.lock();
        let is_full = self.is_blocked() && index.bytes() >= self.0.options.capacity;
        let oldest = index.oldest().map(|segment| segment.end());
        drop(index);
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
        let disk = self.0.inbox.lock().disk_fault.clone();
        disk.into_iter().chain(self.0.outlets().iter().filter_map(fault)).collect()
    }

    /// Whether traffic waits because the queue takes no more.
    pub fn is_blocked(&self) -> bool {
        self.0.inbox.lock().is_blocked
    }
}

async fn wait_for(news: &Notify, is_met: impl Fn() -> bool) {
    loop {
        let notified = news.notified();
        if is_met() {
            return;
        }
        notified.await;
    }
}

impl Shared {
    fn outlets(&self) -> Vec<Arc<Outlet>> {
        self.outlets.lock().clone()
    }

    fn update_holding(&self, inbox: &Inbox) {
        let is_holding = inbox.is_blocked || inbox.events.len() >= MAX_INBOX;
        if self.is_holding.swap(is_holding, Ordering::Relaxed) && !is_holding {
            self.room.notify_waiters();
        }
    }

    /// Taking the lock first keeps a waiter from missing the news between its look and its wait.
    fn announce_progress(&self) {
        drop(self.index.lock());
        self.progress.notify_all();
    }

    fn wait_until(&self, deadline: Instant, is_met: impl Fn(&Index) -> bool) -> bool {
        let mut index = self.index.lock();
        while !is_met(&index) {
            // An emitter that reports a fault from inside a batch signals nothing.
            self.progress
                .wait_until(&mut index, deadline.min(Instant::now() + Duration::from_millis(500)));
            if Instant::now() >= deadline {
                return is_met(&index);
            }
        }
        true
    }
}
