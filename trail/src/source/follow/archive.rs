//! Follows an archive by listing it again and again.

use std::time::{Duration, Instant};

use kwitness_archive::{Location, Snapshot};

use crate::filter::Filter;
use crate::source::{Sink, archive};

pub(super) struct ArchiveFollower {
    snapshot: Snapshot,
    filter: Filter,
    /// `None` until the first snapshot has been read.
    last_listed: Option<Instant>,
}

impl ArchiveFollower {
    pub fn open(location: &Location, filter: &Filter) -> anyhow::Result<Self> {
        Ok(Self {
            snapshot: archive::open_archive(location)?,
            filter: filter.clone(),
            last_listed: None,
        })
    }

    pub fn skip_present(&mut self) {
        self.last_listed = Some(Instant::now());
    }

    pub fn poll(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        // S3 charges for each listing.
        let pause =
            Duration::from_millis(if self.snapshot.store().is_remote() { 5000 } else { 500 });
        let known = match self.last_listed {
            None => Default::default(),
            Some(last) if last.elapsed() < pause => return Ok(false),
            Some(_) => {
                self.last_listed = Some(Instant::now());
                let Some(newer) = self.snapshot.refreshed()? else { return Ok(false) };
                // Events are told apart by `seq` and not by file, so compaction repeats none.
                std::mem::replace(&mut self.snapshot, newer).accounted_for()
            }
        };
        archive::read(&self.snapshot, &self.filter, known, sink)?;
        self.last_listed = Some(Instant::now());
        Ok(true)
    }
}
