//! Sets of sequence numbers.

use std::collections::BTreeMap;

/// A set of `seq`, held as inclusive ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SeqSet(BTreeMap<u64, u64>);

impl SeqSet {
    pub fn insert(&mut self, mut first: u64, mut last: u64) {
        while let Some((&start, &end)) = self.0.range(..=last.saturating_add(1)).next_back()
            && end.saturating_add(1) >= first
        {
            self.0.remove(&start);
            (first, last) = (first.min(start), last.max(end));
        }
        self.0.insert(first, last);
    }

    pub fn contains(&self, seq: u64) -> bool {
        self.overlaps(seq, seq)
    }

    pub fn overlaps(&self, first: u64, last: u64) -> bool {
        self.0.range(..=last).next_back().is_some_and(|(_, end)| *end >= first)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(&self) -> impl DoubleEndedIterator<Item = (u64, u64)> {
        self.0.iter().map(|(first, last)| (*first, *last))
    }

    /// The parts of `first..=last` that are not in the set, in ascending order.
    pub fn missing(&self, first: u64, last: u64) -> Vec<(u64, u64)> {
        let (mut missing, mut end) = (Vec::new(), Some(last));
        for (&from, &to) in self.0.range(..=last).rev().take_while(|(_, to)| **to >= first) {
            missing.extend(end.filter(|end| to < *end).map(|end| (to + 1, end)));
            end = from.checked_sub(1);
        }
        missing.extend(end.filter(|end| first <= *end).map(|end| (first, end)));
        missing.reverse();
        missing
    }
}

impl Extend<(u64, u64)> for SeqSet {
    fn extend<I: IntoIterator<Item = (u64, u64)>>(&mut self, ranges: I) {
        let ranges = ranges.into_iter().filter(|(first, last)| first <= last);
        ranges.for_each(|(first, last)| self.insert(first, last));
    }
}

impl FromIterator<(u64, u64)> for SeqSet {
    fn from_iter<I: IntoIterator<Item = (u64, u64)>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}
