//! The thread that feeds one emitter.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::DropReason;

use super::sequencer::LINGER;
use super::{Delivery, Outlet, Shared};
use crate::queue::{Gap, Next, Position, Reader};
use crate::{Batch, Emitter};

const SMALL_BATCH: usize = 64 << 10;
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

pub(super) fn spawn(
    shared: &Arc<Shared>,
    outlet: Arc<Outlet>,
    emitter: Box<dyn Emitter>,
) -> std::io::Result<()> {
    shared.outlets.lock().push(outlet.clone());
    let thread = std::thread::Builder::new().name(format!("emit-{}", outlet.name));
    let reader = Reader::new(shared.volume.clone(), shared.index.clone());
    let worker = Worker { shared: shared.clone(), outlet, emitter, reader };
    thread.spawn(|| worker.run()).map(drop)
}

struct Worker {
    shared: Arc<Shared>,
    outlet: Arc<Outlet>,
    emitter: Box<dyn Emitter>,
    reader: Reader,
}

impl Worker {
    fn run(mut self) {
        while !self.outlet.is_cancelled() && !self.outlet.is_retired() {
            let position = self.outlet.position();
            match self.reader.next(position) {
                Ok(Next::Batch(mut batch, after)) => {
                    self.deliver(&mut batch, after);
                    self.let_events_gather(&batch);
                }
                Ok(Next::Skip(to, reason)) => self.skip(position, to, reason),
                Ok(Next::End) => self.wait_for_events(position),
                Err(error) => {
                    self.outlet.health.failing(&format!("cannot read the journal: {error}"));
                    self.pause(Duration::from_secs(1));
                }
            }
        }
        self.outlet.cancel();
        self.shared.announce_progress();
    }

    fn deliver(&mut self, batch: &mut Batch, after: Position) {
        let mut retry = FIRST_RETRY;
        let mut scout = None;
        while !self.outlet.is_cancelled() {
            if self.outlet.wants_reopening.swap(false, Ordering::Relaxed) {
                self.emitter.reopen();
            }
            let delivery = Delivery::new(self.outlet.clone(), batch.process);
            match catch_unwind(AssertUnwindSafe(|| self.emitter.emit(batch, &delivery))) {
                Ok(Ok(())) => {
                    self.outlet.delivered(batch, batch.count - delivery.finish(), after);
                    return self.moved();
                }
                _ if self.outlet.is_cancelled() => return,
                Ok(Err(error)) => self.outlet.health.failing(&format!("{error:#}")),
                Err(_) => self.outlet.health.failing("it panicked"),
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
                batch.later = self.look_ahead(&mut scout, after).map(Box::new);
            }
        }
    }

    /// One of the batches from `start` on: the next on each call, and the first again after the last.
    fn look_ahead(&self, scout: &mut Option<(Reader, Position)>, start: Position) -> Option<Batch> {
        let (volume, index) = (&self.shared.volume, &self.shared.index);
        let (mut reader, mut position) = scout
            .take()
            .filter(|(_, position)| *position < index.lock().end())
            .unwrap_or_else(|| (Reader::new(volume.clone(), index.clone()), start));
        loop {
            match reader.next(position).ok()? {
                Next::Batch(batch, after) => {
                    *scout = Some((reader, after));
                    return Some(batch);
                }
                Next::Skip(to, _) if to > position => position = to,
                Next::Skip(..) | Next::End => return None,
            }
        }
    }

    /// Strict delivery stores events a few at a time. Only the journal need keep that pace.
    fn let_events_gather(&self, delivered: &Batch) {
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
                self.outlet.name
            );
        }
        self.outlet.skip(gaps, to, reason);
        self.moved();
    }

    fn moved(&self) {
        let position = self.outlet.position();
        self.outlet.lag.set(self.shared.index.lock().count(position) as f64);
        self.shared.progress.notify_all();
        if self.shared.inbox.lock().is_blocked || self.outlet.has_unreported_gaps() {
            self.shared.inbox_filled.notify_one();
        }
    }

    fn wait_for_events(&self, position: Position) {
        self.outlet.set_overrun(false);
        let a_while = Instant::now() + Duration::from_secs(1);
        self.shared.wait_until(a_while, |index| {
            index.end() > position || self.outlet.is_cancelled() || self.outlet.is_retired()
        });
    }

    fn pause(&self, time: Duration) {
        self.shared.wait_until(Instant::now() + time, |_| self.outlet.is_cancelled());
    }
}
