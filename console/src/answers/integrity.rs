//! Runs `verify`, and remembers its last report for the overview.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kwitness_events::Timestamp;
use kwitness_trail::verify::{Options, Report, Verifier};
use parking_lot::Mutex;

use crate::job::Job;

/// The overview verifies a trail up to this size each time, which takes a third of a second.
const MAX_UNASKED: u64 = 200_000;
/// Verifying anything but a sole archive takes memory for each event.
const MAX_LINES: u64 = 3_000_000;

#[derive(Clone)]
pub struct Check {
    /// When it began. It says nothing about what was added or changed later.
    pub time: Timestamp,
    pub report: Report,
}

/// The last check of the whole trail.
#[derive(Default)]
pub struct LastCheck(Mutex<Option<Check>>);

impl LastCheck {
    pub fn verify(
        &self,
        job: &Job,
        progress: impl Fn(u64, Option<u64>) + Sync,
    ) -> anyhow::Result<Check> {
        self.run(job, MAX_LINES, progress)?.ok_or_else(|| {
            anyhow::anyhow!("the console verifies more than {MAX_LINES} events only in an archive; run the command")
        })
    }

    /// A new check if the trail is small, or else the last one.
    pub fn latest(&self, job: &Job) -> anyhow::Result<Option<Check>> {
        if job.trail.archive_larger_than(MAX_UNASKED)?.is_none() {
            self.run(job, MAX_UNASKED, |_, _| {})?;
        }
        Ok(self.0.lock().clone())
    }

    fn run(
        &self,
        job: &Job,
        max_lines: u64,
        progress: impl Fn(u64, Option<u64>) + Sync,
    ) -> anyhow::Result<Option<Check>> {
        let (time, is_too_large) = (Timestamp::now(), AtomicBool::new(false));
        let mut verifier =
            Verifier::new(Options { keys: job.trail.keys.clone(), ..Options::default() });
        let is_sole_archive =
            kwitness_trail::source::Source::sole_archive(&job.trail.sources).is_some();
        let read = verifier.read_sources(&job.trail.sources, None, &|done, total| {
            progress(done, total);
            is_too_large.fetch_or(done > max_lines && !is_sole_archive, Relaxed);
            if is_too_large.load(Relaxed) {
                ControlFlow::Break(())
            } else {
                job.watch()(done, total)
            }
        });
        if is_too_large.into_inner() {
            return Ok(None);
        }
        job.check(read)?;
        Ok(Some(self.0.lock().insert(Check { time, report: verifier.finish() }).clone()))
    }
}
