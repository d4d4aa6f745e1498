//! Runs the scan of `query` within a job's limits.

use std::ops::ControlFlow;

use kwitness_trail::rows::{Row, RowSink, Scan};

use crate::job::Job;
use crate::params::Params;

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Oldest,
    Newest,
    /// As the rows are found, and without `prev`, which is the fastest.
    Any,
}

/// Gives `each` the matching rows. Returns what the reader should know about them.
pub fn scan(
    job: &Job,
    params: &Params,
    order: Order,
    each: impl FnMut(&Row) -> ControlFlow<()>,
) -> anyhow::Result<Vec<String>> {
    let (filter, topic_ids) = job.filter(params)?;
    let scan = Scan::new(filter, Limited { job, order, each }).with_topic_ids(topic_ids);
    let mut scan = match order {
        Order::Oldest => scan.in_trail_order(),
        Order::Newest => scan.newest_first().in_trail_order(),
        Order::Any => scan,
    }
    .of_sources(&job.trail.sources);
    job.check(job.trail.sources.iter().try_for_each(|source| scan.read(source)))?;
    let remarks = scan.remarks();
    let (_, mut outcome) = job.check(scan.finish().map_err(Into::into))?;
    if let Some(failure) = remarks.failure {
        anyhow::bail!([vec![failure], outcome.warnings].concat().join("; "));
    }
    outcome.warnings.extend(
        remarks.notes.iter().filter_map(|note| note.strip_prefix("note: ")).map(Into::into),
    );
    Ok(outcome.warnings)
}

pub struct Limited<'a, F> {
    pub job: &'a Job,
    pub order: Order,
    pub each: F,
}

impl<F: FnMut(&Row) -> ControlFlow<()>> RowSink for Limited<'_, F> {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        (self.each)(row)
    }

    fn needs_prev(&self) -> bool {
        self.order != Order::Any
    }

    fn is_cancelled(&self) -> bool {
        self.job.is_cancelled()
    }
}
