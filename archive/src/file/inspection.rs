//! Checks that one file says nothing but what its lines say.
//!
//! The hash chain proves the lines. This module ties everything else to them: the cells, the
//! statistics that engines skip by, the index that `query` skips by, and the file's name.

use std::ops::Range;

use anyhow::{Context, ensure};
use bytes::Bytes;
use kwitness_events::chain::{self, Digest};
use kwitness_events::{Timestamp, write_json};
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::statistics::Statistics;

use super::decode::{GroupReader, ReadAt};
use super::encode::chunk_table;
use super::footer::read_footer;
use super::schema::{MAX_GROUP_ROWS, SCHEMA, compression, leaf};
use super::writer::ANCHOR_EVERY;
use crate::index::{Catalog, Describer, IndexHasher};
use crate::name::content_hash;
use crate::rows::{Column, Kind, NULL, Prev, Splitter, Table, Values, walk_chain};
use crate::{Day, FileName};

/// One event of a file, with what the hash chain needs of it.
pub struct SealedLine<'a> {
    pub seq: u64,
    pub age_micros: u64,
    pub event: &'a [u8],
    pub prev: Option<Digest>,
    pub digest: &'a Digest,
    pub line: &'a [u8],
}

impl SealedLine<'_> {
    /// A `prev` that is not stored is computed from the line before, so an edit shows only at the next
    /// stored one. That is at most this many events later.
    pub const EDIT_SHOWS_WITHIN: u64 = ANCHOR_EVERY;
}

#[derive(Default)]
pub struct Inspection {
    /// What is not as kwitness wrote it.
    pub faults: Vec<String>,
    /// Why a part of the file could not be read.
    pub failure: Option<String>,
    /// What [`Snapshot::index_hashes`](crate::Snapshot::index_hashes) must give for this file.
    pub index_hash: Option<u64>,
}

impl Inspection {
    fn require(&mut self, holds: bool, fault: impl FnOnce() -> String) {
        if !holds && self.faults.len() < 5 {
            let fault = fault();
            if !self.faults.contains(&fault) {
                self.faults.push(fault);
            }
        }
    }
}

/// Checks a whole file, and gives `each` its lines, a row group at a time and in order within each.
pub fn inspect(
    name: &FileName,
    file: &Bytes,
    hasher: &IndexHasher,
    each: impl FnMut(&SealedLine),
) -> Inspection {
    let mut found = Inspection::default();
    found.require(content_hash(file) == name.hash, || {
        "its bytes do not match the hash in its name".into()
    });
    let read = |range: Range<u64>| {
        ensure!(range.start <= range.end && range.end <= file.len() as u64, "it is cut off");
        Ok(file.slice(range.start as usize..range.end as usize))
    };
    let outcome = check_file(name, (&read, file.len() as u64), hasher, &mut found, each);
    found.failure = outcome.err().map(|error| format!("{error:#}"));
    found
}

fn check_file(
    name: &FileName,
    (read, size): (&ReadAt, u64),
    hasher: &IndexHasher,
    found: &mut Inspection,
    mut each: impl FnMut(&SealedLine),
) -> anyhow::Result<()> {
    let (footer, index) = read_footer(read, size)?;
    ensure!(
        footer.file_metadata().schema() == SCHEMA.root_schema(),
        "its schema is not the archive's"
    );
    let (mut describer, mut start, mut rows) = (Describer::default(), 4, 0);
    for group in footer.row_groups() {
        let (table, end) = read_group(read, group, start, found)?;
        let by_seq = table.by_seq(0..table.rows as u32);
        check_rows(name, &table, found);
        walk_lines(&table, &by_seq, found, &mut each);
        describer.add_group(&table, &by_seq, (start, end));
        (start, rows) = (end, rows + group.num_rows());
    }
    found
        .require(footer.file_metadata().num_rows() == rows, || "its count of rows is wrong".into());

    let segment = read(index)?;
    let catalog = Catalog::parse(&segment)?;
    let own = catalog.files.first().context("its index is empty")?;
    let description = describer.finish(own.1.has_predecessor);
    let (hash, runs) = (description.hash(hasher), &description.entry.runs);
    found.index_hash = Some(hash);
    found.require(catalog.hashes(&segment, hasher)? == [hash], || {
        "its index does not match its rows".into()
    });
    found.require(runs.is_sorted_by(|a, b| a.last < b.first), || "it has an event twice".into());
    let ends = runs.first().zip(runs.last()).map(|(first, last)| (first.first, last.last));
    found.require(ends == Some((name.first_seq, name.last_seq)), || {
        "it does not start and end with the events in its name".into()
    });
    Ok(())
}

