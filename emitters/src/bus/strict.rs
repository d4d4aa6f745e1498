//! What traffic waits for in strict delivery: its events, or the notes on those that are still being
//! coalesced.

use std::sync::atomic::Ordering;

use kwitness_events::Event;
use kwitness_events::unfinished::Notes;

use super::{Bus, wait_for};

/// All that was published up to some moment.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    events: u64,
    notes: u64,
}

impl Bus {
    /// Like [`Self::publish`], for a session.
    #[doc(hidden)]
    pub fn publish_noted(&self, (events, notes): (Vec<Event>, Notes)) -> Ticket {
        let position = if self.is_strict() { self.0.write_ahead.add(&notes) } else { 0 };
        if !events.is_empty() || !notes.ended.is_empty() {
            self.enqueue(events, &notes);
        }
        Ticket { events: self.0.awaited.load(Ordering::Acquire), notes: position }
    }

    /// A ticket for every event and note so far.
    pub fn ticket_for_all(&self) -> Ticket {
        Ticket { events: self.publish(None), notes: self.0.write_ahead.add(&Notes::default()) }
    }

    pub fn is_durable(&self, ticket: Ticket) -> bool {
        self.is_stored(ticket.events) && self.0.write_ahead.is_synced(ticket.notes)
    }

    /// Leaves the sync to the sequencer.
    pub async fn durable(&self, ticket: Ticket) {
        if !self.0.write_ahead.is_synced(ticket.notes) {
            self.0.inbox.lock().is_awaited = true;
            self.0.inbox_filled.notify_one();
        }
        wait_for(&self.0.storing, || self.is_durable(ticket)).await;
    }

    /// Syncs on this thread if the disk is quick.
    pub async fn make_durable(&self, ticket: Ticket) {
        if !self.0.write_ahead.is_synced(ticket.notes) {
            // The thread's other sessions go first, so that one sync covers their notes too.
            tokio::task::yield_now().await;
        }
        if !self.0.write_ahead.is_synced(ticket.notes) {
            self.0.write_ahead.try_sync(ticket.notes);
        }
        self.durable(ticket).await;
    }
}
