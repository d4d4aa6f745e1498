//! Changes the set of emitters while events flow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_events::DropReason;

use super::{Bus, Outlet, worker};
use crate::queue::Bookmark;
use crate::{Emitter, telemetry};

/// How long an outgoing emitter has to deliver what was published before the change.
const HANDOVER: Duration = Duration::from_secs(3);

impl Bus {
    /// Stops the emitters named in `outgoing`, and starts `incoming`. One that takes over a name goes
    /// on exactly where its predecessor stopped; one with a new name gets whatever any outgoing one
    /// left. So mending or renaming a failing emitter loses nothing.
    pub fn replace(
        &self,
        outgoing: &[String],
        incoming: Vec<(String, Box<dyn Emitter>)>,
    ) -> std::io::Result<()> {
        let (shared, deadline) = (&self.0, Instant::now() + HANDOVER);
        let published = shared.inbox.lock().published;
        shared.wait_until(deadline, |_| self.is_stored(published));
        let mark = shared.index.lock().end();
        // Until the newcomers are in, this keeps the queue from reclaiming what they will need.
        *shared.held_from.lock() = Some(mark);
        let old: Vec<_> =
            shared.outlets().into_iter().filter(|outlet| outgoing.contains(&outlet.name)).collect();
        old.iter().for_each(|outlet| outlet.retire_at(mark));
        shared.announce_progress();
        shared.wait_until(deadline, |_| {
            old.iter().all(|outlet| outlet.is_cancelled() || outlet.fault().is_some())
        });
        old.iter().for_each(|outlet| outlet.cancel());

        let (heirless, replaced): (Vec<_>, Vec<_>) =
            old.iter().partition(|outlet| incoming.iter().all(|(name, _)| *name != outlet.name));
        let earliest = heirless.iter().map(|outlet| outlet.position()).fold(mark, Ord::min);
        let mut outcome = Ok(());
        for (name, emitter) in incoming {
            let predecessor = replaced.iter().find(|outlet| outlet.name == name);
            let fresh = || Bookmark::at(if emitter.wants_backlog() { earliest } else { mark });
            let bookmark = predecessor.map_or_else(fresh, |old| {
                let mut left = old.bookmark.lock();
                Bookmark { gaps: std::mem::take(&mut left.gaps), ..left.clone() }
            });
            outcome = outcome.and(worker::spawn(shared, Outlet::new(name, bookmark), emitter));
        }
        for outlet in heirless {
            let gaps: Vec<_> = shared.index.lock().between(outlet.position(), mark).collect();
            outlet.skip(gaps, mark, DropReason::Removed);
            shared.inbox_filled.notify_one();
            shared.wait_until(Instant::now() + HANDOVER, |_| !outlet.has_unreported_gaps());
        }
        shared.outlets.lock().retain(|outlet| !old.iter().any(|gone| Arc::ptr_eq(gone, outlet)));
        *shared.held_from.lock() = None;
        for name in outgoing
            .iter()
            .filter(|name| shared.outlets().iter().all(|outlet| outlet.name != **name))
        {
            // A series cannot be removed, but it must not keep an alert firing.
            telemetry::emitter_up(name).set(1);
            telemetry::emitter_lag(name).set(0);
        }
        shared.announce_progress();
        outcome
    }
}
