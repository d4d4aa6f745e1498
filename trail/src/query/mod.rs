//! `kwitness query`: prints the rows of a [`Scan`] as a table, CSV or JSON.
//!
//! This module only formats. Code that wants the events themselves uses [`crate::rows`].

mod event_output;
mod sheet;
mod summary_output;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::Path;

use kwitness_archive::{Order, Snapshot};
use kwitness_events::Timestamp;
use uuid::Uuid;

pub use self::event_output::Style;
pub use self::sheet::sheet;
pub use crate::filter::{Filter, Peer};
pub use crate::rows::{Outcome, Remarks};
use crate::rows::{Row, RowSink, Scan, Sorter, Summary};
use crate::source::{Notice, Sink, Skipped, Source};

/// What a query prints.
pub enum Answer {
    /// The matching events in the order in which they were emitted, once everything has been read.
    Events,
    /// Each matching event as soon as it is read.
    EventsAsRead,
    /// Totals for each principal, topic, partition and kind of event.
    Summary,
}

/// A query that writes its answer to `W`. Read every source into it, then call [`Self::finish`].
pub struct Query<W>(Scan<Printer<W>>);

impl<W: Write> Query<W> {
    pub fn new(filter: Filter, answer: Answer, style: Style, out: W) -> Self {
        let mode = match answer {
            Answer::Events => Mode::Sorted(Sorter::default()),
            Answer::EventsAsRead => Mode::AsRead { flushes_each: true },
            Answer::Summary => Mode::Summary(Summary::default()),
        };
        let out = Output { out, header: style.header(), rows_left: u64::MAX, error: None };
        Self(Scan::new(filter, Printer { mode, style, out, text: Vec::new() }))
    }

    /// Prints at most this many rows.
    pub fn with_limit(mut self, rows: u64) -> Self {
        self.0.sink_mut().out.rows_left = rows;
        self
    }

    /// Reverses the order of [`Answer::Events`].
    pub fn newest_first(mut self) -> Self {
        if let Mode::Sorted(sorter) = &mut self.0.sink_mut().mode {
            *sorter = Sorter::new(true);
        }
        Self(self.0.newest_first())
    }

    /// See [`Scan::of_sources`].
    pub fn of_sources(self, sources: &[Source]) -> Self {
        let mut scan = self.0.of_sources(sources);
        if scan.is_sole_archive() && !matches!(scan.sink_mut().mode, Mode::Summary(_)) {
            scan.sink_mut().mode = Mode::AsRead { flushes_each: false };
        }
        Self(scan)
    }

    /// Prints the events that were held back for sorting. Later ones are printed as they are read.
    /// Returns the warnings so far.
    pub fn catch_up(&mut self) -> Vec<String> {
        let starts = self.0.process_starts();
        self.0.sink_mut().print_sorted(&starts);
        self.0.take_warnings()
    }

    /// Keeps only the events that carry one of these topic ids. An empty list keeps all.
    pub fn with_topic_ids(self, ids: Vec<Uuid>) -> Self {
        Self(self.0.with_topic_ids(ids))
    }

    /// Whether a source has turned out to be something other than a trail.
    pub fn has_source_without_events(&self) -> bool {
        self.0.has_source_without_events()
    }

    /// See [`Scan::remarks`].
    pub fn remarks(&self) -> Remarks {
        self.0.remarks()
    }

    /// Writes whatever part of the answer had to wait until every source was read.
    pub fn finish(self) -> io::Result<Outcome> {
        let starts = self.0.process_starts();
        let (mut printer, outcome) = self.0.finish()?;
        printer.print_sorted(&starts);
        let Printer { mode, style, out: Output { mut out, header, rows_left, error }, .. } =
            printer;
        error.map_or(Ok(()), Err)?;
        match mode {
            Mode::Summary(summary) => {
                let mut rows = summary.into_rows();
                rows.truncate(rows_left.try_into().unwrap_or(usize::MAX));
                summary_output::write(&rows, style, &mut out)?;
            }
            _ => out.write_all(header.as_bytes())?,
        }
        out.flush()?;
        Ok(outcome)
    }
}

