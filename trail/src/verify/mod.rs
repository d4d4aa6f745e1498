//! Verifies that a trail is complete and unaltered, or reports where it is not.
//! `docs/verification.md` specifies the rules.
//!
//! There are two phases. While the sources are read, `collect` reduces each line to a few bytes:
//! fingerprints of the line and of its `prev`. Lines may come in any order and more than once.
//! [`Verifier::finish`] then checks the hash chain and the signatures (`links`), the missing events
//! (`gaps`), and the order of lines within each file (`order`).
//!
//! An archive is too large for that. `archive` checks its files on all cores, and `stretch` folds
//! the events whose links hold into a few records, on which the same checks then run.
//!
//! Invariants:
//! - An event counts as sealed only if an unbroken chain leads to it from a valid checkpoint.
//! - In a signed trail, an `EventsDropped` excuses a gap only if it is sealed itself.
//! - A duplicate line, a crash and an expired start are not reported as tampering.

mod archive;
mod collect;
mod finding;
mod gaps;
mod links;
mod options;
mod order;
mod period;
mod report;
mod stretch;
#[cfg(test)]
mod tests;

use anyhow::Context;
use kwitness_events::Timestamp;

pub use self::collect::Verifier;
pub use self::finding::{Finding, Flaw};
pub use self::options::Options;
pub use self::report::{ProcessSummary, Report};
use crate::rows::Watch;
use crate::source::{Source, Watched};

impl Verifier {
    /// `until` applies only to an archive that is the only source. Once `watch` has cancelled the
    /// read, the report says nothing about the trail.
    pub fn read_sources(
        &mut self,
        sources: &[Source],
        until: Option<Timestamp>,
        watch: Watch,
    ) -> anyhow::Result<()> {
        sources.iter().try_for_each(|source| {
            let Some(archive) = source.archive() else {
                return source.read(&mut Watched::new(self, watch));
            };
            let read = match sources.len() {
                1 => self.read_archive(&archive, until, watch),
                _ => self.read_archive_among_others(&archive, watch),
            };
            read.with_context(|| format!("cannot read {archive}"))
        })
    }

    /// Checks everything that has been read.
    pub fn finish(mut self) -> Report {
        self.resolve_conflicts();
        self.follow_seals();
        self.check_links();
        self.check_seals();
        self.check_gaps();
        self.check_order();
        self.into_report()
    }
}
