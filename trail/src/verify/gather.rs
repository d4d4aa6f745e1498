//! Reduces each line to what verification needs of it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use foldhash::HashMap;
use hex::FromHex;
use kwitness_events::chain::{self, Digest};
use kwitness_events::{Body, Line, Lineage, Stamp, Timestamp};
use uuid::Uuid;

use super::{Finding, Flaw, Options};
use crate::source::{Notice, Sink};

const PAGE: u64 = 128;
/// More foreign lines than this are counted, not listed.
const MAX_LISTED: u64 = 20;

/// A digest cut to 64 bits under a key that this run chose at random, so that no one who edits the
/// trail beforehand can aim at a collision.
pub(super) type Print = u64;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Slot {
    pub print: Print,
    pub prev: Option<Print>,
    pub age_micros: u64,
    pub is_sealed: bool,
}

#[derive(Default)]
pub(super) struct Process {
    pages: BTreeMap<u64, Box<[Option<Slot>]>>,
    /// Further lines that claim a `seq` which already has one.
    pub rivals: BTreeMap<u64, Vec<Slot>>,
    pub earliest: Option<[u8; 27]>,
    /// The highest `seq` among the events from before the horizon of expiry.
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

    pub fn first_seq(&self) -> u64 {
        self.events().next().map_or(0, |(seq, _)| seq)
    }

    pub fn last_seq(&self) -> u64 {
        self.events().next_back().map_or(0, |(seq, _)| seq)
    }
}

/// What an event says about the trail itself.
pub(super) enum Statement {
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
        preceding: Option<Print>,
    },
}

/// Consecutive events of one process, as they stand in an ordered source.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub process: Uuid,
    pub first: u64,
    pub last: u64,
}

/// Give it every source, then call [`Self::finish`].
pub struct Verifier {
    pub(super) options: Options,
    pub(super) processes: BTreeMap<Uuid, Process>,
    /// By the line's print, with its process and `seq`.
    pub(super) statements: HashMap<Print, (Uuid, u64, Statement)>,
    /// For each ordered source, its name and its stretches.
    pub(super) layouts: Vec<(String, Vec<Stretch>)>,
    pub(super) findings: Vec<Finding>,
    pub(super) notes: Vec<String>,
    pub(super) repeats: u64,
    pub(super) horizon: Option<String>,
    printer: RandomState,
    source: String,
    is_ordered: bool,
    /// Counts the lines given, for a source that does not say where they stand.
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
            horizon: options.since.map(|since| since.to_string()),
            options,
            processes: BTreeMap::new(),
            statements: HashMap::default(),
            layouts: Vec::new(),
            findings: Vec::new(),
            notes: Vec::new(),
            repeats: 0,
            printer: RandomState::new(),
            source: String::new(),
            is_ordered: false,
            line_number: 0,
            located_line: None,
            foreign_lines: 0,
            earlier_foreign_lines: 0,
            other_lines: 0,
        }
    }

    /// The statements of the lines that hold their places, in the order of the trail.
    pub(super) fn standing(&self) -> Vec<(Uuid, u64, Slot, &Statement)> {
        let standing = self.statements.iter().filter_map(|(print, (process, seq, statement))| {
            let slot =
                self.processes.get(process)?.get(*seq).filter(|slot| slot.print == *print)?;
            Some((*process, *seq, slot, statement))
        });
        let mut all: Vec<_> = standing.collect();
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

    fn print(&self, digest: &Digest) -> Print {
        self.printer.hash_one(digest)
    }

    fn take(&mut self, line: &[u8], stamp: Stamp) {
        let prev = chain::prev_of(line).map(|prev| self.print(&prev));
        let slot = Slot {
            print: self.print(&chain::digest(line)),
            prev,
            age_micros: stamp.age_micros,
            is_sealed: false,
        };
        if let Some((_, stretches)) = self.layouts.last_mut().filter(|_| self.is_ordered) {
            match stretches.last_mut() {
                Some(last) if last.process == stamp.process && last.last + 1 == stamp.seq => {
                    last.last = stamp.seq
                }
                _ => stretches.push(Stretch {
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
        if self.horizon.as_ref().is_some_and(|horizon| &stamp.timestamp[..] <= horizon.as_bytes()) {
            process.expired_through = process.expired_through.max(Some(stamp.seq));
        }
        match process.slot(stamp.seq) {
            Some(known) if *known == slot => return self.repeats += 1,
            Some(_) => process.rivals.entry(stamp.seq).or_default().push(slot),
            empty => *empty = Some(slot),
        }
        if matches!(
            stamp.event,
            "ProxyStartup" | "ProxyCleanShutdown" | "Checkpoint" | "EventsDropped"
        ) && let Some(statement) = self.statement(line, stamp)
        {
            self.statements.insert(slot.print, (stamp.process, stamp.seq, statement));
        }
    }

    /// A line that does not parse says nothing; the chain will show that it was altered.
    fn statement(&mut self, line: &[u8], stamp: Stamp) -> Option<Statement> {
        Some(match serde_json::from_slice::<Line>(line).ok()?.body {
            Body::ProxyStartup(startup) => {
                if startup.chain_version != chain::VERSION {
                    let detail = format!(
                        "the chain has format version {}, and this release reads version {}",
                        startup.chain_version,
                        chain::VERSION
                    );
                    self.find(Flaw::Unreadable, stamp.process, (stamp.seq, stamp.seq), detail);
                }
                let previous = startup.previous_process_uuid.zip(startup.previous_last_seq);
                Statement::Startup {
                    lineage: startup.lineage,
                    previous,
                    signs: startup.public_key.is_some(),
                }
            }
            Body::Checkpoint(seal) => {
                let key = Digest::from_hex(&seal.public_key)
                    .ok()
                    .filter(|key| chain::is_signed_by(line, key));
                let is_ours =
                    |key| self.options.keys.is_empty() || self.options.keys.contains(&key);
                let fault = key
                    .map_or(Some(Flaw::Altered), |key| (!is_ours(key)).then_some(Flaw::WrongKey));
                Statement::Seal {
                    lineage: seal.lineage,
                    first_seq: seal.first_seq,
                    interval_micros: seal.interval_micros,
                    fault,
                    key: seal.public_key,
                }
            }
            Body::EventsDropped(gap) => Statement::Gap {
                preceding: gap
                    .preceding_digest
                    .and_then(|digest| Digest::from_hex(digest).ok())
                    .map(|digest| self.print(&digest)),
                emitter: gap.emitter,
                reason: gap.reason,
                process: gap.dropped_process_uuid,
                first: gap.first_seq,
                last: gap.last_seq,
            },
            _ => Statement::Shutdown,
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
            self.layouts.push((name.into(), Vec::new()));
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
            Notice::UnreadableFile(what) => self.notes.push(what),
            Notice::NoEvents(detail) => {
                self.forget_foreign_lines_of_source();
                self.findings.push(Finding { flaw: Flaw::Unreadable, events: None, detail });
            }
        }
    }

    fn expired_until(&mut self, time: Timestamp) {
        self.horizon = self.horizon.take().max(Some(time.to_string()));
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