/// Decodes the row group as an outside engine would find it. Returns where its chunk table ends.
fn read_group(
    read: &ReadAt,
    group: &RowGroupMetaData,
    mut start: u64,
    found: &mut Inspection,
) -> anyhow::Result<(Table, u64)> {
    let mut chunks = Vec::new();
    for chunk in group.columns() {
        let offset = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        let end = start.saturating_add(chunk.compressed_size() as u64);
        let is_zstd =
            std::mem::discriminant(&chunk.compression()) == std::mem::discriminant(&compression());
        let is_in_place =
            offset as u64 == start && (start..end).contains(&(chunk.data_page_offset() as u64));
        ensure!(
            is_in_place && is_zstd && chunk.file_path().is_none(),
            "another program has rewritten it"
        );
        let extras =
            [chunk.bloom_filter_offset(), chunk.column_index_offset(), chunk.offset_index_offset()];
        found.require(extras == [None; 3], || "it has a Bloom filter or a page index".into());
        chunks.push(std::mem::replace(&mut start, end)..end);
    }
    let rows = group.num_rows() as usize;
    ensure!(
        (1..=MAX_GROUP_ROWS).contains(&rows) && chunks.len() == SCHEMA.num_columns(),
        "a row group has {rows} rows"
    );
    let table = GroupReader::of_footer(read, rows, chunks).table(Column::ALL, 0..rows)?;

    let mut has_values = Vec::new();
    for &column in Column::ALL {
        for (actual, chunk) in
            actual_statistics(&table, column).iter().zip(&group.columns()[leaf(column)..])
        {
            found.require(actual.agrees_with(chunk), || {
                format!("the statistics of its column {} do not match the rows", column.name())
            });
            has_values.push(!matches!(table.columns[column as usize], Values::Null));
        }
    }
    let expected = chunk_table(group, &has_values);
    let end = start + expected.len() as u64;
    found.require(read(start..end)? == expected, || {
        "a chunk table does not match the footer".into()
    });
    Ok((table, end))
}

fn check_rows(name: &FileName, table: &Table, found: &mut Inspection) {
    let is_own = |text: &Bytes| uuid::Uuid::try_parse_ascii(text) == Ok(name.process);
    let is_of_process = table.dictionary(Column::ProcessUuid).iter().all(is_own);
    found.require(is_of_process, || {
        "it has events of another process than the one in its name".into()
    });
    let is_of_day = |row| Day::of(Timestamp::from_micros(table.time(row))) == name.day;
    found.require((0..table.rows).all(is_of_day), || {
        "it has events of another day than its folder's".into()
    });
    let is_event = |row| {
        table.int(Column::Seq, row) > Some(0)
            && table.code(Column::Event, row) * table.code(Column::ProcessUuid, row).min(1) > 0
    };
    found.require((0..table.rows).all(is_event), || "it has a row that is not an event".into());
    // `groups` is copied into the line as it is, so it could smuggle in a field whose column is null.
    let is_list = |text: &Bytes| {
        let mut again = Vec::new();
        serde_json::from_slice::<Vec<String>>(text).is_ok_and(|list| {
            write_json(&list, &mut again);
            again == *text
        })
    };
    found.require(table.dictionary(Column::Groups).iter().all(is_list), || {
        "its column groups is malformed".into()
    });
}

