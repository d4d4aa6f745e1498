//! Learns how large a request a destination takes.
//!
//! Destinations state their limit in too many ways to recognize: HTTP 413, a 403 from a firewall,
//! a closed connection, silence. So a request that keeps failing is made smaller whatever the cause.
//! The size doubles again as requests succeed, and each doubling that fails makes the next one wait
//! longer, so that a real limit is tested seldom and a limit that was lifted is still noticed.

use crate::Record;

/// A failure that does not blame the request must recur this often before the request shrinks.
const FAILURES_BEFORE_SHRINKING: u32 = 3;
const LONGEST_WAIT_TO_GROW: u32 = 4096;

pub(super) struct RequestSize {
    /// In bytes of events. A request holds at least one event, however large.
    limit: usize,
    /// Whether `limit` has just been doubled, and no full request has been accepted since.
    is_on_trial: bool,
    /// The size of the last request accepted, while nothing but a doubling has failed since.
    just_accepted: Option<usize>,
    failures: u32,
    /// Full requests accepted in a row, and how many it takes to double `limit`.
    successes: u32,
    successes_to_grow: u32,
}

impl Default for RequestSize {
    fn default() -> Self {
        Self {
            limit: usize::MAX,
            is_on_trial: false,
            just_accepted: None,
            failures: 0,
            successes: 0,
            successes_to_grow: 1,
        }
    }
}

impl RequestSize {
    /// How many of `records` the next request holds, and their size.
    pub fn fitting(&self, records: &[Record]) -> (usize, usize) {
        let (mut count, mut bytes) = (0, 0);
        for size in records.iter().map(|record| record.payload.len() + 1) {
            if count > 0 && bytes + size > self.limit {
                break;
            }
            (count, bytes) = (count + 1, bytes + size);
        }
        (count, bytes)
    }

    /// `was_full` says that more events were waiting than the request could hold.
    pub fn accepted(&mut self, bytes: usize, was_full: bool) {
        (self.failures, self.just_accepted) = (0, Some(bytes));
        if !was_full {
            return;
        }
        if std::mem::take(&mut self.is_on_trial) {
            self.successes_to_grow = 1;
        }
        self.successes += 1;
        if self.successes >= self.successes_to_grow {
            self.limit = self.limit.max(bytes).saturating_mul(2);
            (self.successes, self.is_on_trial) = (0, true);
        }
    }

    pub fn failed(&mut self, bytes: usize, is_refusal: bool) {
        (self.successes, self.failures) = (0, self.failures.saturating_add(1));
        let previous = self.just_accepted.take();
        let was_no_larger = previous.is_some_and(|accepted| bytes <= accepted);
        if was_no_larger && !is_refusal {
            // Size is not the cause. A limit on the rate of requests, for one, calls for large ones.
            *self = Self { failures: 1, ..Self::default() };
        } else if std::mem::take(&mut self.is_on_trial) && bytes > self.limit / 2 {
            // Back to the size that worked. If that fails too, the doubling was not the cause.
            (self.limit, self.just_accepted) = (self.limit / 2, previous);
            self.successes_to_grow = LONGEST_WAIT_TO_GROW.min(self.successes_to_grow * 8);
        } else if is_refusal || self.failures >= FAILURES_BEFORE_SHRINKING {
            (self.limit, self.successes_to_grow) = (self.limit.min(bytes) / 2, 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes 1,000 requests from an endless backlog. `accepts` gets the number and the size of each.
    /// Returns the bytes accepted and the number of failures.
    fn simulate(accepts: impl Fn(usize, usize) -> bool) -> (usize, usize) {
        let backlog = vec![Record { seq: 1, json: b"", payload: &[b'x'; 999] }; 1000];
        let (mut size, mut delivered, mut failures) = (RequestSize::default(), 0, 0);
        for number in 0..1000 {
            let (count, bytes) = size.fitting(&backlog);
            if accepts(number, bytes) {
                size.accepted(bytes, count < backlog.len());
                delivered += bytes;
            } else {
                size.failed(bytes, false);
                failures += 1;
            }
        }
        (delivered, failures)
    }

    #[test]
    fn a_limit_is_found_and_then_seldom_tested() {
        let (delivered, failures) = simulate(|_, bytes| bytes <= 65_536);
        assert!(delivered > 900 * 32_768 && failures < 15, "{delivered} {failures}");
    }

    #[test]
    fn requests_grow_again_after_an_outage() {
        let (delivered, _) = simulate(|number, _| number >= 900);
        assert!(delivered > 85 * 1_000_000, "{delivered}");
    }

    #[test]
    fn a_limit_on_the_rate_of_requests_does_not_wear_them_down() {
        let (delivered, _) = simulate(|number, _| number % 5 == 0);
        assert!(delivered > 200 * 100_000, "{delivered}");
    }
}
