//! What the trail says was written to one partition. Times are in microseconds since 1970.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Writes of unknown outcome that are this close in time count as one stretch.
pub(super) const SLACK: i64 = 60_000_000;
/// The most producers that are remembered for one partition, the latest being the highest.
const MAX_PRODUCERS: usize = 64;

#[derive(Default)]
pub struct Partition {
    /// By their first offsets. They neither touch nor overlap.
    pub(super) spans: BTreeMap<i64, Span>,
    pub(super) unknown: Vec<Unknown>,
    pub(super) producers: BTreeSet<i64>,
}

/// Consecutive offsets that brokers acknowledged.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub last: i64,
    /// Every earlier offset was appended before this time.
    pub begun_by: i64,
    /// Every later offset was appended after this time.
    pub ended_after: i64,
}

/// Writes that may or may not have been appended.
#[derive(Clone, Copy)]
pub(super) struct Unknown {
    pub producer_id: Option<i64>,
    pub from: i64,
    pub to: i64,
    pub records: u64,
}

/// Offsets that no acknowledged `Write` covers, with when they must have been appended.
#[derive(Clone, Debug, PartialEq)]
pub struct Hole {
    pub offsets: Range<i64>,
    pub after: Option<i64>,
    pub before: Option<i64>,
}

impl Span {
    pub fn joined(self, other: Self) -> Self {
        Self {
            last: self.last.max(other.last),
            begun_by: self.begun_by.min(other.begun_by),
            ended_after: self.ended_after.max(other.ended_after),
        }
    }
}

impl Partition {
    pub(super) fn add(&mut self, mut first: i64, mut span: Span) {
        while let Some((&start, &other)) =
            (self.spans.range(..=span.last.saturating_add(1)).next_back())
                .filter(|(_, other)| other.last.saturating_add(1) >= first)
        {
            self.spans.remove(&start);
            (first, span) = (first.min(start), span.joined(other));
        }
        self.spans.insert(first, span);
    }

    pub(super) fn add_unknown(&mut self, write: Unknown) {
        let is_near = |known: &&mut Unknown| {
            known.producer_id == write.producer_id
                && write.from <= known.to + SLACK
                && known.from <= write.to + SLACK
        };
        match self.unknown.iter_mut().rev().take(16).find(is_near) {
            Some(known) => {
                (known.from, known.to) = (known.from.min(write.from), known.to.max(write.to));
                known.records = known.records.saturating_add(write.records);
            }
            None => self.unknown.push(write),
        }
    }

    pub(super) fn add_producer(&mut self, id: i64) {
        self.producers.insert(id);
        if self.producers.len() > MAX_PRODUCERS {
            self.producers.pop_first();
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        other.spans.into_iter().for_each(|(first, span)| self.add(first, span));
        other.unknown.into_iter().for_each(|write| self.add_unknown(write));
        other.producers.into_iter().for_each(|id| self.add_producer(id));
    }

    /// Forgets what was written before the topic was deleted or created.
    pub(super) fn forget_before(&mut self, time: i64) {
        self.spans.retain(|_, span| span.ended_after >= time);
        self.unknown.retain(|write| write.to >= time);
    }

    pub(super) fn size(&self) -> usize {
        self.spans.len() + self.unknown.len()
    }

    /// The holes within `stored`, which are the offsets that the partition has.
    pub fn holes(&self, stored: Range<i64>) -> Vec<Hole> {
        let befores = [None].into_iter().chain(self.spans.values().map(Some));
        let afters = self.spans.iter().map(Some).chain([None]);
        let hole = |(before, after): (Option<&Span>, Option<(&i64, &Span)>)| Hole {
            offsets: before.map_or(0, |span| span.last.saturating_add(1)).max(stored.start)
                ..after.map_or(i64::MAX, |(first, _)| *first).min(stored.end),
            after: before.map(|span| span.ended_after),
            before: after.map(|(_, span)| span.begun_by),
        };
        befores.zip(afters).map(hole).filter(|hole| !hole.offsets.is_empty()).collect()
    }
}
