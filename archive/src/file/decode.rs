//! Reads columns of one row group. The file may have been forged, so nothing in it is trusted.

use std::cell::RefCell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{BoolType, DataType, Int32Type, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::properties::ReaderProperties;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::ColumnDescPtr;

use super::encode::ONLY_NULLS;
use super::schema::{CODES, MAX_GROUP_ROWS, SCHEMA, leaf};
use crate::GroupEntry;
use crate::rows::{Column, Kind, NULL, Ranges, Table, Texts, Values};
use crate::time::TIMES;

/// Returns exactly that range of a file.
pub(crate) type ReadAt<'a> = dyn Fn(Range<u64>) -> anyhow::Result<Bytes> + 'a;

/// The Parquet library panics on some malformed input.
pub(super) fn without_panic<T>(decode: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    catch_unwind(AssertUnwindSafe(decode)).unwrap_or_else(|_| Err(anyhow!("it is malformed")))
}

pub(crate) struct GroupReader<'a> {
    read: &'a ReadAt<'a>,
    pub rows: usize,
    /// Where each column chunk is, unless it has only nulls.
    chunks: Vec<Option<Range<u64>>>,
    /// Whether to decode what a reader does not need, but an outside engine would see.
    is_thorough: bool,
}

impl<'a> GroupReader<'a> {
    pub fn open(read: &'a ReadAt<'a>, group: &GroupEntry) -> anyhow::Result<Self> {
        let (mut start, end) = group.bytes;
        let table_start = end.saturating_sub(4 * SCHEMA.num_columns() as u64);
        let table = read(table_start..end)?;
        let chunk = |length: &[u8; 4]| {
            let length = u32::from_le_bytes(*length);
            let bytes = start..start.saturating_add((length & !ONLY_NULLS).into());
            start = bytes.end;
            (length & ONLY_NULLS == 0).then_some(bytes)
        };
        let chunks: Vec<_> = table.as_chunks().0.iter().map(chunk).collect();
        ensure!(
            start == table_start && chunks.len() == SCHEMA.num_columns(),
            "a row group is damaged"
        );
        ensure!(
            (1..=MAX_GROUP_ROWS).contains(&(group.rows as usize)),
            "a row group has {} rows",
            group.rows
        );
        Ok(Self { read, rows: group.rows as usize, chunks, is_thorough: false })
    }

    /// Reads every chunk from where the footer says that it is.
    pub(super) fn of_footer(read: &'a ReadAt<'a>, rows: usize, chunks: Vec<Range<u64>>) -> Self {
        Self { read, rows, chunks: chunks.into_iter().map(Some).collect(), is_thorough: true }
    }

    /// Those columns of those rows. The table's row 0 is the first of `rows`.
    pub fn table(&self, columns: &[Column], rows: Range<usize>) -> anyhow::Result<Table> {
        let mut table = Table::with_rows(rows.len());
        for &column in columns {
            table.columns[column as usize] = without_panic(|| self.column(column, rows.clone()))
                .with_context(|| format!("the column {} cannot be read", column.name()))?;
        }
        Ok(table)
    }

