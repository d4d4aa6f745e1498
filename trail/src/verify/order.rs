//! Finds lines that stand out of their order in a file.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::gather::Stretch;
use super::{Flaw, Verifier};

/// More stretches out of order than this mean that the file never had an order.
const MAX_LISTED: usize = 5;

/// A stretch, with the processes of its journal numbered through as one.
#[derive(Clone, Copy)]
struct Span {
    first: u64,
    last: u64,
    stretch: Stretch,
}

impl Verifier {
    pub(super) fn check_order(&mut self) {
        let numbering = self.numbering();
        for (source, stretches) in std::mem::take(&mut self.layouts) {
            let mut chains = BTreeMap::<Uuid, Vec<Span>>::new();
            for stretch in stretches {
                let (chain, offset) =
                    numbering.get(&stretch.process).copied().unwrap_or((stretch.process, 0));
                let span = Span {
                    first: offset.saturating_add(stretch.first),
                    last: offset.saturating_add(stretch.last),
                    stretch,
                };
                chains.entry(chain).or_default().push(span);
            }
            for Stretch { process, first, last } in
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
        let succession = self.succession();
        let mut in_order: Vec<_> =
            succession.places.iter().map(|(process, place)| (*place, *process)).collect();
        in_order.sort();
        let mut counts = BTreeMap::<Uuid, u64>::new();
        let number = |((journal, _), id): ((Uuid, u64), Uuid)| {
            let length = succession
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

/// After a crash an emitter goes back and repeats itself. A step back is that if the lines were in
/// the file before, or if they run on to where it had got.
fn moved(spans: &[Span]) -> Vec<Stretch> {
    let (mut found, mut highest, mut seen) = (Vec::new(), 0, Vec::<(u64, u64)>::new());
    for (index, span) in spans.iter().enumerate() {
        let runs_to = spans[index + 1..].iter().try_fold(span.last, |last, next| {
            if next.first == last + 1 { Ok(next.last) } else { Err(last) }
        });
        let is_repeat =
            || seen.iter().any(|(first, last)| *first <= span.first && span.last <= *last);
        if runs_to.unwrap_or_else(|last| last) < highest && !is_repeat() {
            // Either these came late or the ones before came early; the fewer are named.
            let early = spans[index - 1];
            let is_early =
                early.first > span.last && early.last - early.first < span.last - span.first;
            found.push(if is_early { early.stretch } else { span.stretch });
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
