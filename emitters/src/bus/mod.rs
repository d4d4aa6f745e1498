//! The event bus: one ordered stream of events from every session to every emitter.
//!
//! Sessions publish events to the inbox. The sequencer thread takes them from there, numbers,
//! serializes and chains them, and appends them to the queue, which is either the journal or
//! memory. Each emitter has a worker thread that reads the queue from its own position, much as a
//! consumer group reads a partition. A segment of the queue is removed when every emitter has
//! passed it.
//!
//! Invariants:
//! - Publishing never blocks and never fails. Backpressure comes from sessions checking
//!   [`Bus::has_room`] before they take another frame.
//! - All emitters see the same events in the same order, and none sees an event before it is
//!   stored.
//! - An emitter's position moves only past events that it has delivered or that are recorded as its
//!   gap. Delivery is at least once.
//! - A gap is reported by an `EventsDropped` event. The only exception is an `EventsDropped` or a
//!   `Checkpoint` that an emitter rejects.

mod backlog;
mod delivery;
mod emitter_feed;
mod health;
#[cfg(test)]
mod power_cut;
mod replace;
mod sealer;
mod sequencer;
mod shutdown;
mod start;
mod store;
mod strict;
#[cfg(test)]
mod tests;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use kwitness_events::chain::Signer;
use kwitness_events::unfinished::{Entry, Notes};
use kwitness_events::{Event, Process};
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

pub use self::delivery::Delivery;
use self::emitter_feed::EmitterFeed;
pub use self::strict::Ticket;
use crate::queue::{Index, Position, Storage, WriteAhead};

/// The most events that may wait in the inbox. Beyond this, sessions wait even with `whenFull:
/// drop`, because the sequencer depends on no emitter and will catch up.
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
    storage: Arc<dyn Storage>,
    write_ahead: WriteAhead,
    index: Arc<Mutex<Index>>,
    /// Notified when events are appended or an emitter's position moves. It is used with the
    /// `index` lock.
    progress: Condvar,
    feeds: Mutex<Vec<Arc<EmitterFeed>>>,
    /// While a reload replaces emitters, events from this position on must stay in the queue.
    retain_from: Mutex<Option<Position>>,
    inbox: Mutex<Inbox>,
    inbox_filled: Condvar,
    /// Whether sessions must wait, because the inbox or the queue is full or the disk is failing.
    is_holding: AtomicBool,
    /// How many of the published events have been stored in the queue.
    stored: AtomicU64,
    /// In strict delivery: how many events must be stored before more traffic passes.
    awaited: AtomicU64,
    /// Every event that is not in the queue yet will have a higher `processAgeMicros` than this.
    age_micros: AtomicU64,
    /// How many callers wait for the emitters to deliver what they hold back.
    flushes_wanted: AtomicU64,
    /// Signalled when the sequencer has made room.
    room: Notify,
    /// Signalled when `stored` has risen.
    storing: Notify,
}

#[derive(Default)]
struct Published {
    events: Vec<Event>,
    /// Which of the events, by its index, stands for which entry of the notes.
    finished: Vec<(usize, Entry)>,
    /// The windows whose notes are not needed once these events are stored.
    ended: Vec<uuid::Uuid>,
}

#[derive(Default)]
struct Inbox {
    new: Published,
    /// Whether someone waits for the sequencer, so that it must not linger.
    is_awaited: bool,
    /// How many events were ever published.
    published: u64,
    /// The event that ends the stream.
    last: Option<Event>,
    next_signer: Option<Option<Arc<Signer>>>,
    /// Whether traffic must wait, for a full queue or a failing disk.
    is_blocked: bool,
    disk_fault: Option<String>,
    /// The emitters that were still behind at the deadline of a shutdown without a journal.
    late: Vec<String>,
    /// Whether the sequencer has stored the last event.
    is_finished: bool,
    /// Whether the shutdown has stopped the emitters, so that the sequencer can save their
    /// positions.
    is_released: bool,
}

