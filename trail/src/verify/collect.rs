//! The first phase of verification, which reduces each line to the few bytes that the checks need.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};

use foldhash::HashMap;
use hex::FromHex;
use kwitness_archive::SeqSet;
use kwitness_events::chain::{self, Digest};
use kwitness_events::{Body, Kind, Line, Lineage, Stamp, Timestamp};
use uuid::Uuid;

use super::{Finding, Flaw, Options};
use crate::source::{Notice, Sink};

/// The events that describe the chain itself. Any other event is only a link in it.
pub(super) const CHAIN_EVENTS: [Kind; 4] =
    [Kind::ProxyStartup, Kind::ProxyCleanShutdown, Kind::Checkpoint, Kind::EventsDropped];
const PAGE: u64 = 128;
/// The most lines that are reported one by one for not being events. Further ones are only counted.
const MAX_LISTED: u64 = 20;

/// A line's SHA-256 digest, hashed down to 64 bits to save memory. The hash key is random for each
/// run, so someone who edits the trail beforehand cannot construct a collision.
pub(super) type Fingerprint = u64;

/// What is kept of one event.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Slot {
    pub fingerprint: Fingerprint,
    pub prev: Option<Fingerprint>,
    pub age_micros: u64,
    pub is_sealed: bool,
}

#[derive(Default)]
pub(super) struct Process {
    pages: BTreeMap<u64, Box<[Option<Slot>]>>,
    /// Lines that have the same `seq` as a different line that was read earlier.
    pub conflicting: BTreeMap<u64, Vec<Slot>>,
    /// Slots that stand for a stretch of events whose links have been checked. Such a slot has the
    /// `seq` and the fingerprint of the last event, and the `prev` of the first. This maps that `seq`
    /// to the `seq` and the age of the first.
    pub stretches: BTreeMap<u64, (u64, u64)>,
    pub earliest: Option<[u8; 27]>,
    /// The highest `seq` among the events that are old enough for their neighbours to have expired.
    pub expired_through: Option<u64>,
}

impl Process {
    pub fn get(&self, seq: u64) -> Option<Slot> {
        self.pages.get(&(seq / PAGE))?[(seq % PAGE) as usize]
    }

    pub fn slot(&mut self, seq: u64) -> &mut Option<Slot> {
        &mut self.pages.entry(seq / PAGE).or_insert_with(|| vec![None; PAGE as usize].into())
            [(seq % PAGE) as usize]
    }

    pub fn events(&self) -> impl DoubleEndedIterator<Item = (u64, Slot)> {
        self.pages.iter().flat_map(|(page, slots)| {
            slots
                .iter()
                .enumerate()
                .filter_map(move |(index, slot)| Some((page * PAGE + index as u64, (*slot)?)))
        })
    }

    /// The first of the events that the slot at `seq` stands for.
    pub fn start_of(&self, seq: u64) -> u64 {
        self.stretches.get(&seq).map_or(seq, |(first, _)| *first)
    }

    /// The number of events in the slots that `is_counted` accepts.
    pub fn count(&self, is_counted: impl Fn(&Slot) -> bool) -> u64 {
        self.events()
            .filter(|(_, slot)| is_counted(slot))
            .map(|(seq, _)| seq - self.start_of(seq) + 1)
            .sum()
    }

    pub fn first_seq(&self) -> u64 {
        self.events().next().map_or(0, |(seq, _)| self.start_of(seq))
    }

    pub fn last_seq(&self) -> u64 {
        self.events().next_back().map_or(0, |(seq, _)| seq)
    }
}

/// What a start-up, a shutdown, a checkpoint or an `EventsDropped` says about the chain.
pub(super) enum ChainEvent {
    Startup {
        lineage: Lineage,
        previous: Option<(Uuid, u64)>,
        signs: bool,
    },
    Shutdown,
    Seal {
        lineage: Lineage,
        first_seq: u64,
        interval_micros: u64,
        fault: Option<Flaw>,
        key: String,
    },
    Gap {
        emitter: String,
        reason: kwitness_events::DropReason,
        process: Uuid,
        first: u64,
        last: u64,
        preceding: Option<Fingerprint>,
    },
}

/// Consecutive events of one process, as they stand in an ordered source.
#[derive(Clone, Copy)]
pub(super) struct SeqRange {
    pub process: Uuid,
    pub first: u64,
    pub last: u64,
}

