//! Counts over time, in steps that grow with the period.

use std::collections::BTreeMap;

const MAX_BARS: i64 = 120;
/// In seconds. Each divides the next, so bars can be merged.
const STEPS: [i64; 12] = [1, 5, 10, 30, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 86_400];

#[derive(Clone, Copy, PartialEq)]
pub enum Series {
    Reads,
    Writes,
    /// Reads and writes, where the index does not tell them apart.
    Transfers,
    Other,
    FailedLogins,
    Denials,
    Changes,
}

pub type Bar = [u64; 7];

/// Times are in microseconds since 1970.
pub struct Histogram {
    pub step: i64,
    /// By their start, divided by `step`.
    pub bars: BTreeMap<i64, Bar>,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { step: 1_000_000, bars: BTreeMap::new() }
    }
}

impl Histogram {
    pub fn add(&mut self, time: i64, series: Series, count: u64) {
        let sum = &mut self.bar(time)[series as usize];
        *sum = sum.saturating_add(count);
    }

    /// Spreads `count` evenly over `times`, and adds the part that lies within `period`, which it returns.
    pub fn spread(
        &mut self,
        times: (i64, i64),
        period: (i64, i64),
        series: Series,
        count: u64,
    ) -> u64 {
        let (mut from, to) = (times.0.max(period.0), times.1.min(period.1).saturating_add(1));
        let share = |time: i64| {
            (u128::from(count) * u128::from(time.abs_diff(times.0))
                / (u128::from(times.1.abs_diff(times.0)) + 1)) as u64
        };
        if from >= to {
            return 0;
        }
        let added = share(to) - share(from);
        self.cover(from, to - 1);
        while from < to {
            let end = to.min((from.div_euclid(self.step) + 1).saturating_mul(self.step));
            self.add(from, series, share(end) - share(from));
            from = end;
        }
        added
    }

    pub fn merge(&mut self, other: Self) {
        while self.step < other.step {
            self.widen();
        }
        for (index, bar) in other.bars {
            add_to(self.bar(index.saturating_mul(other.step)), bar);
        }
    }

    pub fn cover(&mut self, from: i64, to: i64) {
        self.bar(from);
        self.bar(to);
    }

    pub fn total(&self, series: Series) -> u64 {
        self.bars.values().fold(0, |sum, bar| bar[series as usize].saturating_add(sum))
    }

    /// The indexes of the first and the last bar.
    pub fn ends(&self) -> Option<(i64, i64)> {
        Some((*self.bars.first_key_value()?.0, *self.bars.last_key_value()?.0))
    }

    fn bar(&mut self, time: i64) -> &mut Bar {
        while self.ends().is_some_and(|(first, last)| {
            let index = time.div_euclid(self.step);
            last.max(index) - first.min(index) >= MAX_BARS
        }) {
            self.widen();
        }
        self.bars.entry(time.div_euclid(self.step)).or_default()
    }

    fn widen(&mut self) {
        let seconds = self.step / 1_000_000;
        let factor = STEPS.iter().find(|step| **step > seconds).map_or(2, |step| step / seconds);
        self.step *= factor;
        for (index, bar) in std::mem::take(&mut self.bars) {
            add_to(self.bars.entry(index.div_euclid(factor)).or_default(), bar);
        }
    }
}

fn add_to(sums: &mut Bar, bar: Bar) {
    sums.iter_mut().zip(bar).for_each(|(sum, count)| *sum = sum.saturating_add(count));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_count_is_lost_however_far_apart_the_times_are() {
        let (mut all, mut part) = (Histogram::default(), Histogram::default());
        (0..1000).for_each(|second| part.add(second * 1_000_000, Series::Reads, 2));
        assert_eq!(
            all.spread((0, 999_999_999), (500_000_000, i64::MAX), Series::Writes, 1000),
            500
        );
        all.merge(part);
        assert_eq!((all.step, all.bars[&50][..2].to_vec()), (10_000_000, vec![20, 10]));
        [i64::MIN, i64::MAX].into_iter().for_each(|time| all.add(time, Series::Reads, 1));
        assert_eq!((all.total(Series::Reads), all.total(Series::Writes)), (2002, 500));
        assert!(all.bars.len() <= MAX_BARS as usize);
    }
}
