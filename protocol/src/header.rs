//! The headers of requests and responses.

use super::cursor::{Cursor, Malformed, Result};

/// The size of the length that starts every frame. Frames are held with it.
pub const PREFIX: usize = 4;

/// The part of a request header that is the same in every version.
#[derive(Clone, Copy)]
pub struct RequestHeader<'a> {
    pub key: i16,
    pub version: i16,
    pub correlation_id: i32,
    /// Not always UTF-8: brokers take any bytes here.
    pub client_id: Option<&'a [u8]>,
    payload: &'a [u8],
    rest: &'a [u8],
}

impl<'a> RequestHeader<'a> {
    pub fn read(frame: &'a [u8]) -> Result<Self> {
        let payload = frame.get(PREFIX..).ok_or(Malformed::Truncated)?;
        let mut cursor = Cursor::new(payload, false);
        let (key, version, correlation_id) = (cursor.i16()?, cursor.i16()?, cursor.i32()?);
        let client_id = cursor.raw_string()?;
        Ok(Self { key, version, correlation_id, client_id, payload, rest: cursor.rest })
    }

    /// The bytes of the whole header, and those of the body.
    pub fn split(&self, is_flexible: bool) -> Result<(&'a [u8], &'a [u8])> {
        let mut cursor = Cursor::new(self.rest, is_flexible);
        cursor.skip_tags()?;
        Ok((cursor.since(Cursor::new(self.payload, false)), cursor.rest))
    }

    /// The header of a request that the proxy makes itself.
    pub fn own(key: i16, version: i16, correlation_id: i32, is_flexible: bool) -> Vec<u8> {
        let mut header = [key.to_be_bytes(), version.to_be_bytes()].concat();
        header.extend(correlation_id.to_be_bytes());
        header.extend(b"\x00\x08kwitness");
        header.extend(is_flexible.then_some(0));
        header
    }
}

pub struct ResponseHeader;

impl ResponseHeader {
    pub fn correlation_id(frame: &[u8]) -> Result<i32> {
        Cursor::new(frame.get(PREFIX..).unwrap_or_default(), false).i32()
    }

    /// The bytes of the header, and those of the body.
    pub fn split(frame: &[u8], has_tags: bool) -> Result<(&[u8], &[u8])> {
        let start = Cursor::new(frame.get(PREFIX..).unwrap_or_default(), has_tags);
        let mut cursor = start;
        cursor.i32()?;
        cursor.skip_tags()?;
        Ok((cursor.since(start), cursor.rest))
    }

    /// The header of a response that the proxy makes itself.
    pub fn own(correlation_id: i32, has_tags: bool) -> Vec<u8> {
        correlation_id.to_be_bytes().into_iter().chain(has_tags.then_some(0)).collect()
    }
}
