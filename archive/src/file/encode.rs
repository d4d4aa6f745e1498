//! Writes a table as one row group.

use anyhow::Context;
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int64Type};
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};

use crate::rows::{Column, Kind, Table};

/// Set in a length in the chunk table if the chunk has only nulls.
pub(super) const ONLY_NULLS: u32 = 1 << 31;

/// Writes the rows in `order`, and then the chunk table. Returns where the two start and end.
pub(super) fn write_group(
    file: &mut SerializedFileWriter<Vec<u8>>,
    table: &Table,
    order: &[u32],
) -> anyhow::Result<(u64, u64)> {
    let start = file.bytes_written() as u64;
    let chunk_table = write_columns(file.next_row_group()?, table, order)?;
    file.write_all(&chunk_table)?;
    Ok((start, file.bytes_written() as u64))
}

fn write_columns(
    group: SerializedRowGroupWriter<Vec<u8>>,
    table: &Table,
    order: &[u32],
) -> anyhow::Result<Vec<u8>> {
    let mut group = GroupWriter { group, has_values: Vec::new() };
    let rows = || order.iter().map(|row| *row as usize);
    for &column in Column::ALL {
        match column.kind() {
            Kind::Time | Kind::Int => {
                group.flat::<Int64Type>(rows().map(|row| table.int(column, row)))?
            }
            Kind::Flag => {
                group.flat::<BoolType>(rows().map(|row| Some(table.int(column, row)? != 0)))?
            }
            Kind::Text | Kind::Json | Kind::Digest | Kind::Meta => {
                let dictionary = table.dictionary(column);
                let text = |row| dictionary.get(table.code(column, row).checked_sub(1)? as usize);
                group.flat::<ByteArrayType>(
                    rows().map(|row| text(row).cloned().map(ByteArray::from)),
                )?;
            }
            Kind::Ranges => group.ranges(rows().map(|row| table.ranges(column, row)))?,
        }
    }
    let GroupWriter { group, has_values } = group;
    let metadata = group.close()?;
    Ok(chunk_table(&metadata, &has_values))
}

/// The length of each column chunk, as 32 bits in little-endian order.
pub(super) fn chunk_table(group: &RowGroupMetaData, has_values: &[bool]) -> Vec<u8> {
    let length = |(chunk, has_values): (&ColumnChunkMetaData, &bool)| {
        (chunk.compressed_size() as u32 | if *has_values { 0 } else { ONLY_NULLS }).to_le_bytes()
    };
    group.columns().iter().zip(has_values).flat_map(length).collect()
}

struct GroupWriter<'a> {
    group: SerializedRowGroupWriter<'a, Vec<u8>>,
    has_values: Vec<bool>,
}

impl GroupWriter<'_> {
    fn flat<T: DataType>(
        &mut self,
        cells: impl Iterator<Item = Option<T::T>>,
    ) -> anyhow::Result<()> {
        let mut values = Vec::new();
        let levels = cells.map(|cell| cell.map(|value| values.push(value)).is_some().into());
        let definitions: Vec<i16> = levels.collect();
        self.chunk::<T>(&values, &definitions, None)
    }

    /// The definition level is 0 for null, 1 for an empty list, and 2 for a range.
    fn ranges<'a>(
        &mut self,
        cells: impl Iterator<Item = Option<&'a [(i64, i64)]>>,
    ) -> anyhow::Result<()> {
        let (mut definitions, mut repetitions) = (Vec::new(), Vec::new());
        let (mut firsts, mut lasts) = (Vec::new(), Vec::new());
        for cell in cells {
            let ranges = cell.unwrap_or_default();
            definitions.push(i16::from(cell.is_some()) + i16::from(!ranges.is_empty()));
            repetitions.push(0);
            for _ in 1..ranges.len() {
                definitions.push(2);
                repetitions.push(1);
            }
            firsts.extend(ranges.iter().map(|range| range.0));
            lasts.extend(ranges.iter().map(|range| range.1));
        }
        self.chunk::<Int64Type>(&firsts, &definitions, Some(&repetitions))?;
        self.chunk::<Int64Type>(&lasts, &definitions, Some(&repetitions))
    }

    fn chunk<T: DataType>(
        &mut self,
        values: &[T::T],
        definitions: &[i16],
        repetitions: Option<&[i16]>,
    ) -> anyhow::Result<()> {
        let mut chunk = self.group.next_column()?.context("the schema has too few columns")?;
        chunk.typed::<T>().write_batch(values, Some(definitions), repetitions)?;
        self.has_values.push(definitions.iter().any(|level| *level > 0));
        Ok(chunk.close()?)
    }
}
