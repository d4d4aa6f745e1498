//! Scans Produce requests and responses in place.

use super::cursor::{Cursor, Malformed, Result, TopicRef};

const FLEXIBLE_FROM: i16 = 9;
const TOPIC_IDS_FROM: i16 = 13;

#[derive(Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub transactional_id: Option<&'a str>,
    pub acks: i16,
}

/// Gives `each` the topic, partition and records of every entry.
pub fn scan_request<'a>(
    body: &'a [u8],
    version: i16,
    max_elements: usize,
    mut each: impl FnMut(TopicRef<'a>, i32, &'a [u8]),
) -> Result<Request<'a>> {
    let mut cursor = Cursor::new(body, version >= FLEXIBLE_FROM);
    let mut elements_left = max_elements;
    let mut count = |cursor: &mut Cursor| {
        let count = cursor.count()?;
        elements_left = elements_left.checked_sub(count).ok_or(Malformed::TooManyElements)?;
        Ok(count)
    };
    let request = Request { transactional_id: cursor.nullable_string()?, acks: cursor.i16()? };
    let _timeout = cursor.i32()?;
    for _ in 0..count(&mut cursor)? {
        let topic = cursor.topic(version >= TOPIC_IDS_FROM)?;
        for _ in 0..count(&mut cursor)? {
            // The schema lets the records be null, but a broker then never answers.
            each(topic, cursor.i32()?, cursor.nullable_bytes()?.ok_or(Malformed::UnexpectedNull)?);
            cursor.skip_tags()?;
        }
        cursor.skip_tags()?;
    }
    cursor.skip_tags()?;
    Ok(request)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer<'a> {
    pub topic: TopicRef<'a>,
    pub partition: i32,
    pub code: i16,
    pub base_offset: i64,
}

/// Returns whether the response may carry broker addresses.
pub fn scan_response<'a>(
    body: &'a [u8],
    version: i16,
    mut each: impl FnMut(Answer<'a>),
) -> Result<bool> {
    let mut cursor = Cursor::new(body, version >= FLEXIBLE_FROM);
    for _ in 0..cursor.count()? {
        let topic = cursor.topic(version >= TOPIC_IDS_FROM)?;
        for _ in 0..cursor.count()? {
            each(Answer {
                topic,
                partition: cursor.i32()?,
                code: cursor.i16()?,
                base_offset: cursor.i64()?,
            });
            let _append_time_and_log_start = cursor.take(if version >= 5 { 16 } else { 8 })?;
            if version >= 8 {
                for _ in 0..cursor.count()? {
                    let _record_error = (cursor.i32()?, cursor.raw_string()?, cursor.skip_tags()?);
                }
                let _message = cursor.raw_string()?;
            }
            cursor.skip_tags()?;
        }
        cursor.skip_tags()?;
    }
    let _throttle = cursor.i32()?;
    Ok(cursor.is_flexible && cursor.varint()? > 0)
}
