//! Appends to the queue, keeps it within its size, and saves the emitters' positions.
//!
//! A segment is removed when every emitter has passed it. If the queue is full before that,
//! `whenFull: block` pauses traffic, and `whenFull: drop` removes the oldest segment anyway. The
//! ledger is saved before a segment's file is deleted, so that recovery does not mistake the
//! missing file for damage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use uuid::Uuid;

use super::{Bus, Shared};
use crate::queue::{Frames, Ledger, Writer};
use crate::telemetry;

/// How often the emitters' positions are saved. After a crash, an emitter repeats the events that
/// it delivered since the last save.
const SAVE_EVERY: Duration = Duration::from_secs(1);
const SPARE_NOTE_FILES: usize = 4;
const RETRY: Duration = Duration::from_millis(200);

pub(super) struct Store {
    shared: Arc<Shared>,
    writer: Writer,
    /// Pending frames are appended as soon as they reach this size.
    pub append_size: usize,
    journal_id: Uuid,
    saved: Option<(Ledger, Instant)>,
    last_warning: Option<Instant>,
    last_tidied: Instant,
}

impl Store {
    pub fn new(shared: Arc<Shared>, journal_id: Uuid) -> Self {
        // Space is freed a segment at a time, so a queue has at least sixteen.
        let segment_size = (shared.options.capacity / 16)
            .min(if shared.options.journal.is_some() { 32 << 20 } else { 1 << 20 });
        let writer = Writer::new(shared.storage.clone(), shared.index.clone(), segment_size);
        Self {
            writer,
            append_size: segment_size.min(4 << 20) as usize,
            journal_id,
            saved: None,
            last_warning: None,
            last_tidied: Instant::now(),
            shared,
        }
    }

    /// Syncs the notes first. Returns when the frames are stored or, where `whenFull` allows it, dropped.
    pub fn append(&mut self, frames: &mut Frames) {
        let may_drop =
            self.shared.options.when_full == WhenFull::Drop && !self.shared.options.is_strict;
        loop {
            let has_frames = frames.len() > 0;
            let appended = self
                .shared
                .write_ahead
                .sync()
                .and_then(|()| if has_frames { self.writer.append(frames) } else { Ok(()) });
            let Err(error) = appended else {
                // With `whenFull: drop`, only a write that succeeds shows that a fault is over.
                if has_frames || !may_drop {
                    self.set_disk_fault(None, false);
                }
                break;
            };
            let folder = self.shared.options.journal.clone().unwrap_or_default();
            self.set_disk_fault(
                Some(format!("the journal {} cannot be written: {error}", folder.display())),
                !may_drop,
            );
            let is_full = matches!(
                error.kind(),
                std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded
            );
            match self.make_room(may_drop && is_full) {
                true => {}
                false if may_drop => {
                    if has_frames {
                        self.writer.skip(frames);
                    }
                    break;
                }
                false => std::thread::sleep(RETRY),
            }
        }
        self.make_room(false);
        self.shared.announce_progress();
    }

    /// Updates the metrics, detects stalled emitters, decides whether traffic must wait, and saves
    /// the ledger when that is due.
    pub fn maintain(&mut self) {
        let index = self.shared.index.lock();
        telemetry::queue_bytes().set(index.bytes() as f64);
        self.shared
            .feeds()
            .iter()
            .for_each(|feed| feed.lag.set(index.count(feed.position()) as f64));
        drop(index);
        for feed in self.shared.feeds().iter().filter(|feed| !feed.is_cancelled()) {
            feed.health.watch();
        }
        self.set_blocked(self.is_over_capacity());
        if self.last_tidied.elapsed() >= SAVE_EVERY {
            self.last_tidied = Instant::now();
            self.shared.write_ahead.tidy(SPARE_NOTE_FILES);
        }
        if self.saved.as_ref().is_none_or(|(_, at)| at.elapsed() >= SAVE_EVERY) {
            self.save();
        }
    }

    pub fn save(&mut self) {
        save(&self.shared, self.journal_id, &mut self.saved);
    }

    fn is_over_capacity(&self) -> bool {
        self.shared.index.lock().bytes() >= self.shared.options.capacity
    }

    /// Removes what all emitters have delivered, and with `whenFull: drop` what does not fit.
    /// Returns whether it removed anything.
    fn make_room(&mut self, must_drop_one: bool) -> bool {
        let mut has_removed = false;
        while let Some(oldest) = self.writer.removable() {
            let mut behind = self.shared.feeds();
            behind.retain(|feed| feed.position() < oldest.end());
            let may_drop = self.shared.options.when_full == WhenFull::Drop
                && self.is_over_capacity()
                || must_drop_one && !has_removed;
            if self.shared.retain_from.lock().is_some_and(|held| held < oldest.end())
                || !behind.is_empty() && !may_drop
            {
                break;
            }
            behind.iter().for_each(|feed| feed.set_overrun(true));
            // Save the ledger first. One that still listed this segment would make recovery report
            // its events as lost.
            self.writer.remove_oldest(|| save(&self.shared, self.journal_id, &mut self.saved));
            has_removed = true;
        }
        has_removed
    }

    fn set_disk_fault(&mut self, fault: Option<String>, is_blocking: bool) {
        let had_fault =
            std::mem::replace(&mut self.shared.inbox.lock().disk_fault, fault.clone()).is_some();
        match fault {
            Some(fault) => {
                telemetry::journal_errors().increment(1);
                if !had_fault && self.may_warn() {
                    tracing::error!(
                        "{fault}; {}",
                        if is_blocking { "traffic waits" } else { "events are dropped" }
                    );
                }
                if is_blocking {
                    self.set_blocked(true);
                }
            }
            None if had_fault => self.set_blocked(self.is_over_capacity()),
            None => {}
        }
    }

    fn set_blocked(&mut self, is_blocked: bool) {
        let mut inbox = self.shared.inbox.lock();
        let was_blocked = std::mem::replace(&mut inbox.is_blocked, is_blocked);
        self.shared.update_holding(&inbox);
        drop(inbox);
        telemetry::traffic_held().set(u8::from(is_blocked));
        if is_blocked && !was_blocked && self.may_warn() {
            tracing::warn!("{}", Bus(self.shared.clone()).faults().join("; "));
        }
    }

    /// Limits the rate of warnings, because a queue at its limit fills and drains many times a
    /// second.
    fn may_warn(&mut self) -> bool {
        let is_due = self.last_warning.is_none_or(|last| last.elapsed() >= Duration::from_secs(10));
        if is_due {
            self.last_warning = Some(Instant::now());
        }
        is_due
    }
}

fn save(shared: &Shared, journal_id: Uuid, saved: &mut Option<(Ledger, Instant)>) {
    let emitters: std::collections::BTreeMap<_, _> =
        shared.feeds().iter().map(|feed| (feed.name.clone(), feed.cursor.lock().clone())).collect();
    let mut index = shared.index.lock();
    let end = index.end();
    index.forget_before(emitters.values().map(|cursor| cursor.position).fold(end, Ord::min));
    let ledger = Ledger { journal_id, index: index.clone(), emitters };
    drop(index);
    if shared.options.journal.is_none() || saved.as_ref().is_some_and(|(same, _)| *same == ledger) {
        return;
    }
    match ledger.save(&*shared.storage) {
        Ok(()) => *saved = Some((ledger, Instant::now())),
        // Recovery also works without a current ledger, although emitters then repeat some events.
        Err(_) => telemetry::journal_errors().increment(1),
    }
}
