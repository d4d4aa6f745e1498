//! Ends the stream in bounded time, with every event saved or counted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_events::Event;

use super::{Bus, Outlet};

/// Kept back from the deadline, for the last events to reach the emitters that work.
const LAST_WORDS: Duration = Duration::from_secs(1);

impl Bus {
    /// Ends the stream with `last`, and gives the emitters until `deadline` to deliver. Returns
    /// whether every event is delivered or in the journal.
    pub fn shut_down(&self, last: Event, deadline: Instant) -> bool {
        let (shared, has_journal) = (&self.0, self.0.options.journal.is_some());
        if !has_journal {
            // What an emitter has not delivered by then is lost to it, and the trail must say so.
            if !self.flush(
                deadline - LAST_WORDS.min(deadline.saturating_duration_since(Instant::now()) / 2),
            ) {
                let end = shared.index.lock().end();
                let late = shared.outlets().into_iter().filter(|outlet| outlet.position() < end);
                shared.inbox.lock().late = late.map(|outlet| outlet.name.clone()).collect();
            }
        }
        shared.inbox.lock().last = Some(last);
        shared.inbox_filled.notify_one();
        let is_stored = shared.wait_until(deadline, |_| shared.inbox.lock().is_finished);
        self.wait_for_emitters(deadline, |outlet| has_journal && outlet.fault().is_some());

        let mut is_complete = is_stored;
        if !is_stored {
            let lost = shared.inbox.lock().published + 1
                - shared.stored.load(std::sync::atomic::Ordering::Acquire);
            tracing::error!("the journal has not taken the last {lost} events; they are lost");
        }
        for outlet in shared.outlets() {
            outlet.cancel();
            let (name, position) = (&outlet.name, outlet.position());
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
        shared.wait_until(Instant::now() + LAST_WORDS, |_| {
            !is_stored || shared.outlets.lock().is_empty()
        });
        is_complete
    }

    /// Waits until every emitter has delivered all that was published, or until `deadline`.
    pub fn flush(&self, deadline: Instant) -> bool {
        self.wait_for_emitters(deadline, |_| false)
    }

    fn wait_for_emitters(&self, deadline: Instant, is_excused: impl Fn(&Outlet) -> bool) -> bool {
        let published = self.0.inbox.lock().published;
        self.0.wait_until(deadline, |index| {
            let is_done = |outlet: &Arc<Outlet>| {
                outlet.is_cancelled() || outlet.has_delivered(index.end()) || is_excused(outlet)
            };
            self.is_stored(published) && index.end().seq > 1 && self.0.outlets().iter().all(is_done)
        })
    }
}
