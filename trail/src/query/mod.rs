//! `kwitness query`: prints the rows of a [`Scan`] as a table, CSV or JSON.
//!
//! This module only formats. Code that wants the events themselves uses [`crate::rows`].

mod event_output;
mod summary_output;

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::Path;

use kwitness_events::Timestamp;
use uuid::Uuid;

pub use self::event_output::Style;
pub use crate::filter::{Filter, Peer};
pub use crate::rows::{Outcome, Remarks};
use crate::rows::{Row, RowSink, Scan, Sorter, Summary};
use crate::source::{Notice, Sink, Skipped};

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
            Answer::EventsAsRead => Mode::AsRead { has_header: false },
            Answer::Summary => Mode::Summary(Summary::default()),
        };
        Self(Scan::new(filter, Printer { mode, style, out, text: Vec::new(), error: None }))
    }

    /// Keeps only the events that carry one of these topic ids. An empty list keeps all.
    pub fn with_topic_ids(self, ids: Vec<Uuid>) -> Self {
        Self(self.0.with_topic_ids(ids))
    }

    /// See [`Scan::remarks`].
    pub fn remarks(&self) -> Remarks {
        self.0.remarks()
    }

    /// Writes whatever part of the answer had to wait until every source was read.
    pub fn finish(self) -> io::Result<Outcome> {
        let starts = self.0.process_starts();
        let (Printer { mode, style, mut out, error, .. }, outcome) = self.0.finish()?;
        error.map_or(Ok(()), Err)?;
        match mode {
            Mode::Summary(summary) => summary_output::write(&summary.into_rows(), style, &mut out)?,
            Mode::AsRead { has_header: true } => {}
            Mode::AsRead { has_header: false } => out.write_all(style.header().as_bytes())?,
            Mode::Sorted(sorter) => {
                out.write_all(style.header().as_bytes())?;
                sorter.drain(
                    |process| starts.get(&process).copied().unwrap_or_default(),
                    |text| out.write_all(text).map(ControlFlow::Continue),
                )?;
            }
        }
        out.flush()?;
        Ok(outcome)
    }
}

struct Printer<W> {
    mode: Mode,
    style: Style,
    out: W,
    /// The current row as text. The buffer is reused.
    text: Vec<u8>,
    error: Option<io::Error>,
}

enum Mode {
    /// Sorts rows that are already formatted. [`Scan::in_trail_order`] would sort their JSON, which
    /// is several times as large and would have to be parsed a second time.
    Sorted(Sorter),
    AsRead {
        has_header: bool,
    },
    Summary(Summary),
}

impl<W: Write> RowSink for Printer<W> {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        self.text.clear();
        let written = match &mut self.mode {
            Mode::Summary(summary) => return summary.row(row),
            Mode::Sorted(sorter) => {
                self.style.write_row(row, &mut self.text);
                sorter.push(row.process(), row.seq(), row.age_micros(), &self.text)
            }
            Mode::AsRead { has_header } => {
                if !std::mem::replace(has_header, true) {
                    self.text.extend_from_slice(self.style.header().as_bytes());
                }
                self.style.write_row(row, &mut self.text);
                self.out.write_all(&self.text).and_then(|()| self.out.flush())
            }
        };
        self.error = written.err();
        if self.error.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn needs_fields(&self) -> bool {
        self.style != Style::Json || matches!(self.mode, Mode::Summary(_))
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
