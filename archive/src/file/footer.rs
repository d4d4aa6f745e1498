//! Finds a file's own index through its Parquet footer.

use std::ops::Range;

use anyhow::{Context, ensure};
use bytes::Bytes;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use super::decode::{ReadAt, without_panic};
use crate::FORMAT_VERSION;

pub(super) const VERSION_KEY: &str = "kwitness.version";
pub(super) const INDEX_KEY: &str = "kwitness.index";
/// The first read takes this much of the end of a file, which usually includes the index.
const TAIL: u64 = 256 << 10;

/// The footer, and where the index is.
pub(super) fn read_footer(
    read: &ReadAt,
    size: u64,
) -> anyhow::Result<(ParquetMetaData, Range<u64>)> {
    let end = size.checked_sub(8).context("it is not a Parquet file")?;
    let last = read(end..size)?;
    let length = last.strip_suffix(b"PAR1").and_then(|length| length.try_into().ok());
    let start = length.and_then(|length| end.checked_sub(u32::from_le_bytes(length).into()));
    let bytes = read(start.context("it is not a whole Parquet file")?..end)?;
    let footer = without_panic(|| Ok(ParquetMetaDataReader::decode_metadata(&bytes)?))?;
    let value = |key| {
        let pairs = footer.file_metadata().key_value_metadata()?;
        pairs.iter().find(|pair| pair.key == key)?.value.as_deref()
    };
    let version = value(VERSION_KEY).context("it was not written by kwitness")?;
    ensure!(
        version == FORMAT_VERSION.to_string(),
        "it has format version {version}, and this release reads version {FORMAT_VERSION}"
    );
    let range = |text: &str| {
        let (start, end) = text.split_once('-')?;
        Some(start.parse().ok()?..end.parse().ok()?)
            .filter(|range| !range.is_empty() && range.end <= size)
    };
    let index = value(INDEX_KEY).and_then(range).context("another program has rewritten it")?;
    Ok((footer, index))
}

/// The index segment inside a file of `size` bytes.
pub(crate) fn read_own_index(read: &ReadAt, size: u64) -> anyhow::Result<Bytes> {
    let start = size.saturating_sub(TAIL);
    let tail = read(start..size)?;
    let read = |range: Range<u64>| match range.start.checked_sub(start) {
        Some(from) => Ok(tail.slice(from as usize..(range.end - start) as usize)),
        None => read(range),
    };
    let (_, index) = read_footer(&read, size)?;
    // A copy, so that the rest of the tail is freed.
    Ok(Bytes::copy_from_slice(&read(index)?))
}