impl Bus {
    /// Publishes the events in order, and returns a ticket for [`Self::is_stored`]. It never waits
    /// and never fails, because these things have already happened and must be recorded. A
    /// publisher checks [`Self::has_room`] before it lets more happen.
    pub fn publish(&self, events: impl IntoIterator<Item = Event>) -> u64 {
        self.enqueue(events, &Notes::default())
    }

    fn enqueue(&self, events: impl IntoIterator<Item = Event>, notes: &Notes) -> u64 {
        let inbox = &mut *self.0.inbox.lock();
        let Published { events: all, finished, ended } = &mut inbox.new;
        let before = all.len();
        all.extend(events);
        finished.extend(notes.finished.iter().map(|(index, entry)| (before + index, *entry)));
        ended.extend(&notes.ended);
        inbox.published += (all.len() - before) as u64;
        // Nobody waits for an event whose notes are on disk.
        if self.is_strict() && all.len() - before > notes.finished.len() {
            self.0.awaited.store(inbox.published, Ordering::Release);
            inbox.is_awaited = true;
        }
        if before == 0 || all.len() >= MAX_INBOX / 4 || inbox.is_awaited {
            self.0.inbox_filled.notify_one();
        }
        self.0.update_holding(inbox);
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
            && self.0.inbox.lock().new.events.len() < 2 * MAX_INBOX
    }

    pub async fn room(&self) {
        wait_for(&self.0.room, || self.has_room()).await;
    }

    /// Changes the signing key. The old key seals the events so far, and the new one seals all
    /// later events.
    pub fn set_signer(&self, signer: Option<Arc<Signer>>) {
        self.0.inbox.lock().next_signer = Some(signer);
    }

    /// Has each emitter open its files again before its next batch.
    pub fn reopen(&self) {
        self.0.feeds().iter().for_each(|feed| feed.wants_reopening.store(true, Ordering::Relaxed));
    }

    /// Describes the current problems: one line if the journal cannot be written, and one for each
    /// emitter that is failing or whose backlog pauses traffic.
    pub fn faults(&self) -> Vec<String> {
        let index = self.0.index.lock();
        let is_full = self.is_blocked() && index.bytes() >= self.0.options.capacity;
        let oldest = index.oldest().map(|segment| segment.end());
        drop(index);
        let fault = |feed: &Arc<EmitterFeed>| {
            let holds_traffic = is_full && Some(feed.position()) < oldest;
            let cause = feed.fault().or(holds_traffic.then(|| "it is too slow".into()))?;
            let effect = if holds_traffic {
                "has filled the queue, so traffic waits"
            } else {
                "cannot deliver"
            };
            Some(format!("emitter {} {effect}: {cause}", feed.name))
        };
        let disk = self.0.inbox.lock().disk_fault.clone();
        disk.into_iter().chain(self.0.feeds().iter().filter_map(fault)).collect()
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
    fn feeds(&self) -> Vec<Arc<EmitterFeed>> {
        self.feeds.lock().clone()
    }

    fn update_holding(&self, inbox: &Inbox) {
        let is_holding = inbox.is_blocked || inbox.new.events.len() >= MAX_INBOX;
        if self.is_holding.swap(is_holding, Ordering::Relaxed) && !is_holding {
            self.room.notify_waiters();
        }
    }

    /// Wakes the threads that wait for progress. Taking the lock first ensures that none is between
    /// checking its condition and starting to wait.
    fn announce_progress(&self) {
        drop(self.index.lock());
        self.progress.notify_all();
    }

    fn wait_until(&self, deadline: Instant, is_met: impl Fn(&Index) -> bool) -> bool {
        let mut index = self.index.lock();
        while !is_met(&index) {
            // Wake up regularly, because nothing notifies when an emitter reports a fault in the
            // middle of a batch.
            self.progress
                .wait_until(&mut index, deadline.min(Instant::now() + Duration::from_millis(500)));
            if Instant::now() >= deadline {
                return is_met(&index);
            }
        }
        true
    }
}
