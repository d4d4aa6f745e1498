//! Ranges of Kafka offsets.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// An inclusive range of offsets.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub struct OffsetRange {
    pub first: i64,
    pub last: i64,
}

/// Offset ranges in the order in which they passed through the proxy. Overlapping ranges are not
/// merged, so that a repeated read is visible.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Offsets(
    // Most events have a single range, which then needs no allocation.
    #[schemars(with = "Vec<OffsetRange>")] SmallVec<[OffsetRange; 1]>,
);

impl Offsets {
    #[inline]
    pub fn push(&mut self, range: OffsetRange) {
        match self.0.last_mut() {
            Some(last) if last.last.checked_add(1) == Some(range.first) => last.last = range.last,
            _ => self.0.push(range),
        }
    }

    /// Removes the last range if `range` holds all of it.
    pub fn pop_within(&mut self, range: OffsetRange) {
        if self.0.last().is_some_and(|last| range.first <= last.first && last.last <= range.last) {
            self.0.pop();
        }
    }

    pub fn ranges(&self) -> &[OffsetRange] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<(i64, i64)> for Offsets {
    fn from_iter<I: IntoIterator<Item = (i64, i64)>>(ranges: I) -> Self {
        let mut offsets = Self::default();
        ranges.into_iter().for_each(|(first, last)| offsets.push(OffsetRange { first, last }));
        offsets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joins_neighbours_and_keeps_repeats() {
        let offsets = Offsets::from_iter([(0, 4), (5, 9), (11, 11), (0, 9)]);
        let spans: Vec<_> = offsets.ranges().iter().map(|r| (r.first, r.last)).collect();
        assert_eq!(spans, [(0, 9), (11, 11), (0, 9)]);
    }
}
