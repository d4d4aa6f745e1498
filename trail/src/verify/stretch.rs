//! Folds the events of an archive into stretches, so that memory does not grow with their number.
//!
//! A stretch is consecutive events of one process, each of which names the digest of the one before.
//! All that matters of it is its two ends, and the few events in it that describe the chain.

use std::collections::BTreeMap;

use hex::FromHex;
use kwitness_archive::SealedLine;
use kwitness_events::chain::{self, Digest, PublicKey};
use kwitness_events::{Body, Kind, Line};
use uuid::Uuid;

use super::Verifier;
use super::collect::{CHAIN_EVENTS, Slot};
use crate::source::Sink;

#[derive(Clone, Copy)]
struct Start {
    seq: u64,
    age_micros: u64,
    prev: Option<Digest>,
}

#[derive(Clone, Copy)]
struct End {
    seq: u64,
    age_micros: u64,
    digest: Digest,
}

struct Stretch {
    start: Start,
    end: End,
    kept: Vec<ChainLine>,
}

/// A start-up, a shutdown, a checkpoint or an `EventsDropped`.
struct ChainLine {
    line: Vec<u8>,
    start: Start,
    digest: Digest,
    /// The age of the event after it, once that is in the stretch.
    next_age_micros: Option<u64>,
    /// The key, if it is a checkpoint with a valid signature.
    signed_by: Option<PublicKey>,
}

impl Stretch {
    fn is_followed_by(&self, next: &Start) -> bool {
        self.end.seq + 1 == next.seq && next.prev == Some(self.end.digest)
    }

    fn append(&mut self, next: Self) {
        if let Some(last) = self.kept.last_mut() {
            last.next_age_micros.get_or_insert(next.start.age_micros);
        }
        self.end = next.end;
        for line in next.kept {
            // Of the checkpoints that one key has signed in a row, the last seals all the others, and
            // the first shows where the key came into use.
            if let [.., before, last] = &self.kept[..]
                && line.signed_by.is_some()
                && [before.signed_by, last.signed_by] == [line.signed_by; 2]
            {
                self.kept.pop();
            }
            self.kept.push(line);
        }
    }
}

/// The stretches of one process. Events may be added in any order, but only once.
#[derive(Default)]
pub(super) struct Stretches {
    by_start: BTreeMap<u64, Stretch>,
    /// The one that the last event went into.
    open: Option<Stretch>,
}

impl Stretches {
    pub fn push(&mut self, event: &SealedLine) {
        let SealedLine { seq, age_micros, prev, .. } = *event;
        let start = Start { seq, age_micros, prev };
        let mut one = Stretch {
            start,
            end: End { seq, age_micros, digest: *event.digest },
            kept: Vec::new(),
        };
        if let Some(kind) = CHAIN_EVENTS.iter().find(|kind| kind.name().as_bytes() == event.event) {
            let signed_by = (*kind == Kind::Checkpoint).then(|| signer_of(event.line)).flatten();
            one.kept.push(ChainLine {
                line: event.line.into(),
                start,
                digest: *event.digest,
                next_age_micros: None,
                signed_by,
            });
        }
        match &mut self.open {
            Some(open) if open.is_followed_by(&start) => open.append(one),
            open => {
                if let Some(closed) = open.replace(one) {
                    self.insert(closed);
                }
            }
        }
    }

    fn insert(&mut self, mut stretch: Stretch) {
        let after = stretch.end.seq + 1;
        if self.by_start.get(&after).is_some_and(|next| stretch.is_followed_by(&next.start))
            && let Some(next) = self.by_start.remove(&after)
        {
            stretch.append(next);
        }
        match self.by_start.range_mut(..stretch.start.seq).next_back() {
            Some((_, before)) if before.is_followed_by(&stretch.start) => before.append(stretch),
            _ => drop(self.by_start.insert(stretch.start.seq, stretch)),
        }
    }

    pub fn seqs(&self) -> impl Iterator<Item = (u64, u64)> {
        self.by_start.values().chain(&self.open).map(|stretch| (stretch.start.seq, stretch.end.seq))
    }

    pub fn merge(&mut self, other: Self) {
        other.by_start.into_values().chain(other.open).for_each(|stretch| self.insert(stretch));
    }

    /// Gives the verifier the chain's own events as lines, and each run between them as one slot.
    pub fn unfold(mut self, process: Uuid, verifier: &mut Verifier) {
        if let Some(open) = self.open.take() {
            self.insert(open);
        }
        for Stretch { mut start, end, kept } in self.by_start.into_values() {
            for line in kept {
                if let Some(digest) = line.start.prev.filter(|_| start.seq < line.start.seq) {
                    let before = End {
                        seq: line.start.seq - 1,
                        age_micros: line.start.age_micros.saturating_sub(1),
                        digest,
                    };
                    verifier.take_stretch(process, start, before);
                }
                verifier.line(&line.line);
                start = Start {
                    seq: line.start.seq + 1,
                    age_micros: line.next_age_micros.unwrap_or_default(),
                    prev: Some(line.digest),
                };
            }
            if start.seq <= end.seq {
                verifier.take_stretch(process, start, end);
            }
        }
    }
}

fn signer_of(checkpoint: &[u8]) -> Option<PublicKey> {
    let Body::Checkpoint(seal) = serde_json::from_slice::<Line>(checkpoint).ok()?.body else {
        return None;
    };
    PublicKey::from_hex(seal.public_key).ok().filter(|key| chain::is_signed_by(checkpoint, key))
}

impl Verifier {
    fn take_stretch(&mut self, id: Uuid, start: Start, end: End) {
        let slot = Slot {
            fingerprint: self.fingerprint(&end.digest),
            prev: start.prev.map(|prev| self.fingerprint(&prev)),
            age_micros: end.age_micros,
            is_sealed: false,
        };
        let process = self.processes.entry(id).or_default();
        *process.slot(end.seq) = Some(slot);
        process.stretches.insert(end.seq, (start.seq, start.age_micros));
    }
}