    fn column(&self, column: Column, rows: Range<usize>) -> anyhow::Result<Values> {
        let leaf = leaf(column);
        if self.chunks[leaf].is_none() {
            return Ok(Values::Null);
        }
        let descriptor = SCHEMA.column(leaf);
        Ok(match column.kind() {
            kind @ (Kind::Time | Kind::Int) => {
                let chunk = self.decode::<Int64Type>(descriptor, self.pages(leaf)?, rows)?;
                let valid = if kind == Kind::Time {
                    TIMES.start..=TIMES.end - 1
                } else {
                    NULL + 1..=i64::MAX
                };
                ensure!(
                    chunk.values.iter().fold(true, |all, value| all & valid.contains(value)),
                    "a value is out of range"
                );
                chunk.spread(NULL, |value| value).map_or(Values::Null, Values::Ints)
            }
            Kind::Flag => {
                let chunk = self.decode::<BoolType>(descriptor, self.pages(leaf)?, rows)?;
                chunk.spread(NULL, i64::from).map_or(Values::Null, Values::Ints)
            }
            Kind::Ranges => {
                let firsts =
                    self.decode::<Int64Type>(descriptor, self.pages(leaf)?, rows.clone())?;
                let lasts =
                    self.decode::<Int64Type>(SCHEMA.column(leaf + 1), self.pages(leaf + 1)?, rows)?;
                ranges(firsts, lasts)?
            }
            kind @ (Kind::Text | Kind::Json | Kind::Digest | Kind::Meta) => {
                let mut pages = self.pages(leaf)?;
                let dictionary = pages.take_dictionary()?;
                let is_valid = |text: &Bytes| match kind {
                    Kind::Digest => text.len() == 32,
                    _ => text.is_ascii() || str::from_utf8(text).is_ok(),
                };
                ensure!(dictionary.iter().all(is_valid), "a value is malformed");
                let chunk = self.decode::<Int32Type>(CODES.column(0), pages, rows)?;
                let codes = chunk.spread(0, |index| index as u32 + 1);
                codes.map_or(Values::Null, |codes| Values::Texts(Texts { codes, dictionary }))
            }
        })
    }

    fn pages(&self, leaf: usize) -> anyhow::Result<Pages> {
        let bytes =
            (self.read)(self.chunks[leaf].clone().context("it has only a part of its values")?)?;
        let metadata = ColumnChunkMetaData::builder(SCHEMA.column(leaf))
            .set_compression(Compression::UNCOMPRESSED)
            .set_total_compressed_size(bytes.len() as i64)
            .set_data_page_offset(0)
            .build()?;
        let properties = ReaderProperties::builder().set_read_page_statistics(true).build();
        let inner = SerializedPageReader::new_with_properties(
            Arc::new(bytes),
            &metadata,
            self.rows,
            None,
            Arc::new(properties),
        )?;
        Ok(Pages { inner, codes: None, is_dictionary_encoded: false })
    }

    fn decode<T: DataType>(
        &self,
        descriptor: ColumnDescPtr,
        pages: Pages,
        rows: Range<usize>,
    ) -> anyhow::Result<Chunk<T::T>> {
        let mut reader = ColumnReaderImpl::<T>::new(descriptor, Box::new(pages));
        let (mut definitions, mut repetitions, mut values) =
            (Vec::with_capacity(rows.len()), Vec::new(), Vec::new());
        let skipped = reader.skip_records(rows.start)?;
        // Asking for one row too many shows whether the chunk has more than the footer says.
        let asked = rows.len() + usize::from(self.is_thorough);
        let (read, ..) = reader.read_records(
            asked,
            Some(&mut definitions),
            Some(&mut repetitions),
            &mut values,
        )?;
        ensure!(skipped == rows.start && read == rows.len(), "it has the wrong number of rows");
        Ok(Chunk { definitions, repetitions, values })
    }
}

struct Chunk<T> {
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
    /// Those that are not null.
    values: Vec<T>,
}

impl<T> Chunk<T> {
    /// One value for each row. `None` if all are null.
    fn spread<V: Copy>(self, null: V, convert: impl Fn(T) -> V) -> Option<Vec<V>> {
        let mut values = self.values.into_iter().map(convert);
        match values.len() {
            0 => None,
            count if count == self.definitions.len() => Some(values.collect()),
            _ => {
                let value =
                    |level: &i16| if *level == 1 { values.next().unwrap_or(null) } else { null };
                Some(self.definitions.iter().map(value).collect())
            }
        }
    }
}

