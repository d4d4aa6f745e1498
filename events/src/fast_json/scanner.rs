//! Scans a JSON line that has no escapes and no spaces between tokens. For any other input a method
//! returns `None`, and the caller falls back to serde.

use crate::OffsetRange;

pub(crate) struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// Gives `each` every key, with the scanner at its value.
    #[inline]
    pub fn members(
        line: &'a str,
        mut each: impl FnMut(&'a str, &mut Self) -> Option<()>,
    ) -> Option<()> {
        // The compiler vectorizes a fold, which it would not do for `all`.
        line.bytes()
            .fold(true, |is_plain, byte| is_plain & (byte >= b' ') & (byte != b'\\'))
            .then_some(())?;
        let mut scanner = Self(line.strip_prefix('{')?);
        loop {
            let key = scanner.text()?;
            scanner.skip(":")?;
            each(key, &mut scanner)?;
            if scanner.skip(",").is_none() {
                return (scanner.0 == "}").then_some(());
            }
        }
    }

    #[inline]
    fn skip(&mut self, token: &str) -> Option<()> {
        self.0 = self.0.strip_prefix(token)?;
        Some(())
    }

    #[inline]
    pub fn text(&mut self) -> Option<&'a str> {
        self.skip("\"")?;
        let (text, rest) = self.0.split_at_checked(find_quote(self.0.as_bytes())?)?;
        self.0 = rest.get(1..)?;
        Some(text)
    }

    /// A negative number is rare enough to be left to serde.
    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let (number, rest) = number(self.0.as_bytes())?;
        let (digits, rest) = self.0.split_at_checked(self.0.len() - rest.len())?;
        self.0 = rest;
        number.try_into().ok().filter(|_| digits.len() == 1 || !digits.starts_with('0'))
    }

    pub fn ranges(&mut self, mut each: impl FnMut(OffsetRange)) -> Option<()> {
        self.skip("[")?;
        let mut is_first = true;
        while self.skip("]").is_none() {
            self.skip(if std::mem::take(&mut is_first) { "{\"first\":" } else { ",{\"first\":" })?;
            let first = self.number()?;
            self.skip(",\"last\":")?;
            each(OffsetRange { first, last: self.number()? });
            self.skip("}")?;
        }
        Some(())
    }

    pub fn skip_value(&mut self) -> Option<()> {
        match self.0.as_bytes().first()? {
            b'"' => self.text().map(drop),
            b'[' => self.ranges(drop),
            _ => self.number::<u64>().map(drop),
        }
    }
}

/// Finds the next `"`, eight bytes at a time. These strings are so short that calling `memchr`
/// would cost more than it saves.
#[inline]
fn find_quote(bytes: &[u8]) -> Option<usize> {
    let (each, (words, tail)) = (|byte| u64::from_le_bytes([byte; 8]), bytes.as_chunks::<8>());
    for (index, word) in words.iter().enumerate() {
        let zero_at_quotes = u64::from_le_bytes(*word) ^ each(b'"');
        let found = zero_at_quotes.wrapping_sub(each(1)) & !zero_at_quotes & each(0x80);
        if found != 0 {
            return Some(index * 8 + found.trailing_zeros() as usize / 8);
        }
    }
    Some(words.len() * 8 + tail.iter().position(|byte| *byte == b'"')?)
}

/// Splits a decimal number of at most 18 digits off the start of `bytes`.
#[inline]
pub(crate) fn number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (digits, rest) = bytes.split_at(
        bytes
            .iter()
            .position(|byte| !byte.is_ascii_digit())
            .filter(|length| (1..=18).contains(length))?,
    );
    Some((digits.iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')), rest))
}
