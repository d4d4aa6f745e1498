//! Checks the hash chain and the signatures of the events that are present.
//!
//! Starting at each valid checkpoint, it follows `prev` backwards and marks events as sealed for as
//! long as the digests match. A `ProxyStartup` continues the chain into the previous process, and
//! an `EventsDropped` continues it across a gap. A link that does not match is reported as an
//! alteration.

use kwitness_archive::SealedLine;
use uuid::Uuid;

use super::collect::{ChainEvent, Fingerprint, Slot};
use super::{Flaw, Verifier};

/// The earlier event that a `ProxyStartup` or an `EventsDropped` links to: its process, its `seq`,
/// and the fingerprint that it must have.
fn anchor(slot: Slot, chain_event: &ChainEvent) -> Option<(Uuid, u64, Fingerprint)> {
    match *chain_event {
        ChainEvent::Startup { previous: Some((process, seq)), .. } => {
            Some((process, seq, slot.prev?))
        }
        ChainEvent::Gap { process, first, preceding, .. } => {
            Some((process, first.checked_sub(1)?, preceding?))
        }
        _ => None,
    }
}

impl Verifier {
    /// Reports different lines with the same `seq`. Of those, it keeps the one that the next event
    /// links to, or that is a valid checkpoint.
    pub(super) fn resolve_conflicts(&mut self) {
        let mut conflicts = Vec::new();
        for (&id, process) in &mut self.processes {
            for (seq, conflicting) in std::mem::take(&mut process.conflicting).into_iter().rev() {
                let named = process.get(seq + 1).and_then(|next| next.prev);
                let is_seal = |fingerprint| {
                    matches!(
                        self.chain_events.get(&fingerprint),
                        Some((.., ChainEvent::Seal { fault: None, .. }))
                    )
                };
                if let Some(genuine) = conflicting
                    .into_iter()
                    .find(|other| named == Some(other.fingerprint) || is_seal(other.fingerprint))
                {
                    *process.slot(seq) = Some(genuine);
                }
                conflicts.push((id, seq));
            }
        }
        for (id, seq) in conflicts {
            self.find(Flaw::Inserted, id, (seq, seq), "two different lines have this seq");
        }
    }

    /// Marks every event that a good seal reaches: back along the chain, across declared gaps, and
    /// into earlier processes.
    pub(super) fn follow_seals(&mut self) {
        let good_seals = self.accepted_chain_events().into_iter().filter(|(.., chain_event)| {
            matches!(chain_event, ChainEvent::Seal { fault: None, .. })
        });
        let mut starts: Vec<_> =
            good_seals.map(|(process, seq, slot, _)| (process, seq, slot.fingerprint)).collect();
        while let Some((id, mut seq, mut wanted)) = starts.pop() {
            let Some(process) = self.processes.get_mut(&id) else { continue };
            while let Some(slot) =
                process.get(seq).filter(|slot| slot.fingerprint == wanted && !slot.is_sealed)
            {
                *process.slot(seq) = Some(Slot { is_sealed: true, ..slot });
                starts.extend(
                    self.chain_events
                        .get(&slot.fingerprint)
                        .and_then(|(.., chain_event)| anchor(slot, chain_event)),
                );
                let Some(prev) = slot.prev else { break };
                (seq, wanted) = (process.start_of(seq) - 1, prev);
            }
        }
    }

