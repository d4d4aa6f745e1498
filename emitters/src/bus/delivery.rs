//! What an emitter can tell the bus while it delivers one batch.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use kwitness_events::text::printable;
use kwitness_events::{DropReason, chain};
use uuid::Uuid;

use super::Outlet;
use crate::queue::Gap;
use crate::{Record, telemetry};

/// An emitter's line to the bus while it delivers one batch.
pub struct Delivery {
    outlet: Arc<Outlet>,
    process: Uuid,
    pub(super) wait: Cell<Duration>,
    pub(super) has_progressed: Cell<bool>,
    pub(super) wants_later_events: Cell<bool>,
    rejections: RefCell<Vec<Rejection>>,
}

struct Rejection {
    seq: u64,
    cause: String,
    /// The digest of the event before it.
    preceding: Option<String>,
    is_bookkeeping: bool,
}

impl Delivery {
    pub(super) fn new(outlet: Arc<Outlet>, process: Uuid) -> Self {
        outlet.health.begin_waiting();
        Self {
            outlet,
            process,
            wait: Cell::default(),
            has_progressed: Cell::default(),
            wants_later_events: Cell::default(),
            rejections: RefCell::default(),
        }
    }

    /// Reports trouble that the emitter is still working to overcome.
    pub fn failing(&self, cause: &str) {
        self.outlet.health.failing(cause);
    }

    /// Says that the destination has taken a part of the batch, so it is slow and does not hang.
    pub fn progressed(&self) {
        self.has_progressed.set(true);
        self.outlet.health.begin_waiting();
    }

    /// If the batch fails, it is not offered again before this long, up to an hour.
    pub fn retry_after(&self, wait: Duration) {
        self.wait.set(wait.min(Duration::from_secs(3600)));
    }

    /// If the batch fails, it is offered again with a sample of the events that follow it.
    pub(crate) fn ask_for_later_events(&self) {
        self.wants_later_events.set(true);
    }

    /// Whether the bus has given up on this batch. An emitter that waits long should look often.
    pub fn is_cancelled(&self) -> bool {
        self.outlet.is_cancelled()
    }

    /// Gives up on an event that the destination will never take. It counts only if the batch
    /// then succeeds, and becomes an `EventsDropped`. Fail the batch rather than reject an
    /// `EventsDropped` or a `Checkpoint`: their loss shows on stderr and in the metrics only.
    pub fn reject(&self, record: &Record, cause: &str) {
        self.rejections.borrow_mut().push(Rejection {
            seq: record.seq,
            cause: printable(cause).into_owned(),
            preceding: chain::prev_of(record.json).map(hex::encode),
            is_bookkeeping: record.is_bookkeeping(),
        });
    }

    /// Books the rejections, and returns their number.
    pub(super) fn finish(&self) -> u64 {
        let (name, process, mut rejections) =
            (&self.outlet.name, self.process, self.rejections.take());
        rejections.sort_by_key(|rejection| rejection.seq);
        let count = rejections.len() as u64;
        telemetry::emitter_dropped(name).increment(count);
        for Rejection { seq, cause, preceding, is_bookkeeping } in rejections {
            tracing::error!("emitter {name} drops event {seq} of process {process}: {cause}");
            // Reporting a rejected report, or the seal that follows it, would never end.
            if !is_bookkeeping {
                let gap = Gap { process, first: seq, last: seq };
                self.outlet.bookmark.lock().gaps.add(gap, DropReason::Rejected, preceding);
            }
        }
        count
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.outlet.health.end_waiting();
    }
}