fn ranges(firsts: Chunk<i64>, lasts: Chunk<i64>) -> anyhow::Result<Values> {
    let is_aligned =
        firsts.definitions == lasts.definitions && firsts.repetitions == lasts.repetitions;
    ensure!(is_aligned, "its first and last offsets do not pair up");
    if firsts.definitions.iter().all(|level| *level == 0) {
        return Ok(Values::Null);
    }
    let (mut lists, mut end) = (Vec::with_capacity(firsts.definitions.len()), 0);
    for levels in firsts.definitions.into_iter().zip(firsts.repetitions) {
        match (levels, lists.last_mut()) {
            ((0, 0), _) => lists.push(None),
            ((1, 0), _) => lists.push(Some((end, end))),
            ((2, 0), _) => lists.push(Some((end, end + 1))),
            ((2, 1), Some(Some(list))) if list.0 < list.1 => list.1 += 1,
            _ => bail!("its lists are malformed"),
        }
        end += u32::from(levels.0 == 2);
    }
    Ok(Values::Ranges(Ranges {
        lists,
        ranges: firsts.values.into_iter().zip(lasts.values).collect(),
    }))
}

/// The pages of one column chunk.
///
/// The library would give a reference-counted text for each row. To get the dictionary codes
/// instead, the dictionary page is swapped for one that holds the numbers 0, 1, 2 and so on.
struct Pages {
    inner: SerializedPageReader<Bytes>,
    /// The page of numbers, until it has been read.
    codes: Option<Page>,
    is_dictionary_encoded: bool,
}

impl Pages {
    /// The library would make a zstd context for each chunk, which takes longer than a short read.
    fn decompress_next(&mut self) -> Result<Option<Page>, ParquetError> {
        const MAX_PAGE: u64 = 1 << 28;
        thread_local!(static CONTEXT: RefCell<zstd_safe::DCtx<'static>> = RefCell::default());
        let mut page = self.inner.get_next_page()?;
        if let Some(Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) = &mut page {
            let damaged = || ParquetError::General("a page is damaged".into());
            let size = zstd_safe::get_frame_content_size(buf)
                .ok()
                .flatten()
                .filter(|size| *size <= MAX_PAGE);
            let mut plain = vec![0; size.ok_or_else(damaged)? as usize];
            CONTEXT
                .with_borrow_mut(|context| context.decompress(&mut plain[..], buf))
                .map_err(|_| damaged())?;
            *buf = plain.into();
        }
        Ok(page)
    }

    fn take_dictionary(&mut self) -> anyhow::Result<Vec<Bytes>> {
        let Some(Page::DictionaryPage { buf, num_values, encoding, .. }) =
            self.decompress_next()?
        else {
            bail!("it has no dictionary");
        };
        let (mut dictionary, mut at) =
            (Vec::with_capacity(MAX_GROUP_ROWS.min(num_values as usize)), 0);
        for _ in 0..num_values {
            let length = buf
                .get(at..)
                .and_then(|rest| rest.first_chunk())
                .map(|length| u32::from_le_bytes(*length));
            let end = length.map(|length| at + 4 + length as usize).filter(|end| *end <= buf.len());
            let end = end.context("its dictionary is cut off")?;
            dictionary.push(buf.slice(at + 4..end));
            at = end;
        }
        let buf = Vec::from_iter((0..num_values).flat_map(u32::to_le_bytes)).into();
        self.codes = Some(Page::DictionaryPage { buf, num_values, encoding, is_sorted: false });
        self.is_dictionary_encoded = true;
        Ok(dictionary)
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        if let Some(codes) = self.codes.take() {
            return Ok(Some(codes));
        }
        match self.decompress_next()? {
            // An engine may skip a page by its statistics, and nothing checks those.
            Some(page @ Page::DataPage { encoding, statistics: None, .. })
                if (encoding == Encoding::RLE_DICTIONARY) == self.is_dictionary_encoded =>
            {
                Ok(Some(page))
            }
            Some(_) => Err(ParquetError::General("a page is not as kwitness writes it".into())),
            None => Ok(None),
        }
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        match self.codes {
            Some(_) => Ok(Some(PageMetadata { num_rows: None, num_levels: None, is_dict: true })),
            None => self.inner.peek_next_page(),
        }
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        if self.codes.take().is_some() { Ok(()) } else { self.inner.skip_next_page() }
    }
}

impl Iterator for Pages {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