/// Verifies a trail. Read every source into it, then call [`Self::finish`].
pub struct Verifier {
    pub(super) options: Options,
    pub(super) processes: BTreeMap<Uuid, Process>,
    /// The chain events by the fingerprint of their line, each with its process and `seq`.
    pub(super) chain_events: HashMap<Fingerprint, (Uuid, u64, ChainEvent)>,
    /// For each ordered source, its name and the ranges of events in the order in which it holds
    /// them.
    pub(super) file_orders: Vec<(String, Vec<SeqRange>)>,
    pub(super) findings: Vec<Finding>,
    pub(super) notes: Vec<String>,
    pub(super) repeats: u64,
    pub(super) expired_until: Option<String>,
    /// Events that retention has removed from an archive.
    pub(super) retired: BTreeMap<Uuid, SeqSet>,
    /// Events of an archive that lie outside the period, and were not read.
    pub(super) outside: BTreeMap<Uuid, SeqSet>,
    /// The first events of an archive's files that were written when the event before was there.
    pub(super) have_predecessors: BTreeSet<(Uuid, u64)>,
    hasher: RandomState,
    source: String,
    is_ordered: bool,
    /// Counts the lines received, for a source that does not report line numbers.
    line_number: u64,
    located_line: Option<u64>,
    foreign_lines: u64,
    /// How many of them were in the sources before this one.
    earlier_foreign_lines: u64,
    /// Diagnostics, and the lines of other programs in a shared log.
    pub(super) other_lines: u64,
}

impl Verifier {
    pub fn new(options: Options) -> Self {
        Self {
            expired_until: options.since.map(|since| since.to_string()),
            options,
            processes: BTreeMap::new(),
            chain_events: HashMap::default(),
            file_orders: Vec::new(),
            findings: Vec::new(),
            notes: Vec::new(),
            repeats: 0,
            retired: BTreeMap::new(),
            outside: BTreeMap::new(),
            have_predecessors: BTreeSet::new(),
            hasher: RandomState::new(),
            source: String::new(),
            is_ordered: false,
            line_number: 0,
            located_line: None,
            foreign_lines: 0,
            earlier_foreign_lines: 0,
            other_lines: 0,
        }
    }

    /// The chain events, ordered by process and `seq`, without those that lost a conflict over
    /// their `seq`.
    pub(super) fn accepted_chain_events(&self) -> Vec<(Uuid, u64, Slot, &ChainEvent)> {
        let accepted =
            self.chain_events.iter().filter_map(|(fingerprint, (process, seq, chain_event))| {
                let slot = self
                    .processes
                    .get(process)?
                    .get(*seq)
                    .filter(|slot| slot.fingerprint == *fingerprint)?;
                Some((*process, *seq, slot, chain_event))
            });
        let mut all: Vec<_> = accepted.collect();
        all.sort_by_key(|(process, seq, ..)| (*process, *seq));
        all
    }

    pub(super) fn find(
        &mut self,
        flaw: Flaw,
        process: Uuid,
        (first, last): (u64, u64),
        detail: impl Into<String>,
    ) {
        self.findings.push(Finding {
            flaw,
            events: Some((process, first, last)),
            detail: detail.into(),
        });
    }

    pub(super) fn fingerprint(&self, digest: &Digest) -> Fingerprint {
        self.hasher.hash_one(digest)
    }

    fn take(&mut self, line: &[u8], stamp: Stamp) {
        let prev = chain::prev_of(line).map(|prev| self.fingerprint(&prev));
        let slot = Slot {
            fingerprint: self.fingerprint(&chain::digest(line)),
            prev,
            age_micros: stamp.age_micros,
            is_sealed: false,
        };
        if let Some((_, ranges)) = self.file_orders.last_mut().filter(|_| self.is_ordered) {
            match ranges.last_mut() {
                Some(last) if last.process == stamp.process && last.last + 1 == stamp.seq => {
                    last.last = stamp.seq
                }
                _ => ranges.push(SeqRange {
                    process: stamp.process,
                    first: stamp.seq,
                    last: stamp.seq,
                }),
            }
        }
        let process = self.processes.entry(stamp.process).or_default();
        if process.earliest.is_none_or(|earliest| *stamp.timestamp < earliest) {
            process.earliest = Some(*stamp.timestamp);
        }
        if self
            .expired_until
            .as_ref()
            .is_some_and(|expired_until| &stamp.timestamp[..] <= expired_until.as_bytes())
        {
            process.expired_through = process.expired_through.max(Some(stamp.seq));
        }
        match process.slot(stamp.seq) {
            Some(known) if *known == slot => return self.repeats += 1,
            Some(_) => process.conflicting.entry(stamp.seq).or_default().push(slot),
            empty => *empty = Some(slot),
        }
        if Kind::from_name(stamp.event).is_some_and(|kind| CHAIN_EVENTS.contains(&kind))
            && let Some(chain_event) = self.chain_event(line, stamp)
        {
            self.chain_events.insert(slot.fingerprint, (stamp.process, stamp.seq, chain_event));
        }
    }

