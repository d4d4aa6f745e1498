//! The thread that feeds one emitter.
//!
//! It reads a batch at the emitter's position and retries it, with exponential backoff, until the
//! emitter succeeds or is cancelled. Only success advances the position. A panic in the emitter
//! counts as a failed attempt.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::DropReason;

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
    let worker = Worker { shared: shared.clone(), feed, emitter, reader };
    thread.spawn(|| worker.run()).map(drop)
}

struct Worker {
    shared: Arc<Shared>,
    feed: Arc<EmitterFeed>,
    emitter: Box<dyn Emitter>,
    reader: Reader,
}

impl Worker {
    fn run(mut self) {
        while !self.feed.is_cancelled() && !self.feed.is_retired() {
            let position = self.feed.position();
            match self.reader.next(position) {
                Ok(Next::Batch(mut batch, after)) => {
                    self.deliver(&mut batch, after);
                    self.linger(&batch);
                }
                Ok(Next::Skip(to, reason)) => self.skip(position, to, reason),
                Ok(Next::End) => self.wait_for_events(position),
                Err(error) => {
                    self.feed.health.failing(&format!("cannot read the journal: {error}"));
                    self.pause(Duration::from_secs(1));
                }
            }
        }
        self.feed.cancel();
        self.shared.announce_progress();
    }

    fn deliver(&mut self, batch: &mut Batch, after: Position) {
        let mut retry = FIRST_RETRY;
        let mut look_ahead_reader = None;
        while !self.feed.is_cancelled() {
            if self.feed.wants_reopening.swap(false, Ordering::Relaxed) {
                self.emitter.reopen();
            }
            let delivery = Delivery::new(self.feed.clone(), batch.process);
            match catch_unwind(AssertUnwindSafe(|| self.emitter.emit(batch, &delivery))) {
                Ok(Ok(())) => {
                    self.feed.delivered(batch, batch.count - delivery.finish(), after);
                    return self.moved();
                }
                _ if self.feed.is_cancelled() => return,
                Ok(Err(error)) => self.feed.health.failing(&format!("{error:#}")),
                Err(_) => self.feed.health.failing("it panicked"),
            }
            self.shared.announce_progress();
            if delivery.has_progressed.get() {
                retry = FIRST_RETRY;
            }
            let (wait, wants_later_events) =
                (delivery.wait.get(), delivery.wants_later_events.get());
            drop(delivery);
            self.pause(retry.max(wait));
            retry = LONGEST_RETRY.min(retry * 2);
            if wants_later_events {
                batch.later = self.look_ahead(&mut look_ahead_reader, after).map(Box::new);
            }
        }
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

    fn wait_for_events(&self, position: Position) {
        self.feed.set_overrun(false);
        let a_while = Instant::now() + Duration::from_secs(1);
        self.shared.wait_until(a_while, |index| {
            index.end() > position || self.feed.is_cancelled() || self.feed.is_retired()
        });
    }

    fn pause(&self, time: Duration) {
        self.shared.wait_until(Instant::now() + time, |_| self.feed.is_cancelled());
    }
}
