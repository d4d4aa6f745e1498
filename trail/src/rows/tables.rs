//! Gives the matching events as tables of columns, for code that adds them up.
//!
//! A sole archive gives its own columns, on all cores, and no line is built. The lines of any other
//! source go through a [`Scan`], and are then split into the same columns.

use std::ops::ControlFlow;

use kwitness_archive::{Column, LineSink, LineTable, Order, Selected, Snapshot, Table, Wanted};
use kwitness_events::Kind;

use super::timeline::Timeline;
use super::{Row, RowSink, Scan};
use crate::filter::Filter;
use crate::header::Header;
use crate::source::{Sink, Source, introduce, open_archive};

const ROWS_PER_TABLE: usize = 8192;

/// Told how many events have been read, and of how many if that is known. `Break` cancels.
pub type Watch<'a> = &'a (dyn Fn(u64, Option<u64>) -> ControlFlow<()> + Sync);

/// What a read says about the trail itself.
pub struct Survey {
    pub timeline: Timeline,
    /// Gaps, crashes and unreadable parts in the period.
    pub warnings: Vec<String>,
    /// Whether something that may hold events could not be read.
    pub has_unread_part: bool,
}

pub struct Tables<'a> {
    pub sources: &'a [Source],
    /// In an archive, `topics` also matches other resources of that name.
    pub filter: &'a Filter,
    pub columns: &'a [Column],
    pub watch: Watch<'a>,
}

impl Tables<'_> {
    /// Runs `work` on each table with its matching rows, and gives `merge` the results in any order.
    /// An error from `merge` ends the read.
    pub fn read<R: Send>(
        &self,
        work: impl Fn(&Table, &[u32]) -> R + Sync,
        mut merge: impl FnMut(R) -> anyhow::Result<()>,
    ) -> anyhow::Result<Survey> {
        let sink = Splitting {
            tables: self,
            lines: LineTable::default(),
            work: &work,
            merge: &mut merge,
            seen: 0.into(),
            failure: None,
        };
        let mut scan = Scan::new(self.filter.clone(), sink).of_sources(self.sources);
        scan.timeline = Some(Timeline::default());
        match Source::sole_archive(self.sources) {
            Some(location) => {
                let outcome = open_archive(&location)
                    .and_then(|archive| self.read_archive(&archive, &mut scan));
                outcome.map_err(|error| error.context(format!("cannot read {location}")))?;
            }
            // No source may skip events, because the timeline needs their times.
            None => self.sources.iter().try_for_each(|source| source.read(&mut scan))?,
        }
        anyhow::ensure!((self.watch)(0, None).is_continue(), "the read was cancelled");
        if scan.has_source_without_events() {
            anyhow::bail!(scan.remarks().failure.unwrap_or_default());
        }
        let (has_unread_part, timeline) =
            (scan.has_unread_part(), scan.timeline.take().unwrap_or_default());
        scan.sink_mut().flush();
        let (sink, outcome) = scan.finish()?;
        sink.failure
            .map_or(Ok(Survey { timeline, warnings: outcome.warnings, has_unread_part }), Err)
    }

    fn read_archive<R: Send>(
        &self,
        archive: &Snapshot,
        scan: &mut Scan<Splitting<R>>,
    ) -> anyhow::Result<()> {
        introduce(archive, scan);
        let reloads = Wanted {
            event: Some(Box::new(|name| name == Kind::ConfigReload.name())),
            ..Wanted::default()
        };
        if let Some(timeline) = &mut scan.timeline {
            archive.read_lines(
                &reloads,
                &Order { skips_prev: true, ..Order::default() },
                &mut Reloads(timeline),
            )?;
        }
        let (columns, work) = ([self.columns, &[Column::Verbatim]].concat(), scan.sink_mut().work);
        // The archive cannot test a row that is stored verbatim, so its line takes the other way.
        let work = |Selected { table, rows, .. }: &mut Selected| {
            let mut lines = Vec::new();
            rows.retain(|row| {
                table
                    .text(Column::Verbatim, *row as usize)
                    .map(|line| lines.push(line.to_owned()))
                    .is_none()
            });
            rows.sort_unstable();
            (work(table, rows), lines)
        };
        archive.read_columns(&self.filter.for_archive(), &columns, work, |results, done, total| {
            for (result, lines) in results.unwrap_or_else(|why| {
                scan.damage(format!("cannot read {why}"));
                Vec::new()
            }) {
                scan.sink_mut().take(result);
                for line in &lines {
                    let _ = scan.line(line.as_bytes());
                }
            }
            if scan.sink_mut().failure.is_some() {
                ControlFlow::Break(())
            } else {
                (self.watch)(done, Some(total))
            }
        })
    }
}

struct Splitting<'a, R> {
    tables: &'a Tables<'a>,
    lines: LineTable,
    work: &'a (dyn Fn(&Table, &[u32]) -> R + Sync),
    merge: &'a mut dyn FnMut(R) -> anyhow::Result<()>,
    seen: std::cell::Cell<u64>,
    failure: Option<anyhow::Error>,
}

impl<R> Splitting<'_, R> {
    fn flush(&mut self) {
        let rows: Vec<_> = (0..self.lines.rows() as u32).collect();
        let result = (self.work)(&self.lines.take(), &rows);
        self.take(result);
    }

    fn take(&mut self, result: R) {
        self.failure = self.failure.take().or_else(|| (self.merge)(result).err());
    }
}

impl<R> RowSink for Splitting<'_, R> {
    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        self.lines.push(row.json(), self.tables.columns);
        if self.lines.rows() == ROWS_PER_TABLE {
            self.flush();
        }
        ControlFlow::Continue(())
    }

    fn needs_fields(&self) -> bool {
        false
    }

    fn needs_prev(&self) -> bool {
        false
    }

    fn is_cancelled(&self) -> bool {
        let seen = self.seen.get() + 1;
        let is_cancelled = seen.is_multiple_of(4096) && (self.tables.watch)(seen, None).is_break();
        // Once cancelled, the count stands still, so that every later call asks again.
        self.seen.set(seen - u64::from(is_cancelled));
        is_cancelled || self.failure.is_some()
    }
}

/// An archive's index describes start-ups, but not reloads.
struct Reloads<'a>(&'a mut Timeline);

impl LineSink for Reloads<'_> {
    fn line(&mut self, line: &[u8]) -> ControlFlow<()> {
        Header::with(line, |header| {
            self.0.see(header, line);
            Some(())
        });
        ControlFlow::Continue(())
    }

    fn progress(&mut self, _: u64, _: u64) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }

    fn damage(&mut self, _: String) {}
}
