//! Decodes the rows of one row group that may match.

use std::ops::Range;
use std::sync::Arc;

use anyhow::ensure;
use parking_lot::Mutex;

use super::plan::Unit;
use super::wanted::Wanted;
use crate::file::GroupReader;
use crate::rows::{Column, Prev, Renderer, Table, walk_chain};
use crate::store::Gone;
use crate::{SeqSet, Snapshot, Store};

/// The rows of one row group that may match.
pub struct Selected {
    pub table: Table,
    /// In the order of their `seq`.
    pub rows: Vec<u32>,
    /// The `prev` of each of `rows`, if it was asked for.
    prevs: Vec<Prev>,
    renderer: Renderer,
}

impl Selected {
    /// Appends the line of `rows[index]`. It needs every column.
    pub fn write_line(&mut self, index: usize, out: &mut Vec<u8>) {
        let prev = self.prevs.get(index).copied().unwrap_or(Prev::Blank);
        self.renderer.write(&self.table, self.rows[index] as usize, prev, out);
    }
}

/// What to decode of the rows.
#[derive(Clone, Copy)]
pub(crate) enum Detail<'a> {
    /// All that is needed for the exact lines. That is the whole row group, because each `prev` is
    /// computed from the line before.
    Sealed,
    Columns(&'a [Column]),
}

pub(crate) struct Selector<'a> {
    store: &'a Arc<Store>,
    wanted: &'a Wanted,
    detail: Detail<'a>,
    /// The archive as it is now, once a file was found to be gone.
    newer: Mutex<Option<Arc<Snapshot>>>,
}

impl<'a> Selector<'a> {
    pub fn new(store: &'a Arc<Store>, wanted: &'a Wanted, detail: Detail<'a>) -> Self {
        Self { store, wanted, detail, newer: Mutex::default() }
    }

    /// More than one result comes only if compaction has moved the rows to other row groups.
    pub fn select(&self, unit: &Unit) -> anyhow::Result<Vec<Selected>> {
        let (mut outcome, mut stale) = (self.decode(unit).map(Vec::from_iter), None);
        for _ in 0..5 {
            if !outcome.as_ref().is_err_and(|error| error.is::<Gone>()) {
                break;
            }
            let newer = self.newer_than(stale)?;
            outcome = self.select_from_replacement(&newer, unit);
            stale = Some(newer);
        }
        outcome
            .map_err(|error| error.context(format!("{}/{}", self.store.location(), unit.file.name)))
    }

    fn newer_than(&self, stale: Option<Arc<Snapshot>>) -> anyhow::Result<Arc<Snapshot>> {
        let mut newer = self.newer.lock();
        match &*newer {
            Some(known) if stale.is_none_or(|stale| !Arc::ptr_eq(known, &stale)) => {
                Ok(known.clone())
            }
            _ => Ok(newer.insert(Arc::new(Snapshot::open(self.store)?)).clone()),
        }
    }

    fn select_from_replacement(
        &self,
        newer: &Snapshot,
        unit: &Unit,
    ) -> anyhow::Result<Vec<Selected>> {
        let (name, (low, high)) = (unit.file.name, unit.group.seqs);
        let own = unit.only.clone().unwrap_or_else(|| unit.file.entry.seqs().collect());
        let mut left: SeqSet =
            own.ranges().map(|(first, last)| (first.max(low), last.min(high))).collect();
        let mut found = Vec::new();
        for file in
            newer.files.iter().filter(|file| file.name.day == name.day && file.name.overlaps(&name))
        {
            let is_relevant = |group: &&crate::GroupEntry| {
                group.holds_transfers() == unit.group.holds_transfers()
                    && left.overlaps(group.seqs.0, group.seqs.1)
            };
            for group in file.entry.groups.iter().filter(is_relevant) {
                found.extend(self.decode(&Unit { file, group, only: Some(left.clone()) })?);
            }
            let held: SeqSet = file.entry.seqs().collect();
            left = left.ranges().flat_map(|(first, last)| held.missing(first, last)).collect();
        }
        if left.is_empty() { Ok(found) } else { Err(Gone.into()) }
    }

