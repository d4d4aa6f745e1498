//! The result of verification, as data and as text.

use std::fmt;

use kwitness_events::text::printable;
use uuid::Uuid;

use super::{Finding, Flaw, Verifier};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProcessSummary {
    pub process: Uuid,
    pub first_seq: u64,
    pub last_seq: u64,
    pub sealed_through: Option<u64>,
    /// Events that no seal reaches.
    pub unsealed: u64,
    pub ending: &'static str,
}

#[derive(Clone, Debug)]
pub struct Report {
    /// The defects, earliest first. It is empty if the trail verifies.
    pub findings: Vec<Finding>,
    pub processes: Vec<ProcessSummary>,
    /// Declared gaps, expiry, and what was passed over.
    pub notes: Vec<String>,
    pub events: u64,
    pub repeats: u64,
    /// Whether seals were checked against keys that the caller trusts.
    pub is_authenticated: bool,
}

impl Verifier {
    pub(super) fn into_report(mut self) -> Report {
        let restarts = self.restarts();
        let mut in_order: Vec<_> = self.processes.iter().collect();
        in_order.sort_by_key(|(_, process)| process.earliest);
        let summaries = in_order.iter().map(|&(&id, process)| ProcessSummary {
            process: id,
            first_seq: process.first_seq(),
            last_seq: process.last_seq(),
            sealed_through: process
                .events()
                .rev()
                .find(|(_, slot)| slot.is_sealed)
                .map(|(seq, _)| seq),
            unsealed: process.count(|slot| !slot.is_sealed),
            ending: match (restarts.own_ends.contains_key(&id), restarts.stated_ends.get(&id)) {
                (true, _) => "shut down cleanly",
                _ if self.goes_on(id) => "goes on after the period",
                (false, Some(end)) if *end == process.last_seq() => "crashed",
                (false, Some(_)) => "its end is missing",
                (false, None) => {
                    "has no shutdown: it is running, has crashed, or its end was cut off"
                }
            },
        });
        let (processes, events): (Vec<_>, u64) = (
            summaries.collect(),
            in_order.iter().map(|(_, process)| process.count(|_| true)).sum(),
        );

        let loose = |flaw, detail: String| Finding { flaw, events: None, detail };
        if let more @ 1.. = self.unlisted_foreign_lines() {
            self.findings.push(loose(Flaw::Foreign, format!("{more} more lines are not events")));
        }
        if let count @ 1.. = self.other_lines {
            self.notes
                .push(format!("passed over {count} lines of diagnostics and of other programs"));
        }
        if events == 0 {
            self.findings.push(loose(Flaw::Incomplete, "there are no events to verify".into()));
        }
        self.notes.extend(self.expired_until.map(|expired_until| {
            format!(
                "expired: events up to {expired_until} may be missing, and are not checked for gaps"
            )
        }));
        let rank = |id| processes.iter().position(|summary: &ProcessSummary| summary.process == id);
        self.findings.sort_by_key(|finding| {
            (
                finding.events.is_none(),
                finding.events.map(|(id, first, last)| (rank(id), last, last - first)),
                finding.flaw,
            )
        });
        Report {
            findings: self.findings,
            processes,
            notes: self.notes,
            events,
            repeats: self.repeats,
            is_authenticated: !self.options.keys.is_empty(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for ProcessSummary { process, first_seq, last_seq, sealed_through, unsealed, ending } in
            &self.processes
        {
            let seal = match (sealed_through, unsealed) {
                (None, _) => "not sealed".into(),
                (Some(through), 0) => format!("sealed through {through}"),
                (Some(through), _) => format!("sealed through {through}, {unsealed} unsealed"),
            };
            writeln!(f, "process {process}: events {first_seq} to {last_seq}, {seal}, {ending}")?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "{}", printable(note)))?;
        self.findings.iter().take(100).try_for_each(|finding| writeln!(f, "{finding}"))?;
        let (events, repeats) = (self.events, self.repeats);
        match self.findings.len() {
            0 if self.is_authenticated => write!(f, "OK: {events} events, {repeats} repeats"),
            0 => write!(
                f,
                "OK: {events} events, {repeats} repeats. Without --key this shows only that the trail is consistent, not who wrote it"
            ),
            count => write!(f, "FAILED: {count} findings in {events} events"),
        }
    }
}
