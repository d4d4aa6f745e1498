//! The thread that gives events their order, writes them, and keeps the queue within its size.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use kwitness_events::{Body, DropReason, Event, EventsDropped, LineWriter, Timestamp};

use super::{Bus, MAX_INBOX, Shared};
use crate::queue::{Frames, Gap, Position, Writer};
use crate::telemetry;

/// Events gather for this long, so that a busy proxy wakes its emitters in batches.
const LINGER: Duration = Duration::from_millis(10);
const HOUSEKEEPING: Duration = Duration::from_millis(250);

pub(super) struct Sequencer {
    shared: Arc<Shared>,
    lines: LineWriter,
    frames: Frames,
    writer: Writer,
    /// Frames are appended at this size at the latest.
    append_size: usize,
    run: u64,
    started: Instant,
    age_micros: u64,
}

impl Sequencer {
    pub fn new(shared: Arc<Shared>) -> Self {
        let process = &shared.options.process;
        // Space is freed a segment at a time, so a queue has at least sixteen.
        let segment_size = (shared.options.capacity / 16).min(1 << 20);
        let run = shared.index.lock().end().run;
        Self {
            lines: LineWriter::new(process),
            frames: Frames::new(process.process_uuid, 16 << 10),
            writer: Writer::new(shared.volume.clone(), shared.index.clone(), segment_size),
            append_size: segment_size as usize,
            run,
            started: Instant::now(),
            age_micros: 0,
            shared,
        }
    }

    pub fn run(mut self) {
        let mut events = Vec::new();
        loop {
            let (published, last) = self.take_inbox(&mut events);
            self.report_gaps();
            let now = self.started.elapsed().as_micros() as u64;
            self.age_micros = self.age_micros.max(now);
            for event in events.drain(..) {
                self.write(&event);
                if self.frames.len() >= self.append_size {
                    self.append();
                }
            }
            let is_last = last.is_some();
            if let Some(last) = last {
                self.write_ending(&last);
            }
            self.append();
            self.publish_progress(published, is_last);
            if is_last {
                return;
            }
        }
    }

    fn take_inbox(&self, events: &mut Vec<Event>) -> (u64, Option<Event>) {
        let mut inbox = self.shared.inbox.lock();
        if inbox.events.is_empty() && inbox.last.is_none() {
            events.shrink_to(64);
            self.shared.inbox_filled.wait_for(&mut inbox, HOUSEKEEPING);
        }
        if (1..MAX_INBOX / 4).contains(&inbox.events.len()) {
            self.shared.inbox_filled.wait_for(&mut inbox, LINGER);
        }
        std::mem::swap(&mut inbox.events, events);
        self.shared.update_holding(&inbox);
        self.shared.sessions.notify_waiters();
        (inbox.published, inbox.last.take())
    }

    fn write(&mut self, event: &Event) -> Position {
        let seq = self.frames.seqs().end;
        self.age_micros += 1;
        self.frames.push(|seq, out| self.lines.write(event, seq, self.age_micros, out));
        Position { run: self.run, seq }
    }

    fn write_gap(&mut self, emitter: &str, gap: Gap, reason: DropReason) -> Position {
        let dropped = EventsDropped {
            emitter: emitter.into(),
            first_seq: gap.first,
            last_seq: gap.last,
            dropped: gap.len(),
            dropped_process_uuid: gap.process,
            reason,
        };
        self.write(&Event::of_process(Timestamp::now(), Body::EventsDropped(dropped)))
    }

    fn report_gaps(&mut self) {
        for outlet in self.shared.outlets() {
            outlet.gaps.lock().report(|gap, reason| self.write_gap(&outlet.name, gap, reason));
        }
    }

    /// Gives up on the emitters that are still behind, and says what each will miss: everything
    /// from its position to the last event, which comes after these reports.
    fn write_ending(&mut self, last: &Event) {
        let end = self.shared.index.lock().end();
        let mut behind = self.shared.outlets();
        behind.retain(|outlet| outlet.position() < end);
        let last_seq = self.frames.seqs().end + behind.len() as u64;
        for outlet in behind {
            outlet.cancel();
            let process = self.shared.options.process.process_uuid;
            let gap = Gap { process, first: outlet.position().seq, last: last_seq };
            self.write_gap(&outlet.name, gap, DropReason::Shutdown);
        }
        self.write(last);
    }

    fn append(&mut self) {
        if self.frames.len() > 0 && self.writer.append(&mut self.frames).is_err() {
            self.writer.skip(&mut self.frames);
        }
        self.make_room();
        self.shared.announce_progress();
    }

    fn is_over_capacity(&self) -> bool {
        self.shared.index.lock().bytes() >= self.shared.options.capacity
    }

    fn make_room(&mut self) {
        while let Some(oldest) = self.writer.removable() {
            if self.shared.held_from.lock().is_some_and(|held| held < oldest.end()) {
                return;
            }
            let mut behind = self.shared.outlets();
            behind.retain(|outlet| outlet.position() < oldest.end());
            let may_drop =
                self.shared.options.when_full == WhenFull::Drop && self.is_over_capacity();
            if !behind.is_empty() && !may_drop {
                return;
            }
            behind.iter().for_each(|outlet| outlet.set_overrun(true));
            self.writer.remove_oldest();
        }
    }

    fn publish_progress(&self, stored: u64, is_finished: bool) {
        let index = self.shared.index.lock();
        telemetry::queue_bytes().set(index.bytes() as f64);
        for outlet in self.shared.outlets() {
            let lag: u64 = index.between(outlet.position(), index.end()).map(|gap| gap.len()).sum();
            telemetry::emitter_lag(&outlet.name).set(lag as f64);
        }
        drop(index);

        let is_full = self.is_over_capacity();
        let mut inbox = self.shared.inbox.lock();
        let was_full = std::mem::replace(&mut inbox.is_queue_full, is_full);
        (inbox.stored, inbox.is_finished) = (stored, is_finished);
        self.shared.update_holding(&inbox);
        drop(inbox);
        telemetry::traffic_held().set(u8::from(is_full));
        if is_full && !was_full {
            tracing::warn!("{}", Bus(self.shared.clone()).faults().join("; "));
        }
        self.shared.sessions.notify_waiters();
        self.shared.announce_progress();
    }
}
