//! Reads a line that has no escapes, no spaces between tokens and only the commonest fields. For
//! anything else the result is `None`, and serde decides.

use crate::fields::{Range, Text};
use crate::{Fields, Head};

struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// Gives `each` every key, with the scanner at its value.
    #[inline]
    fn members(
        line: &'a str,
        mut each: impl FnMut(&'a str, &mut Self) -> Option<()>,
    ) -> Option<()> {
        // A fold, unlike `all`, is compiled to vector instructions.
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
    fn text(&mut self) -> Option<&'a str> {
        self.skip("\"")?;
        let (text, rest) = self.0.split_at_checked(find_quote(self.0.as_bytes())?)?;
        self.0 = rest.get(1..)?;
        Some(text)
    }

    /// A negative number is rare enough to be left to serde.
    #[inline]
    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let (number, rest) = crate::line::number(self.0.as_bytes())?;
        let (digits, rest) = self.0.split_at_checked(self.0.len() - rest.len())?;
        self.0 = rest;
        number.try_into().ok().filter(|_| digits.len() == 1 || !digits.starts_with('0'))
    }

    fn ranges(&mut self, mut each: impl FnMut(Range)) -> Option<()> {
        self.skip("[")?;
        let mut is_first = true;
        while self.skip("]").is_none() {
            self.skip(if std::mem::take(&mut is_first) { "{\"first\":" } else { ",{\"first\":" })?;
            let first = Some(self.number()?);
            self.skip(",\"last\":")?;
            each(Range { first, last: Some(self.number()?) });
            self.skip("}")?;
        }
        Some(())
    }

    fn skip_value(&mut self) -> Option<()> {
        match self.0.as_bytes().first()? {
            b'"' => self.text().map(drop),
            b'[' => self.ranges(drop),
            _ => self.number::<u64>().map(drop),
        }
    }
}

/// Eight bytes at a time. On strings this short, `memchr` takes longer to call.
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

pub fn fields<'a>(line: &'a str, into: &mut Fields<'a>) -> Option<()> {
    Scanner::members(line, |key, value| {
        let mut text = || value.text().map(Text::from);
        match key {
            "timestamp" => into.timestamp = text()?,
            "event" => into.event = text()?,
            "processUuid" => into.process_uuid = text()?,
            "instanceName" => into.instance_name = text()?,
            "sessionId" => into.session_id = text()?,
            "virtualCluster" => into.virtual_cluster = text()?,
            "peerAddress" => into.peer_address = text()?,
            "principal" => into.principal = text()?,
            "clientId" => into.client_id = text()?,
            "api" => into.api = text()?,
            "firstTimestamp" => into.first_timestamp = text()?,
            "topicName" => into.topic_name = text()?,
            "topicId" => into.topic_id = text()?,
            "transactionalId" => into.transactional_id = text()?,
            "outcome" => into.outcome = text()?,
            "op" => into.op = text()?,
            "resourceType" => into.resource_type = text()?,
            "resourceName" => into.resource_name = text()?,
            "decidedBy" => into.decided_by = text()?,
            "localAddress" => into.local_address = text()?,
            "brokerAddress" => into.broker_address = text()?,
            "reason" => into.reason = text()?,
            "seq" => into.seq = value.number()?,
            "processAgeMicros" => into.process_age_micros = value.number()?,
            "count" => into.count = Some(value.number()?),
            "partition" => into.partition = Some(value.number()?),
            "records" => into.records = Some(value.number()?),
            "bytes" => into.bytes = Some(value.number()?),
            "producerId" => into.producer_id = Some(value.number()?),
            "offsets" => value.ranges(|range| into.offsets.push(range))?,
            "partialOffsets" => value.ranges(|range| into.partial_offsets.push(range))?,
            "v" | "prev" | "correlationId" | "userAgent" | "groupId" | "acquiredOffsets"
            | "nodeId" | "initiator" | "bytesIn" | "bytesOut" => value.skip_value()?,
            _ => return None,
        }
        Some(())
    })
}

pub fn head(line: &str) -> Option<Head<'_>> {
    let (mut event, mut seq, mut process) = (None, None, None);
    let (mut session_id, mut virtual_cluster, mut count) = (None, None, None);
    Scanner::members(line, |key, value| {
        match key {
            "event" => event = Some(value.text()?),
            "seq" => seq = Some(value.number()?),
            "processUuid" => process = Some(value.text()?.parse().ok()?),
            "sessionId" => session_id = Some(value.text()?),
            "virtualCluster" => virtual_cluster = Some(value.text()?.into()),
            "count" => count = Some(value.number()?),
            _ => value.skip_value()?,
        }
        Some(())
    })?;
    Some(Head {
        event: event?,
        seq: seq?,
        process_uuid: process?,
        session_id,
        virtual_cluster,
        count,
    })
}
