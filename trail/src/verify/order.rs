//! Finds lines that were moved within a file.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::collect::SeqRange;
use super::{Flaw, Verifier};

/// The most moved ranges that are reported for one file. With more than this, the file was probably
/// never in order.
const MAX_LISTED: usize = 5;

/// A range of events, renumbered so that all processes of one journal form a single sequence.
#[derive(Clone, Copy)]
struct Span {
    first: u64,
    last: u64,
    range: SeqRange,
}

impl Verifier {
    pub(super) fn check_order(&mut self) {
        let numbering = self.numbering();
        for (source, ranges) in std::mem::take(&mut self.file_orders) {
            let mut chains = BTreeMap::<Uuid, Vec<Span>>::new();
            for range in ranges {
                let (chain, offset) =
                    numbering.get(&range.process).copied().unwrap_or((range.process, 0));
                let span = Span {
                    first: offset.saturating_add(range.first),
                    last: offset.saturating_add(range.last),
                    range,
                };
                chains.entry(chain).or_default().push(span);
            }
            for SeqRange { process, first, last } in
                chains.values().flat_map(|spans| moved(spans)).take(MAX_LISTED)
            {
                self.find(
                    Flaw::Moved,
                    process,
                    (first, last),
                    format!("out of order in {source}; for a dump of a topic, use --any-order"),
                );
            }
        }
    }

    /// For each process of a journal: the journal, and the number of its events before that process.
    fn numbering(&self) -> BTreeMap<Uuid, (Uuid, u64)> {
        let restarts = self.restarts();
        let mut in_order: Vec<_> =
            restarts.places.iter().map(|(process, place)| (*place, *process)).collect();
        in_order.sort();
        let mut counts = BTreeMap::<Uuid, u64>::new();
        let number = |((journal, _), id): ((Uuid, u64), Uuid)| {
            let length = restarts
                .stated_ends
                .get(&id)
                .copied()
                .or(self.processes.get(&id).map(|process| process.last_seq()));
            let count = counts.entry(journal).or_default();
            (id, (journal, std::mem::replace(count, count.saturating_add(length.unwrap_or(0)))))
        };
        in_order.into_iter().map(number).collect()
    }
}

/// The ranges that are out of order. A step backwards can also be an emitter redelivering after a
/// crash. It is taken as that if the file had the lines before, or if they continue up to the
/// highest event so far.
fn moved(spans: &[Span]) -> Vec<SeqRange> {
    let (mut found, mut highest, mut seen) = (Vec::new(), 0, Vec::<(u64, u64)>::new());
    for (index, span) in spans.iter().enumerate() {
        let runs_to = spans[index + 1..].iter().try_fold(span.last, |last, next| {
            if next.first == last + 1 { Ok(next.last) } else { Err(last) }
        });
        let is_repeat =
            || seen.iter().any(|(first, last)| *first <= span.first && span.last <= *last);
        if runs_to.unwrap_or_else(|last| last) < highest && !is_repeat() {
            // Either this range came late or the previous one came early. Report the shorter of the
            // two.
            let early = spans[index - 1];
            let is_early =
                early.first > span.last && early.last - early.first < span.last - span.first;
            found.push(if is_early { early.range } else { span.range });
            highest = span.last;
            if found.len() >= MAX_LISTED {
                break;
            }
        }
        highest = highest.max(span.last);
        match seen.last_mut() {
            Some((first, last)) if *first <= span.first && span.first <= *last + 1 => {
                *last = span.last.max(*last)
            }
            _ => seen.push((span.first, span.last)),
        }
    }
    found
}
