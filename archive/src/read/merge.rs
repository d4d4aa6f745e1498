//! Reads row groups on all cores, and merges their rows into the order of the trail.
//!
//! The row groups are sorted by their first event. A row is given out once no unread row group can
//! have an earlier one, so only the row groups that overlap in time are in memory together.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::ControlFlow;
use std::sync::Arc;

use uuid::Uuid;

use super::plan::Unit;
use super::select::{Detail, Selected, Selector};
use super::wanted::Wanted;
use crate::snapshot::reason;
use crate::{Column, Snapshot, Store, in_order};

/// How to give out the lines.
#[derive(Clone, Default)]
pub struct Order {
    /// When each process started. Events are ordered by that time plus their `processAgeMicros`.
    pub starts: BTreeMap<Uuid, i64>,
    pub is_newest_first: bool,
    /// Whether `prev` may be left empty, which saves decoding and hashing other rows.
    pub skips_prev: bool,
}

/// Takes what a read gives.
pub trait LineSink {
    fn line(&mut self, line: &[u8]) -> ControlFlow<()>;
    /// Called after each row group, with how many of how many rows have been read.
    fn progress(&mut self, done: u64, total: u64) -> ControlFlow<()>;
    /// A row group cannot be read.
    fn damage(&mut self, what: String);
}

type SortKey = (i64, u128, u64);

impl Order {
    fn key(&self, process: Uuid, start: i64, age: u64, seq: u64) -> SortKey {
        let time = start.saturating_add_unsigned(age);
        if self.is_newest_first {
            (!time, !process.as_u128(), !seq)
        } else {
            (time, process.as_u128(), seq)
        }
    }

    fn start(&self, process: Uuid) -> i64 {
        self.starts.get(&process).copied().unwrap_or_default()
    }

    /// No row of the unit has a lower key.
    fn bound(&self, Unit { file, group, .. }: &Unit) -> SortKey {
        let (age, seq) = if self.is_newest_first {
            (group.ages.1, group.seqs.1)
        } else {
            (group.ages.0, group.seqs.0)
        };
        self.key(file.name.process, self.start(file.name.process), age, seq)
    }
}

/// A decoded row group whose rows are being given out.
struct Cursor {
    selected: Selected,
    process: Uuid,
    start: i64,
    given: usize,
}

impl Cursor {
    fn index(&self, order: &Order) -> Option<usize> {
        let from_end = self.selected.rows.len().checked_sub(self.given + 1)?;
        Some(if order.is_newest_first { from_end } else { self.given })
    }

    fn key(&self, order: &Order) -> Option<SortKey> {
        let (table, row) = (&self.selected.table, self.selected.rows[self.index(order)?] as usize);
        Some(order.key(self.process, self.start, table.age(row), table.seq(row)))
    }
}

impl Snapshot {
    /// Gives `sink` the line of each event that may match, once and in order.
    pub fn read_lines(
        &self,
        wanted: &Wanted,
        order: &Order,
        sink: &mut impl LineSink,
    ) -> anyhow::Result<()> {
        merge(&self.store, self.plan(wanted)?, wanted, order, sink)
    }

    /// Decodes `columns` of the events that may match, and runs `work` on each row group, on all
    /// cores. `each` gets the results in no particular order, or why a row group cannot be read, and
    /// how many of how many rows have been read.
    pub fn read_columns<R: Send>(
        &self,
        wanted: &Wanted,
        columns: &[Column],
        work: impl Fn(&mut Selected) -> R + Sync,
        mut each: impl FnMut(Result<Vec<R>, String>, u64, u64) -> ControlFlow<()>,
    ) -> anyhow::Result<()> {
        let (units, selector) =
            (self.plan(wanted)?, Selector::new(&self.store, wanted, Detail::Columns(columns)));
        let (mut done, total) = (0, rows_of(&units));
        let work =
            |unit: &Unit| selector.select(unit).map(|mut all| all.iter_mut().map(&work).collect());
        in_order(&units, self.store.threads(), work, |results| {
            for (unit, result) in units.iter().zip(results) {
                done += u64::from(unit.group.rows);
                if each(result.map(Ok).or_else(|error| reason(error).map(Err))?, done, total)
                    .is_break()
                {
                    break;
                }
            }
            Ok(())
        })
    }
}

fn rows_of(units: &[Unit]) -> u64 {
    units.iter().map(|unit| u64::from(unit.group.rows)).sum()
}

pub(crate) fn merge(
    store: &Arc<Store>,
    mut units: Vec<Unit>,
    wanted: &Wanted,
    order: &Order,
    sink: &mut impl LineSink,
) -> anyhow::Result<()> {
    units.sort_by_cached_key(|unit| order.bound(unit));
    let without_prev: Vec<_> =
        Column::ALL.iter().copied().filter(|column| *column != Column::Prev).collect();
    let selector = Selector::new(
        store,
        wanted,
        if order.skips_prev { Detail::Columns(&without_prev) } else { Detail::Sealed },
    );
    let (mut done, total) = (0, rows_of(&units));
    let (mut cursors, mut heap, mut line) =
        (Vec::<Option<Cursor>>::new(), BinaryHeap::new(), Vec::new());
    in_order(
        &units,
        store.threads(),
        |unit| selector.select(unit),
        |results| {
            for (index, result) in results.enumerate() {
                let process = units[index].file.name.process;
                let found = match result {
                    Ok(found) => found,
                    Err(error) => {
                        sink.damage(reason(error)?);
                        Vec::new()
                    }
                };
                for selected in found {
                    let cursor =
                        Cursor { selected, process, start: order.start(process), given: 0 };
                    let slot = cursors.iter().position(Option::is_none).unwrap_or(cursors.len());
                    heap.extend(cursor.key(order).map(|key| Reverse((key, slot))));
                    cursors.resize_with(cursors.len().max(slot + 1), || None);
                    cursors[slot] = Some(cursor);
                }
                let limit = units.get(index + 1).map(|next| order.bound(next));
                while let Some(mut head) =
                    heap.peek_mut().filter(|head| limit.is_none_or(|limit| head.0.0 < limit))
                {
                    let slot = &mut cursors[head.0.1];
                    let Some((row, cursor)) =
                        slot.as_mut().and_then(|cursor| Some((cursor.index(order)?, cursor)))
                    else {
                        break;
                    };
                    line.clear();
                    cursor.selected.write_line(row, &mut line);
                    cursor.given += 1;
                    match cursor.key(order) {
                        Some(key) => head.0.0 = key,
                        None => {
                            *slot = None;
                            std::collections::binary_heap::PeekMut::pop(head);
                        }
                    }
                    if sink.line(&line).is_break() {
                        return Ok(());
                    }
                }
                done += u64::from(units[index].group.rows);
                if sink.progress(done, total).is_break() {
                    break;
                }
            }
            Ok(())
        },
    )
}