    pub(super) fn check_links(&mut self) {
        let mut broken = std::collections::BTreeSet::new();
        for (&id, process) in &self.processes {
            let pairs = process
                .events()
                .zip(process.events().skip(1))
                .filter(|((seq, _), (next, _))| seq + 1 == process.start_of(*next));
            for ((seq, slot), (next_seq, next)) in
                pairs.filter(|((_, slot), (_, next))| next.prev != Some(slot.fingerprint))
            {
                // A sealed event is as it was written, so the fault is in the one that names it.
                let blamed = if slot.is_sealed || next.prev.is_none() {
                    process.start_of(next_seq)
                } else {
                    seq
                };
                broken.insert((id, blamed));
            }
        }
        for (own, own_seq, slot, chain_event) in self.accepted_chain_events() {
            if let Some((id, seq, fingerprint)) = anchor(slot, chain_event)
                && let Some(found) = self
                    .processes
                    .get(&id)
                    .and_then(|process| process.get(seq))
                    .filter(|found| found.fingerprint != fingerprint)
            {
                broken.insert(if found.is_sealed && !slot.is_sealed {
                    (own, own_seq)
                } else {
                    (id, seq)
                });
            }
        }
        while let Some((id, first)) = broken.pop_first() {
            let last = (first..).find(|seq| !broken.remove(&(id, seq + 1))).unwrap_or(first);
            let process = &self.processes[&id];
            // Whoever edits an event can recompute the links after it, so the edit may be in any
            // unsealed event before the break.
            let unsealed_before = |seq: &u64| {
                let before = process.start_of(*seq) - 1;
                process.get(before).filter(|slot| !slot.is_sealed).map(|_| before)
            };
            let earliest =
                std::iter::successors(Some(first), unsealed_before).last().unwrap_or(first);
            // An archive computes most links, so there an edit shows only some events later.
            let first =
                process.start_of(first).max(first.saturating_sub(SealedLine::EDIT_SHOWS_WITHIN));
            let unproven = Some(process.start_of(earliest)).filter(|from| *from < first);
            let doubt = unproven
                .map(|from| format!("; the events from {from} on are no longer proven either"))
                .unwrap_or_default();
            self.find(Flaw::Altered, id, (first, last), format!("the chain does not match{doubt}"));
        }
    }

    pub(super) fn check_seals(&mut self) {
        let (mut findings, accepted) =
            (Vec::<(Flaw, Uuid, (u64, u64), String)>::new(), self.accepted_chain_events());
        for &(id, seq, _, chain_event) in &accepted {
            match (chain_event, findings.last_mut()) {
                (
                    ChainEvent::Seal { fault: Some(Flaw::WrongKey), .. },
                    Some((Flaw::WrongKey, same, range, _)),
                ) if *same == id => range.1 = seq,
                (ChainEvent::Seal { fault: Some(flaw), first_seq, key, .. }, _) => {
                    let detail = match flaw {
                        Flaw::WrongKey => {
                            format!("sealed with the key {key}, which is not one of those given")
                        }
                        _ => format!("the signature of checkpoint {seq} does not match"),
                    };
                    findings.push((*flaw, id, (seq.min(*first_seq), seq), detail));
                }
                _ => {}
            }
        }
        for (&id, process) in &self.processes {
            let own: Vec<_> = accepted.iter().filter(|(other, ..)| *other == id).collect();
            let signs = own.iter().any(|(.., chain_event)| {
                matches!(
                    chain_event,
                    ChainEvent::Seal { .. } | ChainEvent::Startup { signs: true, .. }
                )
            });
            let tail: Vec<_> = process
                .events()
                .rev()
                .take_while(|(_, slot)| !slot.is_sealed)
                .map(|(seq, slot)| (seq, slot.age_micros))
                .collect();
            let (Some(&(last, newest)), Some(&(first, oldest))) = (tail.first(), tail.last())
            else {
                continue;
            };
            let (first, oldest) = process.stretches.get(&first).copied().unwrap_or((first, oldest));
            let shutdown = own
                .iter()
                .find(|(.., chain_event)| matches!(chain_event, ChainEvent::Shutdown))
                .map(|(_, seq, ..)| *seq);
            let interval =
                own.iter().rev().find_map(|(_, _, slot, chain_event)| match chain_event {
                    ChainEvent::Seal { interval_micros, .. } if slot.is_sealed => {
                        Some(*interval_micros)
                    }
                    _ => None,
                });
            let why = match (shutdown, interval) {
                _ if !signs && self.options.keys.is_empty()
                    || findings
                        .iter()
                        .any(|(_, other, range, _)| *other == id && range.1 == last) =>
                {
                    continue;
                }
                (Some(shutdown), _) if shutdown < first => continue,
                (Some(_), _) => "the process shut down, but its last seal is missing",
                // Checkpoints all go to one partition of the audit topic, so retention can delete
                // them before the events that they seal.
                (_, None) if process.expired_through.is_some() && !self.options.whole => continue,
                (_, None) => "no seal covers any event of this process",
                (_, Some(interval)) if newest.saturating_sub(oldest) > interval => {
                    "no checkpoint seals these events, although they span more than the checkpoint interval"
                }
                _ if self.options.whole => "no seal covers these yet",
                _ => continue,
            };
            findings.push((Flaw::Unsealed, id, (first, last), why.into()));
        }
        findings
            .into_iter()
            .for_each(|(flaw, id, range, detail)| self.find(flaw, id, range, detail));
    }
}
