//! The thread that gives events their order and puts them in the queue.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::chain::Digest;
use kwitness_events::{Body, DropReason, Event, EventsDropped, Lineage, Timestamp};
use uuid::Uuid;

use super::sealer::Sealer;
use super::store::Store;
use super::{MAX_INBOX, Shared};
use crate::queue::{Gap, Position};

/// Unless traffic waits for them, events gather for this long, to be synced and delivered together.
pub(super) const LINGER: Duration = Duration::from_millis(20);
const HOUSEKEEPING: Duration = Duration::from_millis(250);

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

    pub fn run(mut self, startup: Event) {
        // This first seal also covers what a crashed predecessor left unsealed.
        self.sealer.write(&startup);
        self.sealer.seal();
        self.commit(0);
        let mut events = Vec::new();
        let (published, last) = loop {
            let (published, last) = self.take_inbox(&mut events);
            self.sealer.tick();
            self.report_gaps();
            if !events.is_empty() {
                self.sealer.read_clock();
            }
            for event in events.drain(..) {
                self.sealer.write(&event);
                if self.sealer.frames.len() >= self.store.append_size {
                    self.store.append(&mut self.sealer.frames);
                }
            }
            match last {
                Some(last) => break (published, last),
                None => self.commit(published),
            }
        };
        self.write_ending(&last);
        self.commit(published);
        self.finish();
    }

    fn take_inbox(&mut self, events: &mut Vec<Event>) -> (u64, Option<Event>) {
        let mut inbox = self.shared.inbox.lock();
        if inbox.events.is_empty()
            && inbox.last.is_none()
            && self.shared.inbox_filled.wait_for(&mut inbox, HOUSEKEEPING).timed_out()
        {
            events.shrink_to(64);
        }
        if !self.shared.options.is_strict
            && (1..MAX_INBOX / 4).contains(&inbox.events.len())
            && inbox.last.is_none()
        {
            self.shared.inbox_filled.wait_for(&mut inbox, LINGER);
        }
        std::mem::swap(&mut inbox.events, events);
        self.shared.update_holding(&inbox);
        if let Some(signer) = inbox.next_signer.take() {
            self.sealer.set_signer(signer);
        }
        (inbox.published, inbox.last.take())
    }

    fn commit(&mut self, published: u64) {
        self.store.append(&mut self.sealer.frames);
        self.shared.stored.store(published, Ordering::Release);
        self.shared.storing.notify_waiters();
        self.shared.announce_progress();
        self.store.keep_house();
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
        // A report that the disk refuses would be one more gap to report, without end.
        if self.shared.inbox.lock().disk_fault.is_some() {
            return;
        }
        let before = self.sealer.frames.seqs().end;
        for outlet in self.shared.outlets() {
            outlet.bookmark.lock().gaps.report(|gap, reason, preceding| {
                self.write_gap(&outlet.name, gap, reason, preceding)
            });
        }
        // Only a sealed report tells a gap from a removal.
        if self.sealer.frames.seqs().end > before {
            self.sealer.seal();
        }
    }

    /// Without a journal, gives up on the emitters that are still behind, and says what each will
    /// miss: everything from its position to the last event, which comes after these reports.
    fn write_ending(&mut self, last: &Event) {
        let late = std::mem::take(&mut self.shared.inbox.lock().late);
        let mut behind = self.shared.outlets();
        behind.retain(|outlet| late.contains(&outlet.name));
        self.sealer.seal();
        // One frame holds the shutdown and its seal, so that recovery finds them together.
        self.sealer.frames.close_frame();
        let last_seq = self.sealer.frames.seqs().end
            + behind.len() as u64
            + u64::from(self.sealer.is_signing());
        for outlet in behind {
            outlet.cancel();
            let bookmark = outlet.bookmark.lock().clone();
            let gap = Gap {
                process: self.shared.options.process.process_uuid,
                first: bookmark.position.seq,
                last: last_seq,
            };
            self.write_gap(&outlet.name, gap, DropReason::Shutdown, bookmark.last_digest);
        }
        self.sealer.read_clock();
        self.sealer.write(last);
        self.sealer.seal();
    }

    /// Saves where the emitters got to, once the shutdown has stopped them.
    fn finish(mut self) {
        self.shared.inbox.lock().is_finished = true;
        self.shared.announce_progress();
        while !self
            .shared
            .wait_until(Instant::now() + HOUSEKEEPING, |_| self.shared.inbox.lock().is_released)
        {
            self.store.keep_house();
        }
        self.store.save();
        self.shared.outlets.lock().clear();
        self.shared.announce_progress();
    }
}
