//! Judges the events that are there: their links, and the seals over them.

use uuid::Uuid;

use super::gather::{Print, Slot, Statement};
use super::{Flaw, Verifier};

/// An event elsewhere in the trail, and the print that a statement says it has.
fn anchor(slot: Slot, statement: &Statement) -> Option<(Uuid, u64, Print)> {
    match *statement {
        Statement::Startup { previous: Some((process, seq)), .. } => {
            Some((process, seq, slot.prev?))
        }
        Statement::Gap { process, first, preceding, .. } => {
            Some((process, first.checked_sub(1)?, preceding?))
        }
        _ => None,
    }
}

impl Verifier {
    /// Of lines with the same `seq`, the one that the next event names, or that is a good seal, stays.
    pub(super) fn settle_conflicts(&mut self) {
        let mut conflicts = Vec::new();
        for (&id, process) in &mut self.processes {
            for (seq, rivals) in std::mem::take(&mut process.rivals).into_iter().rev() {
                let named = process.get(seq + 1).and_then(|next| next.prev);
                let is_seal = |print| {
                    matches!(
                        self.statements.get(&print),
                        Some((.., Statement::Seal { fault: None, .. }))
                    )
                };
                if let Some(genuine) = rivals
                    .into_iter()
                    .find(|rival| named == Some(rival.print) || is_seal(rival.print))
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
        let good_seals = self
            .standing()
            .into_iter()
            .filter(|(.., statement)| matches!(statement, Statement::Seal { fault: None, .. }));
        let mut starts: Vec<_> =
            good_seals.map(|(process, seq, slot, _)| (process, seq, slot.print)).collect();
        while let Some((id, mut seq, mut wanted)) = starts.pop() {
            let Some(process) = self.processes.get_mut(&id) else { continue };
            while let Some(slot) =
                process.get(seq).filter(|slot| slot.print == wanted && !slot.is_sealed)
            {
                *process.slot(seq) = Some(Slot { is_sealed: true, ..slot });
                starts.extend(
                    self.statements
                        .get(&slot.print)
                        .and_then(|(.., statement)| anchor(slot, statement)),
                );
                let Some(prev) = slot.prev else { break };
                (seq, wanted) = (seq - 1, prev);
            }
        }
    }

    pub(super) fn check_links(&mut self) {
        let mut broken = std::collections::BTreeSet::new();
        for (&id, process) in &self.processes {
            let pairs = process
                .events()
                .zip(process.events().skip(1))
                .filter(|((seq, _), (next, _))| seq + 1 == *next);
            for ((seq, slot), (next_seq, next)) in
                pairs.filter(|((_, slot), (_, next))| next.prev != Some(slot.print))
            {
                // A sealed event is as it was written, so the fault is in the one that names it.
                broken.insert((
                    id,
                    if slot.is_sealed || next.prev.is_none() { next_seq } else { seq },
                ));
            }
        }
        for (own, own_seq, slot, statement) in self.standing() {
            if let Some((id, seq, print)) = anchor(slot, statement)
                && let Some(found) = self
                    .processes
                    .get(&id)
                    .and_then(|process| process.get(seq))
                    .filter(|found| found.print != print)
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
            // Whoever edits an event can also mend the links after it, as far as the break.
            let unproven = (1..first)
                .rev()
                .take_while(|seq| process.get(*seq).is_some_and(|slot| !slot.is_sealed))
                .last();
            let doubt = unproven
                .map(|from| format!("; the events from {from} on are no longer proven either"))
                .unwrap_or_default();
            self.find(Flaw::Altered, id, (first, last), format!("the chain does not match{doubt}"));
        }
    }

    pub(super) fn check_seals(&mut self) {
        let (mut findings, standing) =
            (Vec::<(Flaw, Uuid, (u64, u64), String)>::new(), self.standing());
        for &(id, seq, _, statement) in &standing {
            match (statement, findings.last_mut()) {
                (
                    Statement::Seal { fault: Some(Flaw::WrongKey), .. },
                    Some((Flaw::WrongKey, same, range, _)),
                ) if *same == id => range.1 = seq,
                (Statement::Seal { fault: Some(flaw), first_seq, key, .. }, _) => {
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
            let own: Vec<_> = standing.iter().filter(|(other, ..)| *other == id).collect();
            let signs = own.iter().any(|(.., statement)| {
                matches!(statement, Statement::Seal { .. } | Statement::Startup { signs: true, .. })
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
            let shutdown = own
                .iter()
                .find(|(.., statement)| matches!(statement, Statement::Shutdown))
                .map(|(_, seq, ..)| *seq);
            let interval = own.iter().rev().find_map(|(_, _, slot, statement)| match statement {
                Statement::Seal { interval_micros, .. } if slot.is_sealed => Some(*interval_micros),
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
                // What expiry leaves of a process may lack its seals, which are all in one partition.
                (_, None) if process.expired_through.is_some() && !self.options.whole => continue,
                (_, None) => "no seal covers any event of this process",
                (_, Some(interval)) if newest.saturating_sub(oldest) > interval => {
                    "these span more than the interval between seals"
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
