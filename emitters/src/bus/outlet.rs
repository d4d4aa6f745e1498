//! What the bus knows of one emitter: its position, its health and its gaps.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use kwitness_events::text::printable;
use kwitness_events::{DropReason, Kind, Timestamp, chain};
use parking_lot::Mutex;
use uuid::Uuid;

use crate::queue::{Bookmark, Gap, Position};
use crate::{Batch, Record, telemetry};

/// A failure is on stderr at once, and again after this long if it lasts.
const REMINDER: Duration = Duration::from_secs(30);

pub(super) struct Outlet {
    pub name: String,
    pub bookmark: Mutex<Bookmark>,
    pub lag: metrics::Gauge,
    pub wants_reopening: AtomicBool,
    /// The latest cause, and when a cause was last printed.
    fault: Mutex<Option<(String, Instant)>>,
    is_cancelled: AtomicBool,
    retires_at: Mutex<Option<Position>>,
    /// Whether it has lost events since it last caught up.
    is_overrun: AtomicBool,
}

impl Outlet {
    pub fn new(name: String, bookmark: Bookmark) -> Arc<Self> {
        telemetry::emitter_up(&name).set(1);
        telemetry::emitter_last_delivery(&name).increment(0);
        for counter in
            [telemetry::emitter_errors, telemetry::emitter_delivered, telemetry::emitter_dropped]
        {
            counter(&name).increment(0);
        }
        Arc::new(Self {
            lag: telemetry::emitter_lag(&name),
            name,
            bookmark: Mutex::new(bookmark),
            wants_reopening: AtomicBool::new(false),
            fault: Mutex::default(),
            retires_at: Mutex::default(),
            is_cancelled: AtomicBool::new(false),
            is_overrun: AtomicBool::new(false),
        })
    }

    pub fn position(&self) -> Position {
        self.bookmark.lock().position
    }

    pub fn has_unreported_gaps(&self) -> bool {
        self.bookmark.lock().gaps.has_unreported()
    }

    pub fn has_delivered(&self, end: Position) -> bool {
        self.position() >= end && !self.has_unreported_gaps()
    }

    pub fn delivered(&self, batch: &Batch, count: u64, after: Position) {
        let last_digest = batch.last_line().map(|line| hex::encode(chain::digest(line)));
        let mut bookmark = self.bookmark.lock();
        bookmark.gaps.forget_reports_before(after);
        (bookmark.position, bookmark.last_digest) = (after, last_digest);
        drop(bookmark);
        telemetry::emitter_delivered(&self.name).increment(count);
        telemetry::emitter_last_delivery(&self.name).set(Timestamp::now().micros() as f64 / 1e6);
        if self.fault.lock().take().is_some() {
            telemetry::emitter_up(&self.name).set(1);
            tracing::info!("emitter {} delivers again", self.name);
        }
    }

    /// Moves on to `to`, past `gaps`.
    pub fn skip(&self, gaps: Vec<Gap>, to: Position, reason: DropReason) {
        let mut bookmark = self.bookmark.lock();
        bookmark.gaps.lose_reports_before(to);
        bookmark.position = bookmark.position.max(to);
        for gap in gaps {
            telemetry::emitter_dropped(&self.name).increment(gap.len());
            let preceding = bookmark.last_digest.take();
            bookmark.gaps.add(gap, reason, preceding);
        }
    }

    pub fn set_overrun(&self, is_overrun: bool) {
        if !self.is_overrun.swap(is_overrun, Ordering::Relaxed) && is_overrun {
            tracing::error!(
                "emitter {} is a full queue behind, and its oldest events are being dropped",
                self.name
            );
        }
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.lock().as_ref().map(|(cause, _)| cause.clone())
    }

    pub fn failing(&self, cause: &str) {
        let (cause, now) = (printable(cause).into_owned(), Instant::now());
        let mut fault = self.fault.lock();
        let printed =
            fault.take().map(|(_, printed)| printed).filter(|printed| now - *printed < REMINDER);
        *fault = Some((cause.clone(), printed.unwrap_or(now)));
        drop(fault);
        telemetry::emitter_errors(&self.name).increment(1);
        telemetry::emitter_up(&self.name).set(0);
        if printed.is_none() {
            tracing::error!("emitter {} cannot deliver: {cause}", self.name);
        }
    }

    /// Lets the emitter finish what comes before `mark`, and then stop.
    pub fn retire_at(&self, mark: Position) {
        *self.retires_at.lock() = Some(mark);
    }

    pub fn is_retired(&self) -> bool {
        self.retires_at.lock().is_some_and(|mark| self.position() >= mark)
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}

/// An emitter's line to the bus while it delivers one batch.
pub struct Delivery {
    outlet: Arc<Outlet>,
    process: Uuid,
    pub(super) wait: std::cell::Cell<Duration>,
    /// Each rejected event, the digest of the one before, and whether the trail should say so.
    rejected: RefCell<Vec<(u64, Option<String>, bool)>>,
}

impl Delivery {
    pub(super) fn new(outlet: Arc<Outlet>, process: Uuid) -> Self {
        Self { outlet, process, wait: Default::default(), rejected: RefCell::default() }
    }

    /// Reports trouble that the emitter is still working to overcome.
    pub fn failing(&self, cause: &str) {
        self.outlet.failing(cause);
    }

    /// If the batch fails, it is not offered again before this long, up to an hour.
    pub fn retry_after(&self, wait: Duration) {
        self.wait.set(wait.min(Duration::from_secs(3600)));
    }

    /// Whether the bus has given up on this batch. An emitter that waits long should look often.
    pub fn is_cancelled(&self) -> bool {
        self.outlet.is_cancelled()
    }

    /// Gives up on an event that the destination will never take. It counts only if the batch
    /// then succeeds, and becomes an `EventsDropped`.
    pub fn reject(&self, record: &Record, cause: &str) {
        let (name, seq) = (&self.outlet.name, record.seq);
        tracing::error!(
            "emitter {name} drops event {seq} of process {}: {}",
            self.process,
            printable(cause)
        );
        // Reporting a rejected report, or the seal that follows it, would never end.
        let is_report = record.head().is_ok_and(|head| {
            [Kind::EventsDropped.name(), Kind::Checkpoint.name()].contains(&head.event)
        });
        self.rejected.borrow_mut().push((
            seq,
            chain::prev_of(record.json).map(hex::encode),
            !is_report,
        ));
    }

    /// Books the rejections, and returns their number.
    pub(super) fn finish(self) -> u64 {
        let rejected = self.rejected.into_inner();
        let count = rejected.len() as u64;
        telemetry::emitter_dropped(&self.outlet.name).increment(count);
        for (seq, preceding, _) in
            rejected.into_iter().filter(|(.., is_worth_an_event)| *is_worth_an_event)
        {
            self.outlet.bookmark.lock().gaps.add(
                Gap { process: self.process, first: seq, last: seq },
                DropReason::Rejected,
                preceding,
            );
        }
        count
    }
}
