//! The bus's state for one emitter: its position in the queue, its health, and the events that it
//! has missed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use kwitness_events::{DropReason, Timestamp};
use parking_lot::Mutex;

use super::health::Health;
use crate::queue::{Cursor, Gap, Position};
use crate::telemetry;

pub(super) struct EmitterFeed {
    pub name: String,
    pub cursor: Mutex<Cursor>,
    pub lag: metrics::Gauge,
    pub held: metrics::Gauge,
    pub wants_reopening: AtomicBool,
    pub health: Health,
    is_cancelled: AtomicBool,
    retires_at: Mutex<Option<Position>>,
    /// Whether it has lost events since it last caught up.
    is_overrun: AtomicBool,
}

impl EmitterFeed {
    pub fn new(name: String, cursor: Cursor) -> Arc<Self> {
        telemetry::emitter_last_delivery(&name).increment(0);
        for counter in
            [telemetry::emitter_errors, telemetry::emitter_delivered, telemetry::emitter_dropped]
        {
            counter(&name).increment(0);
        }
        Arc::new(Self {
            lag: telemetry::emitter_lag(&name),
            held: telemetry::emitter_held(&name),
            health: Health::new(&name),
            name,
            cursor: Mutex::new(cursor),
            wants_reopening: AtomicBool::new(false),
            retires_at: Mutex::default(),
            is_cancelled: AtomicBool::new(false),
            is_overrun: AtomicBool::new(false),
        })
    }

    pub fn position(&self) -> Position {
        self.cursor.lock().position
    }

    pub fn has_unreported_gaps(&self) -> bool {
        self.cursor.lock().gaps.has_unreported()
    }

    pub fn has_delivered(&self, end: Position) -> bool {
        self.position() >= end && !self.has_unreported_gaps()
    }

    /// Moves the position to `after`. `last_digest` is that of the line before it.
    pub fn delivered(&self, count: u64, after: Position, last_digest: Option<String>) {
        let mut cursor = self.cursor.lock();
        cursor.gaps.forget_reports_before(after);
        (cursor.position, cursor.last_digest) = (after, last_digest);
        drop(cursor);
        telemetry::emitter_delivered(&self.name).increment(count);
        telemetry::emitter_last_delivery(&self.name).set(Timestamp::now().micros() as f64 / 1e6);
    }

    /// Advances the position to `to`, and records `gaps` as missed.
    pub fn skip(&self, gaps: Vec<Gap>, to: Position, reason: DropReason) {
        let mut cursor = self.cursor.lock();
        cursor.gaps.lose_reports_before(to);
        cursor.position = cursor.position.max(to);
        for gap in gaps {
            telemetry::emitter_dropped(&self.name).increment(gap.len());
            let preceding = cursor.last_digest.take();
            cursor.gaps.add(gap, reason, preceding);
        }
    }

    pub fn set_overrun(&self, is_overrun: bool) {
        if !self.is_overrun.swap(is_overrun, Ordering::Relaxed) && is_overrun {
            tracing::error!(
                "emitter {} has fallen so far behind that the queue is full; its oldest events are being dropped",
                self.name
            );
        }
    }

    pub fn fault(&self) -> Option<String> {
        self.health.fault()
    }

    /// Tells the emitter to stop once it has delivered everything before `mark`.
    pub fn retire_at(&self, mark: Position) {
        *self.retires_at.lock() = Some(mark);
    }

    /// Whether the emitter needs no events from `next` on.
    pub fn is_retired(&self, next: Position) -> bool {
        self.retires_at.lock().is_some_and(|mark| next >= mark)
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}
