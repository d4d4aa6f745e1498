//! What an emitter can tell the bus while it delivers one batch.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use kwitness_events::text::printable;
use kwitness_events::{DropReason, chain};
use uuid::Uuid;

use super::EmitterFeed;
use crate::queue::Gap;
use crate::{Record, telemetry};

/// Lets an emitter report progress, problems and rejected events while it delivers one batch.
pub struct Delivery {
    feed: Arc<EmitterFeed>,
    process: Uuid,
    max_held_bytes: u64,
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
    pub(super) fn new(feed: Arc<EmitterFeed>, process: Uuid, max_held_bytes: u64) -> Self {
        feed.health.begin_waiting();
        Self {
            feed,
            process,
            max_held_bytes,
            wait: Cell::default(),
            has_progressed: Cell::default(),
            wants_later_events: Cell::default(),
            rejections: RefCell::default(),
        }
    }

    /// An emitter that [holds events back](crate::Emitter::held) must deliver them once the events
    /// since the first of them have this size. Otherwise it would fill the queue.
    pub fn max_held_bytes(&self) -> u64 {
        self.max_held_bytes
    }

    /// Reports a problem that the emitter is still retrying. It shows on stderr, in `/readyz` and
    /// in the metrics.
    pub fn failing(&self, cause: &str) {
        self.feed.health.failing(cause);
    }

    /// Reports that the destination has accepted a part of the batch, so that a slow destination is
    /// not reported as stalled.
    pub fn progressed(&self) {
        self.has_progressed.set(true);
        self.feed.health.begin_waiting();
    }

    /// If the batch fails, the bus waits at least this long before it retries. The wait is capped
    /// at an hour.
    pub fn retry_after(&self, wait: Duration) {
        self.wait.set(wait.min(Duration::from_secs(3600)));
    }

    /// If the batch fails, it is offered again with a sample of the events that follow it.
    pub(crate) fn ask_for_later_events(&self) {
        self.wants_later_events.set(true);
    }

    /// Whether the bus has given up on this batch, for a shutdown or a reload. An emitter should
    /// check this regularly during a long wait.
    pub fn is_cancelled(&self) -> bool {
        self.feed.is_cancelled()
    }

    /// Drops an event that the destination will never accept. This takes effect only if the batch
    /// then succeeds, and the bus reports it in an `EventsDropped`.
    ///
    /// An emitter should fail the batch rather than reject an `EventsDropped` or a `Checkpoint`,
    /// because the loss of those shows only on stderr and in the metrics.
    pub fn reject(&self, record: &Record, cause: &str) {
        self.rejections.borrow_mut().push(Rejection {
            seq: record.seq,
            cause: printable(cause).into_owned(),
            preceding: chain::prev_of(record.json).map(hex::encode),
            is_bookkeeping: record.is_bookkeeping(),
        });
    }

    /// Records the rejected events as gaps, and returns their number.
    pub(super) fn finish(&self) -> u64 {
        let (name, process, mut rejections) =
            (&self.feed.name, self.process, self.rejections.take());
        rejections.sort_by_key(|rejection| rejection.seq);
        let count = rejections.len() as u64;
        telemetry::emitter_dropped(name).increment(count);
        for Rejection { seq, cause, preceding, is_bookkeeping } in rejections {
            tracing::error!("emitter {name} drops event {seq} of process {process}: {cause}");
            // Reporting a rejected `EventsDropped` or `Checkpoint` would create another, without
            // end.
            if !is_bookkeeping {
                let gap = Gap { process, first: seq, last: seq };
                self.feed.cursor.lock().gaps.add(gap, DropReason::Rejected, preceding);
            }
        }
        count
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.feed.health.end_waiting();
    }
}