fn walk_lines(
    table: &Table,
    by_seq: &[u32],
    found: &mut Inspection,
    each: &mut impl FnMut(&SealedLine),
) {
    let mut splitter = Splitter::default();
    walk_chain(table, by_seq, |row, prev, line, digest| {
        let seq = table.seq(row);
        let mut prev = if let Prev::Digest(prev) = prev { Some(prev) } else { None };
        // Without these three columns, no two different rows give the same line.
        let [other, order, verbatim] = [Column::Other, Column::FieldOrder, Column::Verbatim]
            .map(|column| table.code(column, row) != 0);
        if other || order || verbatim {
            let is_faithful = splitter.split(line).is_some_and(|mut cells| {
                if verbatim && cells.get(Column::Prev).is_none() {
                    cells.make_verbatim(line);
                }
                let has_own_prev = match (table.bytes(Column::Prev, row), cells.get(Column::Prev)) {
                    (Some(stored), Some(crate::rows::Cell::Digest(own))) => stored == own,
                    (stored, _) => stored.is_none(),
                };
                has_own_prev && table.row_is(row, &cells)
            });
            found
                .require(is_faithful, || format!("the cells of event {seq} do not match its line"));
            prev = chain::prev_of(line);
        }
        let event = table.bytes(Column::Event, row).unwrap_or_default();
        each(&SealedLine { seq, age_micros: table.age(row), event, prev, digest, line });
    });
}

/// The statistics that one column chunk should have.
struct Actual<'a> {
    /// Rows, and for a list each further item.
    levels: usize,
    values: usize,
    ints: Option<(i64, i64)>,
    texts: Option<(&'a [u8], &'a [u8])>,
}

fn actual_statistics(table: &Table, column: Column) -> Vec<Actual<'_>> {
    fn of_ints<'a>(levels: usize, values: impl Iterator<Item = i64>) -> Actual<'a> {
        let (count, low, high) = values
            .fold((0, i64::MAX, i64::MIN), |(count, low, high), value| {
                (count + 1, value.min(low), value.max(high))
            });
        Actual { levels, values: count, ints: (count > 0).then_some((low, high)), texts: None }
    }
    match &table.columns[column as usize] {
        Values::Null => {
            let chunks = if column.kind() == Kind::Ranges { 2 } else { 1 };
            (0..chunks).map(|_| of_ints(table.rows, [].into_iter())).collect()
        }
        Values::Ints(values) => {
            vec![of_ints(table.rows, values.iter().copied().filter(|value| *value != NULL))]
        }
        Values::Ranges(all) => {
            let levels = all
                .lists
                .iter()
                .map(|list| list.map_or(1, |(start, end)| (end - start).max(1) as usize))
                .sum();
            vec![
                of_ints(levels, all.ranges.iter().map(|range| range.0)),
                of_ints(levels, all.ranges.iter().map(|range| range.1)),
            ]
        }
        Values::Texts(texts) => {
            let mut counts = vec![0; texts.dictionary.len() + 1];
            texts.codes.iter().for_each(|code| counts[*code as usize] += 1);
            let used = || {
                texts
                    .dictionary
                    .iter()
                    .zip(&counts[1..])
                    .filter(|(_, count)| **count > 0)
                    .map(|(text, _)| &**text)
            };
            vec![Actual {
                levels: table.rows,
                values: table.rows - counts[0],
                ints: None,
                texts: used().min().zip(used().max()),
            }]
        }
    }
}

impl Actual<'_> {
    fn agrees_with(&self, chunk: &ColumnChunkMetaData) -> bool {
        let bounds_agree = |stated: &Statistics| match stated {
            Statistics::Int64(ints) => {
                ints.min_opt().copied().zip(ints.max_opt().copied()) == self.ints
            }
            Statistics::Boolean(flags) => {
                flags
                    .min_opt()
                    .zip(flags.max_opt())
                    .map(|(low, high)| (i64::from(*low), i64::from(*high)))
                    == self.ints
            }
            // A long text is cut short, and is then only a bound.
            Statistics::ByteArray(texts) => {
                match (texts.min_bytes_opt().zip(texts.max_bytes_opt()), self.texts) {
                    (Some((min, max)), Some((low, high))) => {
                        (min == low || min < low && !texts.min_is_exact())
                            && (max == high || max > high && !texts.max_is_exact())
                    }
                    (stated, actual) => stated == actual,
                }
            }
            _ => false,
        };
        chunk.num_values() == self.levels as i64
            && chunk.statistics().is_none_or(|stated| {
                stated.null_count_opt() == Some((self.levels - self.values) as u64)
                    && bounds_agree(stated)
            })
    }
}
