//! Record batches, read no deeper than their headers.

use super::cursor::{Cursor, Malformed, Result};

/// The offset and the length, which every format starts with.
const LOG_OVERHEAD: usize = 12;
const HEADER: usize = 61;
/// The shortest message of magic 0, without its overhead.
const SHORTEST_LEGACY: usize = 14;
const CODEC: i16 = 0x07;
const TRANSACTIONAL: i16 = 0x10;
const CONTROL: i16 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batch {
    pub first: i64,
    pub last: i64,
    pub records: u32,
    pub size: usize,
    pub is_transactional: bool,
    /// Present when the producer is idempotent or transactional.
    pub producer_id: Option<i64>,
    /// A commit or abort marker: it takes an offset but is no user record.
    pub is_control: bool,
    /// The bytes end inside it, after its header.
    pub is_cut_off: bool,
    /// A compressed message set from before Kafka 0.11, which shows only its last offset.
    pub hides_start: bool,
}

/// The batches in the bytes of one partition. A fragment too short to hold a record is no batch.
pub fn batches(mut bytes: &[u8]) -> impl Iterator<Item = Result<Batch>> {
    std::iter::from_fn(move || {
        let batch = match read(bytes) {
            Err(Malformed::Truncated) => return None,
            outcome => outcome,
        };
        bytes = batch.ok().and_then(|batch| bytes.get(batch.size..)).unwrap_or_default();
        Some(batch)
    })
}

#[inline]
fn read(bytes: &[u8]) -> Result<Batch> {
    let mut cursor = Cursor::new(bytes, false);
    let (first, length) = (cursor.i64()?, cursor.i32()?);
    cursor.take(4)?;
    let magic = cursor.i8()?;
    let size = LOG_OVERHEAD + usize::try_from(length).map_err(|_| Malformed::BatchHeader)?;
    let legacy = Batch {
        first,
        last: first,
        records: 1,
        size,
        is_transactional: false,
        producer_id: None,
        is_control: false,
        is_cut_off: size > bytes.len(),
        hides_start: false,
    };
    match magic {
        0 | 1 if size >= LOG_OVERHEAD + SHORTEST_LEGACY => {
            Ok(Batch { hides_start: i16::from(cursor.i8()?) & CODEC != 0, ..legacy })
        }
        2 if size >= HEADER => {
            cursor.take(4)?;
            let (attributes, last_delta) = (cursor.i16()?, cursor.i32()?);
            let (_timestamps, producer_id) = (cursor.take(16)?, cursor.i64()?);
            let _epoch_and_sequence = cursor.take(6)?;
            let records = cursor.i32()?.try_into().map_err(|_| Malformed::BatchHeader)?;
            if legacy.is_cut_off && cursor.rest.is_empty() {
                return Err(Malformed::Truncated);
            }
            Ok(Batch {
                last: first.saturating_add(last_delta.into()),
                records,
                is_transactional: attributes & TRANSACTIONAL != 0,
                producer_id: (producer_id >= 0).then_some(producer_id),
                is_control: attributes & CONTROL != 0,
                ..legacy
            })
        }
        _ => Err(Malformed::BatchHeader),
    }
}

/// The lowest and the highest timestamp that the header of the first batch gives, in milliseconds.
pub fn timestamps(bytes: &[u8]) -> Option<(i64, i64)> {
    const LOG_APPEND_TIME: u8 = 0x08;
    /// The base timestamp of such a batch is when its tombstones may be removed.
    const DELETE_HORIZON: u8 = 0x40;
    let at = |start: usize| Some(i64::from_be_bytes(*bytes.get(start..)?.first_chunk()?));
    let (first, last) = match bytes.get(16)? {
        1 => (at(18)?, at(18)?),
        2 if bytes.get(22)? & (LOG_APPEND_TIME | DELETE_HORIZON) != 0 => (at(35)?, at(35)?),
        2 => (at(27)?, at(35)?),
        _ => return None,
    };
    (last >= 0).then_some((first.clamp(0, last), last))
}