struct Printer<W> {
    mode: Mode,
    style: Style,
    out: Output<W>,
    /// The current row as text. The buffer is reused.
    text: Vec<u8>,
}

enum Mode {
    /// Sorts rows that are already formatted. [`Scan::in_trail_order`] would sort their JSON, which
    /// is several times as large and would have to be parsed a second time.
    Sorted(Sorter),
    AsRead {
        flushes_each: bool,
    },
    Summary(Summary),
}

struct Output<W> {
    out: W,
    /// Empty once it has been printed.
    header: String,
    rows_left: u64,
    error: Option<io::Error>,
}

impl<W: Write> Output<W> {
    fn print(&mut self, row: &[u8]) -> ControlFlow<()> {
        if !self.is_closed() {
            self.rows_left -= 1;
            let header = std::mem::take(&mut self.header);
            self.error =
                self.out.write_all(header.as_bytes()).and_then(|()| self.out.write_all(row)).err();
        }
        if self.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn flush(&mut self) {
        self.error = self.error.take().or_else(|| self.out.flush().err());
    }

    fn is_closed(&self) -> bool {
        self.rows_left == 0 || self.error.is_some()
    }
}

impl<W: Write> Printer<W> {
    fn print_sorted(&mut self, starts: &BTreeMap<Uuid, i64>) {
        if let Mode::Sorted(sorter) = &mut self.mode {
            let start_of = |process| starts.get(&process).copied().unwrap_or_default();
            let drained = std::mem::take(sorter).drain(start_of, |text| Ok(self.out.print(text)));
            self.out.error = self.out.error.take().or(drained.err());
            self.mode = Mode::AsRead { flushes_each: false };
        }
        self.out.flush();
    }
}

impl<W: Write> RowSink for Printer<W> {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        self.text.clear();
        match &mut self.mode {
            Mode::Summary(summary) => summary.row(row),
            Mode::Sorted(sorter) => {
                self.style.write_row(row, &mut self.text);
                self.out.error =
                    sorter.push(row.process(), row.seq(), row.age_micros(), &self.text).err();
                if self.out.error.is_some() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            }
            Mode::AsRead { flushes_each } => {
                self.style.write_row(row, &mut self.text);
                let flow = self.out.print(&self.text);
                if *flushes_each {
                    self.out.flush();
                }
                flow
            }
        }
    }

    fn needs_fields(&self) -> bool {
        self.style != Style::Json || matches!(self.mode, Mode::Summary(_))
    }

    fn needs_prev(&self) -> bool {
        !self.needs_fields()
    }

    fn pause(&mut self) {
        self.out.flush();
    }

    fn is_cancelled(&self) -> bool {
        self.out.is_closed()
    }
}

impl<W: Write> Sink for Query<W> {
    fn begin(&mut self, name: &str, is_ordered: bool) {
        self.0.begin(name, is_ordered);
    }

    fn line(&mut self, line: &[u8]) -> bool {
        self.0.line(line)
    }

    fn last_line(&mut self, line: &[u8]) {
        self.0.last_line(line);
    }

    fn skipped(&mut self, events: Skipped) {
        self.0.skipped(events);
    }

    fn outline(&mut self, archive: &Snapshot) -> Order {
        self.0.outline(archive)
    }

    fn progress(&mut self, done: u64, total: u64) {
        self.0.progress(done, total);
    }

    fn is_done(&self) -> bool {
        self.0.is_done()
    }

    fn expired_until(&mut self, time: Timestamp) {
        self.0.expired_until(time);
    }

    fn damage(&mut self, what: String) {
        self.0.damage(what);
    }

    fn passed_over(&mut self, path: &Path) {
        self.0.passed_over(path);
    }

    fn at_line(&mut self, number: u64) {
        self.0.at_line(number);
    }

    fn notice(&mut self, notice: Notice) {
        self.0.notice(notice);
    }
}
