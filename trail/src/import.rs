//! `kwitness archive import`: adds the rows of a [`Scan`](crate::rows::Scan) to an archive.
//!
//! The archive wants each process's events in order. A log file has them so, and its events go
//! straight through. Those of a topic do not, and wait in a temporary file until all are read.

use std::collections::HashMap;
use std::ops::ControlFlow;

use anyhow::Context;
use kwitness_archive::{Pushed, Writer};
use kwitness_events::chain;
use uuid::Uuid;

use crate::rows::{Row, RowSink, Sorter};

/// After this many consecutive events, a source counts as being in order again.
const STREAK: u64 = 4096;

pub struct Import {
    adder: Adder,
    streams: HashMap<Uuid, Stream>,
    out_of_order: Sorter,
    error: Option<anyhow::Error>,
}

struct Adder {
    writer: Writer,
    counts: Imported,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Imported {
    pub added: u64,
    /// Events that the archive had already.
    pub repeats: u64,
    /// Lines from an emitter with `summarize`, which were left out.
    pub summaries: u64,
    /// Events with a `timestamp` or a `seq` that cannot be stored.
    pub unreadable: u64,
    pub files: u64,
}

struct Stream {
    last_seq: u64,
    streak: u64,
}

impl Adder {
    fn add(&mut self, line: &[u8]) -> anyhow::Result<()> {
        match self.writer.push(line)? {
            Pushed::Added => self.counts.added += 1,
            Pushed::Repeat => self.counts.repeats += 1,
            Pushed::NotAnEvent => self.counts.unreadable += 1,
        }
        if self.writer.is_full() { self.writer.flush() } else { Ok(()) }
    }
}

impl Import {
    pub fn new(writer: Writer) -> Self {
        let adder = Adder { writer, counts: Imported::default() };
        Self { adder, streams: HashMap::new(), out_of_order: Sorter::default(), error: None }
    }

    /// Stores the rest, and brings the index up to date.
    pub fn finish(self) -> anyhow::Result<Imported> {
        let Self { mut adder, out_of_order, error, .. } = self;
        let mut outcome = error.map_or(Ok(()), Err);
        // Giving each process a start of its own keeps their events apart, so that one file is open
        // at a time.
        let start_of = |process: Uuid| (process.as_u64_pair().0 >> 1) as i64;
        out_of_order.drain(start_of, |line| {
            if outcome.is_ok() {
                outcome = adder.add(line);
            }
            Ok(if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        outcome?;
        adder.writer.flush()?;
        adder
            .writer
            .index_all()
            .context("the events are stored, but the index cannot be updated")?;
        Ok(Imported { files: adder.writer.files_written(), ..adder.counts })
    }
}

impl RowSink for Import {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        let (seq, line) = (row.seq(), row.json());
        // A summary has the `seq` of a real event, and would keep that event out of the archive.
        if seq > 1 && chain::prev_of(line).is_none() && is_summary(row) {
            self.adder.counts.summaries += 1;
            return ControlFlow::Continue(());
        }
        let stream = self
            .streams
            .entry(row.process())
            .or_insert(Stream { last_seq: seq.wrapping_sub(1), streak: STREAK });
        stream.streak = if stream.last_seq.wrapping_add(1) == seq { stream.streak + 1 } else { 0 };
        stream.last_seq = seq;
        self.error = match stream.streak >= STREAK {
            true => self.adder.add(line).err(),
            false => self
                .out_of_order
                .push(row.process(), seq, row.age_micros(), line)
                .err()
                .map(Into::into),
        };
        if self.error.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn needs_fields(&self) -> bool {
        false
    }
}

fn is_summary(row: &Row) -> bool {
    use kwitness_events::Kind::{AccessSummary, OperationAllowed};
    matches!(row.kind(), Some(AccessSummary | OperationAllowed))
        && memchr::memmem::find(row.json(), b"\"prev\"").is_none()
}
