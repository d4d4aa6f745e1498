//! Tracks the events that one emitter has missed, until its own output reports them.
//!
//! A gap is added, then reported by an `EventsDropped` in the queue, and forgotten when the emitter
//! has delivered that report. If the report is lost as well, the gap is reported again.

use kwitness_events::DropReason;
use serde::{Deserialize, Serialize};

use super::{Gap, Position};

/// The gaps whose `EventsDropped` the emitter has not delivered yet.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Gaps(Vec<Entry>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    gap: Gap,
    reason: DropReason,
    /// The digest of the line before the gap.
    preceding: Option<String>,
    /// Where the `EventsDropped` stands in the queue, once it does.
    report: Option<Position>,
}

impl Gaps {
    pub fn add(&mut self, gap: Gap, reason: DropReason, preceding: Option<String>) {
        match self.0.last_mut() {
            Some(Entry { gap: last, reason: same, report: None, .. })
                if *same == reason && last.process == gap.process && last.last + 1 == gap.first =>
            {
                last.last = gap.last;
            }
            _ => self.0.push(Entry { gap, reason, preceding, report: None }),
        }
    }

    pub fn has_unreported(&self) -> bool {
        self.0.iter().any(|entry| entry.report.is_none())
    }

    /// Calls `report` for each unreported gap. It appends the `EventsDropped` and returns its
    /// position.
    pub fn report(&mut self, mut report: impl FnMut(Gap, DropReason, Option<String>) -> Position) {
        for entry in &mut self.0 {
            entry
                .report
                .get_or_insert_with(|| report(entry.gap, entry.reason, entry.preceding.clone()));
        }
    }

    /// The emitter skipped to `position`, so the reports before it must be made again.
    pub fn lose_reports_before(&mut self, position: Position) {
        for entry in &mut self.0 {
            entry.report.take_if(|report| *report < position);
        }
    }

    /// After a crash, marks the gaps as unreported whose reports had not reached the journal.
    pub fn lose_reports_from(&mut self, end: Position) {
        for entry in &mut self.0 {
            entry.report.take_if(|report| *report >= end);
        }
    }

    pub fn forget_reports_before(&mut self, position: Position) {
        self.0.retain(|entry| entry.report.is_none_or(|report| report >= position));
    }
}
