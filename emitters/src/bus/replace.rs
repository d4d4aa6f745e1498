//! Changes the set of emitters while events flow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_events::DropReason;

use super::{Bus, EmitterFeed, worker};
use crate::queue::Cursor;
use crate::{Emitter, telemetry};

/// How long an outgoing emitter has to deliver what was published before the change.
const HANDOVER: Duration = Duration::from_secs(3);

impl Bus {
    /// Stops the emitters named in `outgoing`, and starts those in `incoming`.
    ///
    /// An incoming emitter with the name of an outgoing one continues from that one's position. An
    /// emitter with a new name starts at the earliest event that a removed emitter left
    /// undelivered. No events are therefore lost by fixing or renaming a failing emitter.
    pub fn replace(
        &self,
        outgoing: &[String],
        incoming: Vec<(String, Box<dyn Emitter>)>,
    ) -> std::io::Result<()> {
        let (shared, deadline) = (&self.0, Instant::now() + HANDOVER);
        let published = shared.inbox.lock().published;
        shared.wait_until(deadline, |_| self.is_stored(published));
        let handover_at = shared.index.lock().end();
        // Keep the queue from removing events that the incoming emitters will need.
        *shared.retain_from.lock() = Some(handover_at);
        let old: Vec<_> =
            shared.feeds().into_iter().filter(|feed| outgoing.contains(&feed.name)).collect();
        old.iter().for_each(|feed| feed.retire_at(handover_at));
        shared.announce_progress();
        shared.wait_until(deadline, |_| {
            old.iter().all(|feed| feed.is_cancelled() || feed.fault().is_some())
        });
        old.iter().for_each(|feed| feed.cancel());

        let (removed, replaced): (Vec<_>, Vec<_>) =
            old.iter().partition(|feed| incoming.iter().all(|(name, _)| *name != feed.name));
        let earliest = removed.iter().map(|feed| feed.position()).fold(handover_at, Ord::min);
        let mut outcome = Ok(());
        for (name, emitter) in incoming {
            let predecessor = replaced.iter().find(|feed| feed.name == name);
            let fresh = || Cursor::at(if emitter.wants_backlog() { earliest } else { handover_at });
            let cursor = predecessor.map_or_else(fresh, |old| {
                let mut left = old.cursor.lock();
                Cursor { gaps: std::mem::take(&mut left.gaps), ..left.clone() }
            });
            outcome = outcome.and(worker::spawn(shared, EmitterFeed::new(name, cursor), emitter));
        }
        for feed in removed {
            let gaps: Vec<_> = shared.index.lock().between(feed.position(), handover_at).collect();
            feed.skip(gaps, handover_at, DropReason::Removed);
            shared.inbox_filled.notify_one();
            shared.wait_until(Instant::now() + HANDOVER, |_| !feed.has_unreported_gaps());
        }
        shared.feeds.lock().retain(|feed| !old.iter().any(|gone| Arc::ptr_eq(gone, feed)));
        *shared.retain_from.lock() = None;
        for name in
            outgoing.iter().filter(|name| shared.feeds().iter().all(|feed| feed.name != **name))
        {
            // A metric's series cannot be removed, so reset it. Otherwise it could keep an alert
            // firing.
            telemetry::emitter_up(name).set(1);
            telemetry::emitter_lag(name).set(0);
            telemetry::emitter_held(name).set(0);
        }
        shared.announce_progress();
        outcome
    }
}