    /// Parses a chain event. One that does not parse is ignored here, and the hash chain will show
    /// that it was altered.
    fn chain_event(&mut self, line: &[u8], stamp: Stamp) -> Option<ChainEvent> {
        let body = serde_json::from_slice::<Line>(line).ok()?.body;
        Some(if let Body::ProxyStartup(startup) = body {
            if startup.chain_version != chain::VERSION {
                let detail = format!(
                    "the chain has format version {}, and this release reads version {}",
                    startup.chain_version,
                    chain::VERSION
                );
                self.find(Flaw::Unreadable, stamp.process, (stamp.seq, stamp.seq), detail);
            }
            let previous = startup.previous_process_uuid.zip(startup.previous_last_seq);
            ChainEvent::Startup {
                lineage: startup.lineage,
                previous,
                signs: startup.public_key.is_some(),
            }
        } else if let Body::Checkpoint(seal) = body {
            let key = Digest::from_hex(&seal.public_key)
                .ok()
                .filter(|key| chain::is_signed_by(line, key));
            let is_ours = |key| self.options.keys.is_empty() || self.options.keys.contains(&key);
            let fault =
                key.map_or(Some(Flaw::Altered), |key| (!is_ours(key)).then_some(Flaw::WrongKey));
            ChainEvent::Seal {
                lineage: seal.lineage,
                first_seq: seal.first_seq,
                interval_micros: seal.interval_micros,
                fault,
                key: seal.public_key,
            }
        } else if let Body::EventsDropped(gap) = body {
            ChainEvent::Gap {
                preceding: gap
                    .preceding_digest
                    .and_then(|digest| Digest::from_hex(digest).ok())
                    .map(|digest| self.fingerprint(&digest)),
                emitter: gap.emitter,
                reason: gap.reason,
                process: gap.dropped_process_uuid,
                first: gap.first_seq,
                last: gap.last_seq,
            }
        } else if let Body::ProxyCleanShutdown(_) = body {
            ChainEvent::Shutdown
        } else {
            return None;
        })
    }

    fn foreign_line(&mut self) {
        self.foreign_lines += 1;
        if self.foreign_lines <= MAX_LISTED {
            let detail = format!(
                "line {} of {} is not an event as kwitness writes it",
                self.located_line.unwrap_or(self.line_number),
                self.source
            );
            self.findings.push(Finding { flaw: Flaw::Foreign, events: None, detail });
        }
    }

    /// For a source without any event, one finding says more than a list of its lines.
    fn forget_foreign_lines_of_source(&mut self) {
        let listed =
            self.foreign_lines.min(MAX_LISTED) - self.earlier_foreign_lines.min(MAX_LISTED);
        for _ in 0..listed {
            if let Some(last) =
                self.findings.iter().rposition(|finding| finding.flaw == Flaw::Foreign)
            {
                self.findings.remove(last);
            }
        }
        self.foreign_lines = self.earlier_foreign_lines;
    }

    pub(super) fn unlisted_foreign_lines(&self) -> u64 {
        self.foreign_lines.saturating_sub(MAX_LISTED)
    }
}

impl Sink for Verifier {
    fn begin(&mut self, name: &str, is_ordered: bool) {
        (self.source, self.line_number, self.is_ordered) =
            (name.into(), 0, is_ordered && !self.options.any_order);
        (self.earlier_foreign_lines, self.located_line) = (self.foreign_lines, None);
        if self.is_ordered {
            self.file_orders.push((name.into(), Vec::new()));
        }
    }

    fn line(&mut self, line: &[u8]) -> bool {
        self.line_number += 1;
        match Stamp::of(line).filter(|stamp| stamp.seq > 0) {
            Some(stamp) => self.take(line, stamp),
            None if line.is_empty() => {}
            None => self.foreign_line(),
        }
        true
    }

    fn last_line(&mut self, line: &[u8]) {
        match serde_json::from_slice::<serde_json::Value>(line) {
            Err(error) if error.is_eof() && !self.options.whole => {
                self.notes.push(format!("the last line of {} is cut off", self.source))
            }
            _ => drop(self.line(line)),
        }
    }

    fn at_line(&mut self, number: u64) {
        self.located_line = Some(number);
    }

    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::OtherOutput => self.other_lines += 1,
            Notice::NotAnEvent { .. } => self.foreign_line(),
            // It may be another emitter's copy. If it is a part of this trail, the chain shows the gap.
            Notice::UnreadableFile(what) | Notice::Unfinished(what) => self.notes.push(what),
            Notice::NoEvents(detail) => {
                self.forget_foreign_lines_of_source();
                self.findings.push(Finding { flaw: Flaw::Unreadable, events: None, detail });
            }
        }
    }

    fn expired_until(&mut self, time: Timestamp) {
        self.expired_until = self.expired_until.take().max(Some(time.to_string()));
    }

    fn damage(&mut self, what: String) {
        let detail =
            if what.starts_with(&self.source) { what } else { format!("{}: {what}", self.source) };
        self.findings.push(Finding { flaw: Flaw::Unreadable, events: None, detail });
    }

    fn passed_over(&mut self, path: &std::path::Path) {
        self.notes.push(format!("{} holds no events and was passed over", path.display()));
    }
}
