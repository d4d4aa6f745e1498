//! Shuts the bus down by a deadline. Every event is then delivered, kept in the journal, or
//! reported as lost.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::Event;

use super::{Bus, EmitterFeed};

/// Time reserved before the deadline, so that the final events can reach the emitters that work.
const FINAL_FLUSH: Duration = Duration::from_secs(1);

impl Bus {
    /// Ends the stream with `last`, and gives the emitters until `deadline` to deliver. Returns
    /// whether every event is delivered or in the journal.
    pub fn shut_down(&self, last: Event, deadline: Instant) -> bool {
        let (shared, has_journal) = (&self.0, self.0.options.journal.is_some());
        if !has_journal {
            // Events that an emitter has not delivered by the deadline are lost, and the trail must
            // record that.
            if !self.flush(
                deadline - FINAL_FLUSH.min(deadline.saturating_duration_since(Instant::now()) / 2),
            ) {
                let end = shared.index.lock().end();
                let late = shared.feeds().into_iter().filter(|feed| feed.position() < end);
                shared.inbox.lock().late = late.map(|feed| feed.name.clone()).collect();
            }
        }
        shared.inbox.lock().last = Some(last);
        shared.inbox_filled.notify_one();
        let is_stored = shared.wait_until(deadline, |_| shared.inbox.lock().is_finished);
        self.wait_for_emitters(deadline, |feed| has_journal && feed.fault().is_some());

        let mut is_complete = is_stored;
        if !is_stored {
            let lost = shared.inbox.lock().published + 1 - shared.stored.load(Ordering::Acquire);
            tracing::error!(
                "the last {lost} events could not be written to the journal in time, and are lost"
            );
        }
        for feed in shared.feeds() {
            feed.cancel();
            let (name, position) = (&feed.name, feed.position());
            match shared.index.lock().count(position) {
                0 => {}
                left if has_journal => tracing::warn!(
                    "emitter {name} has {left} events left in the journal, for the next start"
                ),
                left => {
                    is_complete = false;
                    tracing::error!(
                        "emitter {name} has not delivered the last {left} events, from seq {}; they are lost to it",
                        position.seq
                    );
                }
            }
        }
        // This lets the sequencer save the emitters' positions and end.
        shared.inbox.lock().is_released = true;
        shared.announce_progress();
        shared.wait_until(Instant::now() + FINAL_FLUSH, |_| {
            !is_stored || shared.feeds.lock().is_empty()
        });
        is_complete
    }

    /// Waits until every emitter has delivered all that was published, or until `deadline`.
    pub fn flush(&self, deadline: Instant) -> bool {
        self.wait_for_emitters(deadline, |_| false)
    }

    fn wait_for_emitters(
        &self,
        deadline: Instant,
        is_excused: impl Fn(&EmitterFeed) -> bool,
    ) -> bool {
        let published = self.0.inbox.lock().published;
        self.0.wait_until(deadline, |_| self.is_stored(published));
        self.0.flushes_wanted.fetch_add(1, Ordering::Relaxed);
        self.0.announce_progress();
        let is_delivered = self.0.wait_until(deadline, |index| {
            let is_done = |feed: &Arc<EmitterFeed>| {
                feed.is_cancelled() || feed.has_delivered(index.end()) || is_excused(feed)
            };
            self.is_stored(published) && index.end().seq > 1 && self.0.feeds().iter().all(is_done)
        });
        self.0.flushes_wanted.fetch_sub(1, Ordering::Relaxed);
        is_delivered
    }
}
