//! The thread that feeds one emitter.
//!
//! It reads a batch at the emitter's position and retries it, with exponential backoff, until the
//! emitter succeeds or is cancelled. Only success advances the position. A panic in the emitter
//! counts as a failed attempt.
//!
//! An emitter may hold events back. The worker then reads on, but keeps the position at the first
//! held event, and tells the emitter when to flush.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::{DropReason, chain};
use uuid::Uuid;

use super::sequencer::LINGER;
use super::{Delivery, EmitterFeed, Shared};
use crate::queue::{Gap, Next, Position, Reader};
use crate::{Batch, Emitter};

const SMALL_BATCH: usize = 64 << 10;
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

pub(super) fn spawn(
    shared: &Arc<Shared>,
    feed: Arc<EmitterFeed>,
    emitter: Box<dyn Emitter>,
) -> std::io::Result<()> {
    shared.feeds.lock().push(feed.clone());
    let thread = std::thread::Builder::new().name(format!("emit-{}", feed.name));
    let reader = Reader::new(shared.storage.clone(), shared.index.clone());
    let next = feed.position();
    let worker =
        Worker { shared: shared.clone(), feed, emitter, reader, next, last: None, rejected: 0 };
    thread.spawn(|| worker.run()).map(drop)
}

enum Attempt {
    Succeeded,
    Failed { wants_later_events: bool },
}

struct Worker {
    shared: Arc<Shared>,
    feed: Arc<EmitterFeed>,
    emitter: Box<dyn Emitter>,
    reader: Reader,
    /// The first event that the emitter has not taken. It is after the position while events are held.
    next: Position,
    /// The process and the digest of the event before `next`.
    last: Option<(Uuid, String)>,
    /// How many events between the position and `next` the emitter has rejected.
    rejected: u64,
}

impl Worker {
    fn run(mut self) {
        while !self.feed.is_cancelled() && !self.feed.is_retired(self.next) {
            // Asked before the queue is, so that a flush cannot overtake an event.
            let is_due = self.is_flush_due();
            match self.reader.next(self.next) {
                Ok(Next::Batch(mut batch, after)) => {
                    self.deliver(&mut batch, after);
                    self.linger(&batch);
                }
                Ok(Next::Skip(to, reason)) => {
                    if self.flush() {
                        self.skip(self.next, to, reason);
                    }
                }
                Ok(Next::End) if is_due => drop(self.flush()),
                Ok(Next::End) => self.wait_for_events(),
                Err(error) => {
                    self.feed.health.failing(&format!("cannot read the journal: {error}"));
                    self.pause(Duration::from_secs(1));
                }
            }
        }
        self.flush();
        self.feed.cancel();
        self.shared.announce_progress();
    }

    fn is_flush_due(&self) -> bool {
        self.emitter.held().is_some_and(|held| {
            held.due_age_micros <= self.shared.age_micros.load(Ordering::Acquire)
                || self.shared.flushes_wanted.load(Ordering::Relaxed) > 0
        })
    }

    fn deliver(&mut self, batch: &mut Batch, after: Position) {
        let (mut look_ahead_reader, mut retry) = (None, FIRST_RETRY);
        while !self.feed.is_cancelled() {
            match self.attempt(batch.process, &mut retry, |emitter, delivery| {
                emitter.emit(batch, delivery)
            }) {
                Attempt::Succeeded => {
                    self.next = after;
                    self.last = batch
                        .last_line()
                        .map(|line| (batch.process, hex::encode(chain::digest(line))));
                    return self.advance(Some(batch));
                }
                Attempt::Failed { wants_later_events: true } => {
                    batch.later = self.look_ahead(&mut look_ahead_reader, after).map(Box::new);
                }
                Attempt::Failed { .. } => {}
            }
        }
    }

    /// Has the emitter deliver what it holds. Returns false if it was cancelled first.
    fn flush(&mut self) -> bool {
        let Some((process, _)) = self.last.clone().filter(|_| self.emitter.held().is_some()) else {
            return true;
        };
        let mut retry = FIRST_RETRY;
        while !self.feed.is_cancelled() {
            if let Attempt::Succeeded =
                self.attempt(process, &mut retry, |emitter, delivery| emitter.flush(delivery))
            {
                self.advance(None);
                return true;
            }
        }
        false
    }

