//! Classifies the events that are missing from a trail.
//!
//! A missing range of `seq` is acceptable if an `EventsDropped` declares it, or if it has expired
//! from the start of the trail. Any other is reported as removed. With a journal, each
//! `ProxyStartup` states the last `seq` of the process before it, which also exposes a truncated
//! end or a process that was removed entirely.

use std::collections::{BTreeMap, BTreeSet};

use kwitness_archive::SeqSet;
use kwitness_events::DropReason;
use uuid::Uuid;

use super::collect::ChainEvent;
use super::{Finding, Flaw, Verifier};

/// How the processes of a trail follow each other.
#[derive(Default)]
pub(super) struct Restarts {
    /// Each process's journal and run.
    pub places: BTreeMap<Uuid, (Uuid, u64)>,
    /// Each process's last `seq`, as its successor states it.
    pub stated_ends: BTreeMap<Uuid, u64>,
    /// The `seq` of each `ProxyCleanShutdown`, and of the seal after it if there is one.
    pub own_ends: BTreeMap<Uuid, u64>,
}

struct Declared {
    process: Uuid,
    first: u64,
    last: u64,
    /// The emitter may have delivered the start of the range before it was stopped.
    may_start_later: bool,
    is_sealed: bool,
    text: String,
}

impl Verifier {
    pub(super) fn restarts(&self) -> Restarts {
        let mut all = Restarts::default();
        for (id, seq, _, chain_event) in self.accepted_chain_events() {
            if let ChainEvent::Startup { lineage, .. } | ChainEvent::Seal { lineage, .. } =
                chain_event
                && let Some(place) = lineage.journal_id.zip(lineage.run)
            {
                all.places.insert(id, place);
            }
            match chain_event {
                ChainEvent::Startup { previous: Some((previous, last)), lineage, .. } => {
                    all.stated_ends.insert(*previous, *last);
                    all.places.extend(
                        lineage
                            .journal_id
                            .zip(lineage.run)
                            .map(|(journal, run)| (*previous, (journal, run.saturating_sub(1)))),
                    );
                }
                ChainEvent::Shutdown => {
                    all.own_ends.entry(id).or_insert(seq);
                }
                ChainEvent::Seal { .. } if all.own_ends.get(&id) == Some(&(seq - 1)) => {
                    all.own_ends.insert(id, seq);
                }
                _ => {}
            }
        }
        all
    }

    pub(super) fn check_gaps(&mut self) {
        let (restarts, declared) = (self.restarts(), self.declared_gaps());
        let ids: BTreeSet<_> =
            self.processes.keys().chain(restarts.stated_ends.keys()).copied().collect();
        for id in ids {
            let (stated_end, own_end) =
                (restarts.stated_ends.get(&id).copied(), restarts.own_ends.get(&id).copied());
            let last_present = self.processes.get(&id).map_or(0, |process| process.last_seq());
            if let Some(end) = stated_end.or(own_end).filter(|end| *end < last_present) {
                let detail = "these come after the end of their process: they were added, or the journal was cut and then continued";
                self.find(Flaw::Inserted, id, (end + 1, last_present), detail);
            }
            if self.options.whole
                && last_present > 0
                && stated_end.or(own_end).is_none()
                && !self.goes_on(id)
            {
                self.find(
                    Flaw::Incomplete,
                    id,
                    (last_present, last_present),
                    "the trail ends here, without a shutdown",
                );
            }
            let starts_the_trail = self.starts_the_trail(id, &restarts);
            for missing in self.missing_ranges(id, stated_end) {
                let undeclared = self.undeclared(id, missing, &declared);
                for (first, last) in self.unexcused(id, undeclared) {
                    self.check_undeclared_gap(
                        id,
                        (first, last),
                        starts_the_trail
                            && first == 1
                            && !self.have_predecessors.contains(&(id, last + 1)),
                        &declared,
                    );
                }
            }
        }
        self.check_runs(&restarts, &declared);
    }

    fn declared_gaps(&self) -> Vec<Declared> {
        let accepted = self.accepted_chain_events();
        let has_seals = !self.options.keys.is_empty()
            || accepted
                .iter()
                .any(|(.., chain_event)| matches!(chain_event, ChainEvent::Seal { .. }));
        let declared = accepted.into_iter().filter_map(|(reporter, _, slot, chain_event)| {
            let &ChainEvent::Gap { ref emitter, reason, process, first, last, .. } = chain_event
            else {
                return None;
            };
            self.options.emitter.as_ref().is_none_or(|wanted| wanted == emitter).then(|| Declared {
                process,
                first,
                last,
                may_start_later: reporter != process
                    || matches!(reason, DropReason::Shutdown | DropReason::Removed),
                is_sealed: slot.is_sealed || !has_seals,
                text: format!(
                    "emitter {emitter}, {}",
                    serde_json::json!(reason).as_str().unwrap_or_default()
                ),
            })
        });
        declared.collect()
    }

