//! Numbers events, links them into the hash chain, and signs the chain with `Checkpoint` events.
//!
//! A checkpoint is written when `checkpointInterval` has passed since the first unsealed event, and
//! after a second without events. `seq` has no gaps, and `processAgeMicros` rises strictly with it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_events::chain::{Digest, Signer};
use kwitness_events::{Body, Checkpoint, Event, LineWriter, Lineage, Timestamp};

use super::BusOptions;
use crate::queue::Frames;

/// After this long without an event, a checkpoint is written.
const IDLE: Duration = Duration::from_secs(1);
/// The size of a journal frame. One damaged byte makes its whole frame unreadable, so this bounds
/// the loss.
const FRAME_SIZE: usize = 16 << 10;

pub(super) struct Sealer {
    pub frames: Frames,
    lines: LineWriter,
    signer: Option<Arc<Signer>>,
    lineage: Lineage,
    interval_micros: u64,
    started: Instant,
    age_micros: u64,
    /// The `seq` and the age of the first event since the last checkpoint.
    unsealed: Option<(u64, u64)>,
}

impl Sealer {
    pub fn new(options: &BusOptions, lineage: Lineage, previous: Option<Digest>) -> Self {
        Self {
            frames: Frames::new(options.process.process_uuid, FRAME_SIZE),
            lines: LineWriter::new(&options.process, previous),
            signer: options.signer.clone(),
            lineage,
            interval_micros: options.checkpoint_interval.as_micros() as u64,
            started: Instant::now(),
            age_micros: 0,
            unsealed: None,
        }
    }

    pub fn is_signing(&self) -> bool {
        self.signer.is_some()
    }

    /// The old key seals the events so far. If there was no key, the new one seals them at once.
    pub fn set_signer(&mut self, signer: Option<Arc<Signer>>) {
        self.seal();
        self.signer = signer;
        self.seal();
    }

    /// Writes a checkpoint if the bus has been idle, or if the checkpoint interval is over.
    pub fn tick(&mut self) {
        let now = self.elapsed_micros();
        if now >= self.age_micros + IDLE.as_micros() as u64 || self.is_overdue(now) {
            self.seal();
        }
    }

    /// Reads the process's age from the clock. Until the next call, each event's age is one
    /// microsecond more than the last, which saves a clock read for each event.
    pub fn read_clock(&mut self) {
        self.age_micros = self.age_micros.max(self.elapsed_micros());
    }

    /// The process's age now. No later event is younger.
    pub fn elapsed_micros(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    /// Appends the event, and returns its `seq`.
    pub fn write(&mut self, event: &Event) -> u64 {
        if self.is_overdue(self.age_micros + 1) {
            self.seal();
        }
        let seq = self.append(event, None);
        self.unsealed.get_or_insert((seq, self.age_micros));
        seq
    }

    pub fn seal(&mut self) {
        let (Some((first_seq, _)), Some(signer), Some(digest)) =
            (self.unsealed, self.signer.clone(), self.lines.last_digest())
        else {
            return;
        };
        let checkpoint = Checkpoint {
            first_seq,
            last_seq: self.frames.seqs().end - 1,
            digest: hex::encode(digest),
            interval_micros: self.interval_micros,
            lineage: self.lineage,
            public_key: signer.public_key(),
            signature: None,
        };
        self.read_clock();
        self.append(
            &Event::of_process(Timestamp::now(), Body::Checkpoint(checkpoint)),
            Some(&signer),
        );
        self.unsealed = None;
    }

    fn is_overdue(&self, age_micros: u64) -> bool {
        self.unsealed.is_some_and(|(_, since)| age_micros >= since + self.interval_micros)
    }

    fn append(&mut self, event: &Event, signer: Option<&Signer>) -> u64 {
        self.age_micros += 1;
        self.frames.push(|seq, out| self.lines.write(event, seq, self.age_micros, signer, out));
        self.frames.seqs().end - 1
    }
}