    /// Makes one call to the emitter, and waits before the next if it fails.
    fn attempt(
        &mut self,
        process: Uuid,
        retry: &mut Duration,
        call: impl FnOnce(&mut dyn Emitter, &Delivery) -> anyhow::Result<()>,
    ) -> Attempt {
        if self.feed.wants_reopening.swap(false, Ordering::Relaxed) {
            self.emitter.reopen();
        }
        let delivery = Delivery::new(self.feed.clone(), process, self.shared.options.capacity / 2);
        match catch_unwind(AssertUnwindSafe(|| call(&mut *self.emitter, &delivery))) {
            Ok(Ok(())) => {
                self.rejected += delivery.finish();
                return Attempt::Succeeded;
            }
            _ if self.feed.is_cancelled() => return Attempt::Failed { wants_later_events: false },
            Ok(Err(error)) => self.feed.health.failing(&format!("{error:#}")),
            Err(_) => self.feed.health.failing("it panicked"),
        }
        self.feed.held.set(0);
        self.shared.announce_progress();
        if delivery.has_progressed.get() {
            *retry = FIRST_RETRY;
        }
        let (wait, wants_later_events) = (delivery.wait.get(), delivery.wants_later_events.get());
        drop(delivery);
        self.pause(wait.max(*retry));
        *retry = LONGEST_RETRY.min(*retry * 2);
        Attempt::Failed { wants_later_events }
    }

    /// Moves the position past all that the emitter has taken and does not hold.
    fn advance(&mut self, batch: Option<&Batch>) {
        let (to, last_digest) = match self.emitter.held() {
            None => (self.next, self.last.as_ref().map(|(_, digest)| digest.clone())),
            Some(held) => {
                let prev = batch.and_then(|batch| chain::prev_of(batch.line_of(held.first_seq)?));
                (
                    Position { seq: held.first_seq.min(self.next.seq), ..self.next },
                    prev.map(hex::encode),
                )
            }
        };
        let from = self.feed.position();
        if to > from {
            let count = to.seq.saturating_sub(from.seq);
            let rejected = count.min(self.rejected);
            self.rejected -= rejected;
            self.feed.delivered(count - rejected, to, last_digest);
        }
        self.feed.health.delivered();
        self.feed.held.set(self.next.seq.saturating_sub(to.max(from).seq) as f64);
        self.moved();
    }

    /// Reads a batch from `start` or later without moving the emitter's position. Each call returns
    /// the next batch, and starts over after the last.
    fn look_ahead(
        &self,
        look_ahead_reader: &mut Option<(Reader, Position)>,
        start: Position,
    ) -> Option<Batch> {
        let (storage, index) = (&self.shared.storage, &self.shared.index);
        let (mut reader, mut position) = look_ahead_reader
            .take()
            .filter(|(_, position)| *position < index.lock().end())
            .unwrap_or_else(|| (Reader::new(storage.clone(), index.clone()), start));
        loop {
            match reader.next(position).ok()? {
                Next::Batch(batch, after) => {
                    *look_ahead_reader = Some((reader, after));
                    return Some(batch);
                }
                Next::Skip(to, _) if to > position => position = to,
                Next::Skip(..) | Next::End => return None,
            }
        }
    }

    /// In strict delivery the sequencer stores a few events at a time. Emitters need not keep that
    /// pace, so this waits after a small batch to let the next one grow.
    fn linger(&self, delivered: &Batch) {
        if self.shared.options.is_strict && delivered.lines.len() < SMALL_BATCH {
            std::thread::sleep(LINGER);
        }
    }

    fn skip(&mut self, from: Position, to: Position, reason: DropReason) {
        let gaps: Vec<_> = self.shared.index.lock().between(from, to).collect();
        for Gap { process, first, last } in
            gaps.iter().filter(|_| reason == DropReason::JournalDamaged)
        {
            tracing::error!(
                "the journal is damaged: emitter {} loses events {first} to {last} of process {process}",
                self.feed.name
            );
        }
        self.feed.skip(gaps, to, reason);
        self.next = self.feed.position();
        self.moved();
    }

    fn moved(&self) {
        let position = self.feed.position();
        self.feed.lag.set(self.shared.index.lock().count(position) as f64);
        self.shared.progress.notify_all();
        if self.shared.inbox.lock().is_blocked || self.feed.has_unreported_gaps() {
            self.shared.inbox_filled.notify_one();
        }
    }

    fn wait_for_events(&self) {
        self.feed.set_overrun(false);
        let a_while = Instant::now() + Duration::from_secs(1);
        self.shared.wait_until(a_while, |index| {
            index.end() > self.next
                || self.feed.is_cancelled()
                || self.feed.is_retired(self.next)
                || self.is_flush_due()
        });
    }

    fn pause(&self, time: Duration) {
        self.shared.wait_until(Instant::now() + time, |_| self.feed.is_cancelled());
    }
}