    fn decode(&self, unit: &Unit) -> anyhow::Result<Option<Selected>> {
        let (path, (start, end)) = (unit.file.name.to_string(), unit.group.bytes);
        // One request for the whole row group is cheaper than one for each column.
        let whole =
            self.store.is_remote().then(|| self.store.read_range(&path, start..end)).transpose()?;
        let read = |range: Range<u64>| {
            ensure!(
                start <= range.start && range.start <= range.end && range.end <= end,
                "a row group is damaged"
            );
            match &whole {
                Some(bytes) => {
                    Ok(bytes.slice((range.start - start) as usize..(range.end - start) as usize))
                }
                None => self.store.read_range(&path, range),
            }
        };
        let reader = GroupReader::open(&read, unit.group)?;
        let candidates = self.candidates(&reader, unit)?;
        let Some(span) = span(&candidates) else { return Ok(None) };
        let mut prevs = Vec::new();
        let (table, rows) = match self.detail {
            Detail::Columns(columns) => {
                let table = reader.table(columns, span.clone())?;
                let rows = table.by_seq(candidates.iter().map(|row| row - span.start as u32));
                (table, rows)
            }
            Detail::Sealed => {
                let table = reader.table(Column::ALL, 0..reader.rows)?;
                let mut is_candidate = vec![false; table.rows];
                candidates.iter().for_each(|row| is_candidate[*row as usize] = true);
                let mut rows = Vec::with_capacity(candidates.len());
                walk_chain(&table, &needed_for_chain(&table, &is_candidate), |row, prev, _, _| {
                    if is_candidate[row] {
                        rows.push(row as u32);
                        prevs.push(prev);
                    }
                });
                (table, rows)
            }
        };
        Ok(Some(Selected { renderer: Renderer::new(&table), table, rows, prevs }))
    }

    /// The rows that pass every test, in ascending order. Each test decodes only the range of rows
    /// that the tests before it have left.
    fn candidates(&self, reader: &GroupReader, unit: &Unit) -> anyhow::Result<Vec<u32>> {
        let (wanted, group) = (self.wanted, unit.group);
        let mut rows: Vec<_> = (0..reader.rows as u32).collect();
        type Test<'t> = Box<dyn Fn(&Table, usize) -> bool + 't>;
        let mut narrow = |columns: &[Column],
                          prepare: &dyn for<'t> Fn(&'t Table) -> Test<'t>,
                          spares_verbatim: bool| {
            let Some(span) = span(&rows) else { return Ok(()) };
            let verbatim =
                [Column::Verbatim].into_iter().filter(|_| spares_verbatim && group.has_verbatim);
            let table = reader
                .table(&Vec::from_iter(columns.iter().copied().chain(verbatim)), span.clone())?;
            let passes = prepare(&table);
            rows.retain(|row| {
                let row = *row as usize - span.start;
                passes(&table, row) || table.code(Column::Verbatim, row) != 0
            });
            anyhow::Ok(())
        };
        for (columns, test) in wanted.text_tests() {
            narrow(
                columns,
                &|table| {
                    let passes = |text: &bytes::Bytes| str::from_utf8(text).is_ok_and(test);
                    let by_code = |column: &Column| {
                        [false]
                            .into_iter()
                            .chain(table.dictionary(*column).iter().map(passes))
                            .collect()
                    };
                    let by_code: Vec<Vec<_>> = columns.iter().map(by_code).collect();
                    Box::new(move |table, row| {
                        columns
                            .iter()
                            .zip(&by_code)
                            .any(|(column, passes)| passes[table.code(*column, row) as usize])
                    })
                },
                true,
            )?;
        }
        if let Some(partition) = wanted.partition {
            narrow(
                &[Column::Partition],
                &|_| {
                    Box::new(move |table, row| table.int(Column::Partition, row) == Some(partition))
                },
                true,
            )?;
        }
        if let Some(offset) = wanted.offset {
            let columns = [Column::Offsets, Column::PartialOffsets, Column::BeforeOffset];
            narrow(
                &columns,
                &|_| {
                    Box::new(move |table, row| {
                        table
                            .touched_offsets(row)
                            .any(|(first, last)| (first..=last).contains(&offset))
                    })
                },
                true,
            )?;
        }
        let (since, until) = (wanted.since.unwrap_or(i64::MIN), wanted.until.unwrap_or(i64::MAX));
        if group.times.0 < since || group.times.1 > until {
            let columns = [Column::Timestamp, Column::FirstTimestamp];
            narrow(
                &columns,
                &|_| {
                    Box::new(move |table, row| {
                        table.time(row) >= since && table.first_time(row) <= until
                    })
                },
                true,
            )?;
        }
        if let Some(only) = &unit.only {
            narrow(
                &[Column::Seq],
                &|_| {
                    let only = only.clone();
                    Box::new(move |table, row| only.contains(table.seq(row)))
                },
                false,
            )?;
        }
        Ok(rows)
    }
}

fn span(rows: &[u32]) -> Option<Range<usize>> {
    Some(*rows.first()? as usize..*rows.last()? as usize + 1)
}

/// The candidates, and the rows back from each to the last stored `prev`, in the order of their `seq`.
fn needed_for_chain(table: &Table, is_candidate: &[bool]) -> Vec<u32> {
    let (mut rows, mut is_needed) = (table.by_seq(0..table.rows as u32), false);
    rows.reverse();
    rows.retain(|row| {
        let is_kept = is_needed || is_candidate[*row as usize];
        is_needed = is_kept && table.code(Column::Prev, *row as usize) == 0;
        is_kept
    });
    rows.reverse();
    rows
}
