//! Scans Fetch and ShareFetch responses in place.

use super::cursor::{Cursor, Result, TopicRef};

/// What a response says of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition<'a> {
    pub topic: TopicRef<'a>,
    pub index: i32,
    pub code: i16,
    /// ShareFetch only.
    pub acknowledge_code: i16,
    pub records: &'a [u8],
    acquired: &'a [u8],
}

impl<'a> Partition<'a> {
    /// The first and last offset of each range that a share group member acquired.
    pub fn acquired(&self) -> impl Iterator<Item = (i64, i64)> + use<'a> {
        let mut cursor = Cursor::new(self.acquired, true);
        std::iter::from_fn(move || acquired_range(&mut cursor).ok())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub code: i16,
    pub may_have_addresses: bool,
}

pub fn scan_fetch<'a>(
    body: &'a [u8],
    version: i16,
    mut each: impl FnMut(Partition<'a>),
) -> Result<Summary> {
    let mut cursor = Cursor::new(body, version >= 12);
    let _throttle = cursor.i32()?;
    let (code, _session) = if version >= 7 { (cursor.i16()?, cursor.i32()?) } else { (0, 0) };
    for _ in 0..cursor.count()? {
        let topic = cursor.topic(version >= 13)?;
        for _ in 0..cursor.count()? {
            let (index, code) = (cursor.i32()?, cursor.i16()?);
            let _watermarks = cursor.take(if version >= 5 { 24 } else { 16 })?;
            for _ in 0..cursor.nullable_count()?.unwrap_or(0) {
                let _aborted_transaction = (cursor.take(16)?, cursor.skip_tags()?);
            }
            let _preferred_replica = cursor.take(if version >= 11 { 4 } else { 0 })?;
            let records = cursor.nullable_bytes()?.unwrap_or_default();
            cursor.skip_tags()?;
            each(Partition { topic, index, code, acknowledge_code: 0, records, acquired: &[] });
        }
        cursor.skip_tags()?;
    }
    Ok(Summary { code, may_have_addresses: cursor.is_flexible && cursor.varint()? > 0 })
}

pub fn scan_share_fetch<'a>(
    body: &'a [u8],
    mut each: impl FnMut(Partition<'a>),
) -> Result<Summary> {
    let mut cursor = Cursor::new(body, true);
    let (_throttle, code, _message, _lock_timeout) =
        (cursor.i32()?, cursor.i16()?, cursor.raw_string()?, cursor.i32()?);
    for _ in 0..cursor.count()? {
        let topic = cursor.topic(true)?;
        for _ in 0..cursor.count()? {
            let (index, code, _message) = (cursor.i32()?, cursor.i16()?, cursor.raw_string()?);
            let (acknowledge_code, _message) = (cursor.i16()?, cursor.raw_string()?);
            let _leader = (cursor.take(8)?, cursor.skip_tags()?);
            let records = cursor.nullable_bytes()?.unwrap_or_default();
            let (ranges, start) = (cursor.count()?, cursor);
            for _ in 0..ranges {
                acquired_range(&mut cursor)?;
            }
            each(Partition {
                topic,
                index,
                code,
                acknowledge_code,
                records,
                acquired: cursor.since(start),
            });
            cursor.skip_tags()?;
        }
        cursor.skip_tags()?;
    }
    Ok(Summary { code, may_have_addresses: cursor.count()? > 0 })
}

fn acquired_range(cursor: &mut Cursor) -> Result<(i64, i64)> {
    let range = (cursor.i64()?, cursor.i64()?);
    let _delivery_count = (cursor.i16()?, cursor.skip_tags()?);
    Ok(range)
}
