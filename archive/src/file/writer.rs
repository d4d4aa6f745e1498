//! Builds one file in memory from the events of one process and one day.

use std::sync::Arc;

use anyhow::Context;
use kwitness_events::chain::{self, Digest};
use parquet::file::metadata::KeyValue;
use parquet::file::writer::SerializedFileWriter;
use uuid::Uuid;

use super::encode::write_group;
use super::footer::{INDEX_KEY, VERSION_KEY};
use super::schema::{MAX_GROUP_ROWS, SCHEMA, properties};
use crate::index::{Describer, SegmentBuilder};
use crate::name::{FileName, content_hash};
use crate::rows::{Cell, Cells, Column, TableBuilder};
use crate::{Day, FORMAT_VERSION};

pub(crate) const MAX_FILE_ROWS: u64 = 1 << 20;
pub(crate) const MAX_FILE_BYTES: usize = 32 << 20;
/// A row group also ends when its texts and offset ranges take this much memory.
const MAX_GROUP_BYTES: usize = 8 << 20;
/// `prev` is stored at least this often. A reader can start the chain there, and an edited cell shows
/// within this many events.
pub(super) const ANCHOR_EVERY: u64 = 128;

pub(crate) struct FileWriter {
    /// All but the hash.
    name: FileName,
    has_predecessor: bool,
    rows: u64,
    file: SerializedFileWriter<Vec<u8>>,
    describer: Describer,
    /// The open row group of `Read` and `Write`, and that of all other events. They are apart so
    /// that a question about logins or changes reads few rows.
    groups: [OpenGroup; 2],
}

#[derive(Default)]
struct OpenGroup {
    builder: TableBuilder,
    /// The `seq` and the digest of the last row.
    last: Option<(u64, Digest)>,
}

pub(crate) struct Finished {
    pub name: FileName,
    pub bytes: bytes::Bytes,
    pub seqs: Vec<(u64, u64)>,
}

impl FileWriter {
    pub fn new(
        process: Uuid,
        day: Day,
        first_seq: u64,
        has_predecessor: bool,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            name: FileName { day, process, first_seq, last_seq: 0, hash: 0 },
            has_predecessor,
            rows: 0,
            file: SerializedFileWriter::new(
                Vec::new(),
                SCHEMA.root_schema_ptr(),
                Arc::new(properties()),
            )?,
            describer: Describer::default(),
            groups: Default::default(),
        })
    }

    pub fn last_seq(&self) -> u64 {
        self.name.last_seq
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Roughly the memory that it takes.
    pub fn memory(&self) -> usize {
        let of_group =
            |group: &OpenGroup| group.builder.variable_bytes + 200 * group.builder.table.rows;
        self.file.bytes_written() + self.groups.iter().map(of_group).sum::<usize>()
    }

    pub fn is_full(&self) -> bool {
        self.rows >= MAX_FILE_ROWS || self.file.bytes_written() >= MAX_FILE_BYTES
    }

    /// `seq` is higher than that of every event before.
    pub fn push<'a>(
        &mut self,
        seq: u64,
        line: &'a [u8],
        mut cells: Cells<'a>,
    ) -> anyhow::Result<()> {
        let which = usize::from(!matches!(cells.text(Column::Event), Some(b"Read" | b"Write")));
        let group = &mut self.groups[which];
        if let Some((_, digest)) = group.last.filter(|(last, _)| last + 1 == seq) {
            match cells.0.iter().rposition(|(column, _)| *column == Column::Prev) {
                Some(at)
                    if cells.0[at].1 == Cell::Digest(digest)
                        && !seq.is_multiple_of(ANCHOR_EVERY) =>
                {
                    cells.0.swap_remove(at);
                }
                Some(_) => {}
                // A reader would take the null for a digest that it has to compute.
                None => cells.make_verbatim(line),
            }
        }
        group.builder.push(&cells);
        group.last = Some((seq, chain::digest(line)));
        (self.name.last_seq, self.rows) = (seq, self.rows + 1);
        if group.builder.table.rows >= MAX_GROUP_ROWS
            || group.builder.variable_bytes >= MAX_GROUP_BYTES
        {
            self.close_group(which)?;
        }
        Ok(())
    }

    fn close_group(&mut self, which: usize) -> anyhow::Result<()> {
        let table = std::mem::take(&mut self.groups[which]).builder.table;
        if table.rows == 0 {
            return Ok(());
        }
        // With a session's rows together, its texts take almost no room, and a question about one
        // principal decodes a short range of rows.
        let by_seq: Vec<_> = (0..table.rows as u32).collect();
        let mut order = by_seq.clone();
        order.sort_by_cached_key(|row| {
            [Column::Event, Column::Principal, Column::SessionId]
                .map(|column| table.code(column, *row as usize))
        });
        let bytes = write_group(&mut self.file, &table, &order)?;
        self.describer.add_group(&table, &by_seq, bytes);
        Ok(())
    }

    pub fn finish(mut self) -> anyhow::Result<Finished> {
        (0..self.groups.len()).try_for_each(|which| self.close_group(which))?;
        let description = self.describer.finish(self.has_predecessor);
        let (index, start) = (SegmentBuilder::of_file(&description), self.file.bytes_written());
        self.file.write_all(&index)?;
        for (key, value) in [
            (VERSION_KEY, FORMAT_VERSION.to_string()),
            (INDEX_KEY, format!("{start}-{}", start + index.len())),
        ] {
            self.file.append_key_value_metadata(KeyValue::new(key.into(), value));
        }
        let bytes = self.file.into_inner().context("cannot encode a Parquet file")?;
        Ok(Finished {
            name: FileName { hash: content_hash(&bytes), ..self.name },
            bytes: bytes.into(),
            seqs: description.entry.seqs().collect(),
        })
    }
}