    fn missing_ranges(&self, id: Uuid, stated_end: Option<u64>) -> Vec<(u64, u64)> {
        let present = self
            .processes
            .get(&id)
            .into_iter()
            .flat_map(|process| process.events().map(|(seq, _)| (process.start_of(seq), seq)));
        let mut next = 1;
        let missing_before = |(first, last): (u64, u64)| {
            let missing = (next < first).then(|| (next, first - 1));
            next = next.max(last.saturating_add(1));
            missing
        };
        let end = stated_end.map(|end| end.saturating_add(1));
        present.chain(end.map(|end| (end, end))).filter_map(missing_before).collect()
    }

    /// Whether the process has events after the period.
    pub(super) fn goes_on(&self, id: Uuid) -> bool {
        self.outside.get(&id).is_some_and(|outside| outside.contains(u64::MAX))
    }

    /// The parts of missing ranges that neither lie outside the period nor were removed by retention.
    fn unexcused(&mut self, id: Uuid, ranges: Vec<(u64, u64)>) -> Vec<(u64, u64)> {
        let without = |ranges: &[(u64, u64)], excused: Option<&SeqSet>| match excused {
            Some(excused) => {
                ranges.iter().flat_map(|(first, last)| excused.missing(*first, *last)).collect()
            }
            None => ranges.to_vec(),
        };
        let in_period = without(&ranges, self.outside.get(&id));
        let rest = without(&in_period, self.retired.get(&id));
        if self.options.whole && rest != in_period {
            self.find(
                Flaw::Incomplete,
                id,
                in_period[0],
                "retention has removed events from here on",
            );
        }
        rest
    }

    /// Adds a note for each declared part of a missing range, and returns the other parts. A
    /// declaration counts only if all of its range is missing. Otherwise it belongs to another
    /// emitter, and could be used to hide a removal from this one's output.
    fn undeclared(
        &mut self,
        id: Uuid,
        (mut first, last): (u64, u64),
        declared: &[Declared],
    ) -> Vec<(u64, u64)> {
        let fits = |gap: &&Declared| {
            gap.process == id
                && gap.is_sealed
                && (first..=last).contains(&gap.last)
                && (gap.first >= first || gap.may_start_later)
        };
        let mut gaps: Vec<_> = declared.iter().filter(fits).collect();
        gaps.sort_by_key(|gap| gap.first);
        let mut rest = Vec::new();
        for gap in gaps {
            rest.extend((first < gap.first).then(|| (first, gap.first - 1)));
            if first <= gap.last {
                self.notes.push(format!(
                    "declared gap: events {} to {} of process {id} ({})",
                    first.max(gap.first),
                    gap.last,
                    gap.text
                ));
                first = gap.last + 1;
            }
        }
        rest.extend((first <= last).then_some((first, last)));
        rest
    }

    fn check_undeclared_gap(
        &mut self,
        id: Uuid,
        (first, last): (u64, u64),
        is_head: bool,
        declared: &[Declared],
    ) {
        let has_expired = match self.processes.get(&id) {
            Some(process) => process.expired_through.is_some_and(|through| first <= through + 1),
            None => self.expired_until.is_some(),
        };
        if !is_head && !has_expired {
            let is_claimed = declared.iter().any(|gap| {
                gap.process == id && !gap.is_sealed && gap.first <= last && first <= gap.last
            });
            let detail = if is_claimed {
                "a gap is declared for them, but no seal covers the declaration"
            } else {
                "no gap is declared for them"
            };
            self.find(Flaw::Removed, id, (first, last), detail);
        } else if self.options.whole {
            self.find(
                Flaw::Incomplete,
                id,
                (first, last),
                "they have expired, or the start of the trail was cut off",
            );
        } else if is_head && !has_expired {
            self.notes.push(format!("expired: events {first} to {last} of process {id} lie before the start of what was read"));
        }
    }

    /// Whether nothing that was read comes before a process, so that its start may have expired.
    fn starts_the_trail(&self, id: Uuid, restarts: &Restarts) -> bool {
        let has_earlier_run = restarts.places.get(&id).is_some_and(|(journal, run)| {
            restarts.places.iter().any(|(other, place)| {
                place.0 == *journal && place.1 < *run && self.processes.contains_key(other)
            })
        });
        let first = self.processes.get(&id).map(|process| process.first_seq());
        let follows_others = self.file_orders.iter().any(|(_, ranges)| {
            let at =
                ranges.iter().position(|range| range.process == id && Some(range.first) == first);
            at.is_some_and(|at| ranges[..at].iter().any(|range| range.process != id))
        });
        !has_earlier_run && !follows_others
    }

    /// Reports processes that are missing entirely, and that no remaining `ProxyStartup` names as
    /// its predecessor.
    fn check_runs(&mut self, restarts: &Restarts, declared: &[Declared]) {
        let runs: BTreeSet<_> = restarts.places.values().copied().collect();
        let unplaced: BTreeSet<_> = declared
            .iter()
            .filter(|gap| gap.is_sealed && !restarts.places.contains_key(&gap.process))
            .map(|gap| gap.process)
            .collect();
        for ((journal, run), (other, next)) in runs.iter().zip(runs.iter().skip(1)) {
            if journal == other
                && next - run - 1 > unplaced.len() as u64
                && self.expired_until.is_none()
            {
                let detail = format!(
                    "runs {} to {} of the journal {journal} are missing altogether",
                    run + 1,
                    next - 1
                );
                self.findings.push(Finding { flaw: Flaw::Removed, events: None, detail });
            }
        }
    }
}
