//! Kafka's primitive types, read with every length checked.

use uuid::Uuid;

/// The ways in which bytes can fail to be a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the frame ends inside a field")]
    Truncated,
    #[error("an array claims more elements than the frame has bytes")]
    ArrayTooLong,
    #[error("the arrays hold more elements than limits.maxArrayElements, or than 4 before a login")]
    TooManyElements,
    #[error("a string is longer than 32767 bytes")]
    StringTooLong,
    #[error("a string is not UTF-8")]
    InvalidUtf8,
    #[error("a field that cannot be null is null")]
    UnexpectedNull,
    #[error("a variable-length integer is too long")]
    VarintTooLong,
    #[error("tagged fields are repeated or out of order")]
    TagOrder,
    #[error("a tagged field is not of the size that it declares")]
    TagSize,
    #[error("a record batch has an impossible header")]
    BatchHeader,
}

pub type Result<T> = std::result::Result<T, Malformed>;

/// A topic as a message names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TopicRef<'a> {
    Name(&'a str),
    Id(Uuid),
}

/// A [`TopicRef`] that outlives its frame.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TopicKey {
    Name(std::sync::Arc<str>),
    Id(Uuid),
}

impl TopicKey {
    #[inline]
    pub fn as_ref(&self) -> TopicRef<'_> {
        match self {
            Self::Name(name) => TopicRef::Name(name),
            Self::Id(id) => TopicRef::Id(*id),
        }
    }
}

impl From<TopicRef<'_>> for TopicKey {
    fn from(topic: TopicRef) -> Self {
        match topic {
            TopicRef::Name(name) => Self::Name(name.into()),
            TopicRef::Id(id) => Self::Id(id),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    pub rest: &'a [u8],
    /// Whether lengths are compact and structs end in tagged fields.
    pub is_flexible: bool,
}

impl<'a> Cursor<'a> {
    pub fn new(rest: &'a [u8], is_flexible: bool) -> Self {
        Self { rest, is_flexible }
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or(Malformed::Truncated)
    }

    /// The bytes between an earlier copy of this cursor and this one.
    pub fn since(&self, earlier: Self) -> &'a [u8] {
        &earlier.rest[..earlier.rest.len() - self.rest.len()]
    }

    #[inline]
    pub fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline]
    pub fn i8(&mut self) -> Result<i8> {
        self.fixed().map(i8::from_be_bytes)
    }

    #[inline]
    pub fn i16(&mut self) -> Result<i16> {
        self.fixed().map(i16::from_be_bytes)
    }

    #[inline]
    pub fn i32(&mut self) -> Result<i32> {
        self.fixed().map(i32::from_be_bytes)
    }

    #[inline]
    pub fn i64(&mut self) -> Result<i64> {
        self.fixed().map(i64::from_be_bytes)
    }

    pub fn uuid(&mut self) -> Result<Uuid> {
        self.fixed().map(Uuid::from_bytes)
    }

    /// Java reads these into a signed integer, so anything past its range is refused.
    #[inline]
    pub fn varint(&mut self) -> Result<usize> {
        let mut value = 0;
        for shift in [0, 7, 14, 21, 28] {
            let [byte] = self.fixed()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return i32::try_from(value)
                    .map(|value| value as usize)
                    .map_err(|_| Malformed::VarintTooLong);
            }
        }
        Err(Malformed::VarintTooLong)
    }

    #[inline]
    fn length(&mut self) -> Result<Option<usize>> {
        Ok(if self.is_flexible {
            self.varint()?.checked_sub(1)
        } else {
            self.i32()?.try_into().ok()
        })
    }

    #[inline]
    pub fn nullable_bytes(&mut self) -> Result<Option<&'a [u8]>> {
        self.length()?.map(|length| self.take(length)).transpose()
    }

    /// A string's bytes, not yet known to be UTF-8.
    #[inline]
    pub fn raw_string(&mut self) -> Result<Option<&'a [u8]>> {
        match if self.is_flexible { self.length()? } else { self.i16()?.try_into().ok() } {
            Some(0x8000..) => Err(Malformed::StringTooLong),
            length => length.map(|length| self.take(length)).transpose(),
        }
    }

    pub fn nullable_string(&mut self) -> Result<Option<&'a str>> {
        self.raw_string()?.map(str::from_utf8).transpose().map_err(|_| Malformed::InvalidUtf8)
    }

    pub fn topic(&mut self, is_id: bool) -> Result<TopicRef<'a>> {
        match is_id {
            true => self.uuid().map(TopicRef::Id),
            false => self.nullable_string()?.map(TopicRef::Name).ok_or(Malformed::UnexpectedNull),
        }
    }

    #[inline]
    pub fn nullable_count(&mut self) -> Result<Option<usize>> {
        match self.length()? {
            Some(count) if count > self.rest.len() => Err(Malformed::ArrayTooLong),
            count => Ok(count),
        }
    }

    #[inline]
    pub fn count(&mut self) -> Result<usize> {
        self.nullable_count()?.ok_or(Malformed::UnexpectedNull)
    }

    /// Gives each tagged field at the end of a struct to `each`.
    pub fn tags(&mut self, mut each: impl FnMut(usize, &'a [u8]) -> Result<()>) -> Result<()> {
        let mut previous = None;
        for _ in 0..if self.is_flexible { self.varint()? } else { 0 } {
            let (tag, size) = (self.varint()?, self.varint()?);
            if previous.replace(tag).is_some_and(|previous| previous >= tag) {
                return Err(Malformed::TagOrder);
            }
            each(tag, self.take(size)?)?;
        }
        Ok(())
    }

    #[inline]
    pub fn skip_tags(&mut self) -> Result<()> {
        self.tags(|_, _| Ok(()))
    }
}
