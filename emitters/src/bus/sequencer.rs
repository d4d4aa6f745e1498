//! The thread that puts events in order and appends them to the queue.
//!
//! Each round takes the whole inbox, writes an `EventsDropped` for any new gap, serializes the
//! events, and stores them with one sync. Only then does it wake the emitters and the sessions that
//! wait in strict delivery. This is the only thread that assigns a `seq` or writes to the queue.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::chain::Digest;
use kwitness_events::unfinished::Notes;
use kwitness_events::{Body, DropReason, Event, EventsDropped, Lineage, Timestamp};
use uuid::Uuid;

use super::sealer::Sealer;
use super::store::Store;
use super::{Inbox, MAX_INBOX, Published, Shared};
use crate::queue::{Gap, Position};

/// How long events are collected so that they can be synced and delivered together, like a
/// producer's `linger.ms`. The sequencer does not linger while traffic waits for it.
pub(super) const LINGER: Duration = Duration::from_millis(20);
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Sequencer {
    shared: Arc<Shared>,
    sealer: Sealer,
    store: Store,
    run: u64,
}

impl Sequencer {
    pub fn new(
        shared: Arc<Shared>,
        journal_id: Uuid,
        lineage: Lineage,
        previous: Option<Digest>,
    ) -> Self {
        let run = shared.index.lock().end().run;
        Self {
            sealer: Sealer::new(&shared.options, lineage, previous),
            store: Store::new(shared.clone(), journal_id),
            run,
            shared,
        }
    }

    /// `recovered` are the events that a crashed predecessor had only noted.
    pub fn run(mut self, startup: Event, mut recovered: Published) {
        self.sealer.write(&startup);
        // They go into one append, so that all have their new places noted before the journal grows.
        self.write_all(&mut recovered, usize::MAX);
        // This first seal also covers what that predecessor left unsealed.
        self.sealer.seal();
        self.commit(0, &mut recovered);
        self.shared.write_ahead.tidy(0);
        let mut new = Published::default();
        let (published, last) = loop {
            let (published, last) = self.take_inbox(&mut new);
            self.sealer.tick();
            self.report_gaps();
            self.write_all(&mut new, self.store.append_size);
            match last {
                Some(last) => break (published, last),
                None => self.commit(published, &mut new),
            }
        };
        self.write_ending(&last);
        self.commit(published, &mut new);
        self.shared.write_ahead.tidy(0);
        self.finish();
    }

    fn write_all(&mut self, new: &mut Published, append_size: usize) {
        if !new.events.is_empty() {
            self.sealer.read_clock();
        }
        let (mut finished, mut places) = (new.finished.drain(..).peekable(), Notes::default());
        for (index, event) in new.events.drain(..).enumerate() {
            let seq = self.sealer.write(&event);
            if let Some((_, entry)) = finished.next_if(|(own, _)| *own == index) {
                places.placed(entry, self.run, seq);
            }
            if self.sealer.frames.len() >= append_size {
                self.shared.write_ahead.add(&std::mem::take(&mut places));
                self.store.append(&mut self.sealer.frames);
            }
        }
        self.shared.write_ahead.add(&places);
    }

    fn take_inbox(&mut self, new: &mut Published) -> (u64, Option<Event>) {
        let mut inbox = self.shared.inbox.lock();
        let may_wait = |inbox: &Inbox| !inbox.is_awaited && inbox.last.is_none();
        if inbox.new.events.is_empty()
            && may_wait(&inbox)
            && self.shared.inbox_filled.wait_for(&mut inbox, MAINTENANCE_INTERVAL).timed_out()
        {
            new.events.shrink_to(64);
        }
        if (1..MAX_INBOX / 4).contains(&inbox.new.events.len()) && may_wait(&inbox) {
            self.shared.inbox_filled.wait_for(&mut inbox, LINGER);
        }
        std::mem::swap(&mut inbox.new, new);
        inbox.is_awaited = false;
        self.shared.update_holding(&inbox);
        if let Some(signer) = inbox.next_signer.take() {
            self.sealer.set_signer(signer);
        }
        (inbox.published, inbox.last.take())
    }

    fn commit(&mut self, published: u64, new: &mut Published) {
        self.store.append(&mut self.sealer.frames);
        self.shared.write_ahead.release(new.ended.drain(..));
        self.shared.stored.store(published, Ordering::Release);
        self.shared.age_micros.store(self.sealer.elapsed_micros(), Ordering::Release);
        self.shared.storing.notify_waiters();
        self.shared.announce_progress();
        self.store.maintain();
    }

    fn write_gap(
        &mut self,
        emitter: &str,
        gap: Gap,
        reason: DropReason,
        preceding_digest: Option<String>,
    ) -> Position {
        let dropped = EventsDropped {
            emitter: emitter.into(),
            first_seq: gap.first,
            last_seq: gap.last,
            dropped: gap.len(),
            dropped_process_uuid: gap.process,
            reason,
            preceding_digest,
        };
        self.sealer.read_clock();
        Position {
            run: self.run,
            seq: self
                .sealer
                .write(&Event::of_process(Timestamp::now(), Body::EventsDropped(dropped))),
        }
    }

    fn report_gaps(&mut self) {
        // While the disk fails, a report would be lost too and would cause another report, without
        // end.
        if self.shared.inbox.lock().disk_fault.is_some() {
            return;
        }
        let before = self.sealer.frames.seqs().end;
        for feed in self.shared.feeds() {
            feed.cursor.lock().gaps.report(|gap, reason, preceding| {
                self.write_gap(&feed.name, gap, reason, preceding)
            });
        }
        // `verify` accepts a declared gap only if a checkpoint covers the declaration.
        if self.sealer.frames.seqs().end > before {
            self.sealer.seal();
        }
    }

    /// Writes the last events of the process. Without a journal, each emitter that is still behind
    /// first gets an `EventsDropped`. Its range runs from the emitter's position to the very last
    /// event, whose `seq` is therefore computed in advance.
    fn write_ending(&mut self, last: &Event) {
        let late = std::mem::take(&mut self.shared.inbox.lock().late);
        let mut behind = self.shared.feeds();
        behind.retain(|feed| late.contains(&feed.name));
        self.sealer.seal();
        // One frame holds the shutdown and its seal, so that recovery finds them together.
        self.sealer.frames.close_frame();
        let last_seq = self.sealer.frames.seqs().end
            + behind.len() as u64
            + u64::from(self.sealer.is_signing());
        for feed in behind {
            feed.cancel();
            let cursor = feed.cursor.lock().clone();
            let gap = Gap {
                process: self.shared.options.process.process_uuid,
                first: cursor.position.seq,
                last: last_seq,
            };
            self.write_gap(&feed.name, gap, DropReason::Shutdown, cursor.last_digest);
        }
        self.sealer.read_clock();
        self.sealer.write(last);
        self.sealer.seal();
    }

    /// Waits for the shutdown to stop the emitters, and then saves their positions.
    fn finish(mut self) {
        self.shared.inbox.lock().is_finished = true;
        self.shared.announce_progress();
        while !self.shared.wait_until(Instant::now() + MAINTENANCE_INTERVAL, |_| {
            self.shared.inbox.lock().is_released
        }) {
            self.store.maintain();
        }
        self.store.save();
        self.shared.feeds.lock().clear();
        self.shared.announce_progress();
    }
}
