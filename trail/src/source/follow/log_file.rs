//! Reads the new lines of one log file, and notices when the file no longer holds what was read.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;

use crate::source::Sink;
use crate::source::decode::{Decoded, decode};
use crate::source::extract::{Contents, Extractor, Suspended};
use crate::source::json::LONGEST;

const CHUNK: usize = 1 << 20;
/// How many bytes a [`Mark`] keeps of each end. That reaches an event's `seq` at the start of a
/// line, and its `prev` at the end.
const SAMPLE: usize = 200;

/// How far a log has been read. It recognizes the log by its text, so it also holds for a copy,
/// compressed or not.
#[derive(Clone, Default)]
pub(super) struct Mark {
    /// The start of the first line.
    pub head: Vec<u8>,
    /// Counts the bytes of the text, and not those of a compressed file.
    pub offset: u64,
    /// The bytes before `offset`.
    last_bytes: Vec<u8>,
}

/// The text of a file. That of an encoded file can only be read forwards.
pub(super) enum Text<'a> {
    Plain { file: &'a File, length: u64, window: Vec<u8> },
    Encoded { decoder: Box<dyn Read + 'a>, start: u64, window: Vec<u8>, fault: Option<io::Error> },
}

pub(super) enum Opened<'a> {
    /// The text, and the start of its first line.
    Text(Text<'a>, Vec<u8>),
    /// The first line is not complete yet.
    TooShort,
    Unsupported(&'static str),
}

impl<'a> Text<'a> {
    /// Of a plain file, the text ends after `length` bytes.
    pub fn open(file: &'a File, length: u64) -> io::Result<Opened<'a>> {
        let mut text = match from_start(file)? {
            Decoded::Text(text) => BufReader::new(text),
            Decoded::Unsupported(seems) => return Ok(Opened::Unsupported(seems)),
        };
        let zeros = skip_zeros(&mut text)?;
        let mut head = Vec::new();
        text.take(SAMPLE as u64).read_until(b'\n', &mut head)?;
        if head.len() < SAMPLE && !head.ends_with(b"\n") {
            return Ok(Opened::TooShort);
        }
        let mut text = Self::plain(file, length.max(zeros + head.len() as u64));
        if text.window(zeros, head.len())? != head {
            let Decoded::Text(decoder) = from_start(file)? else { return Ok(Opened::TooShort) };
            text = Self::Encoded { decoder, start: 0, window: Vec::new(), fault: None };
        }
        Ok(Opened::Text(text, head))
    }

    pub fn plain(file: &'a File, length: u64) -> Self {
        Self::Plain { file, length, window: Vec::new() }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Plain { .. })
    }

    /// Why an encoded text ended early.
    pub fn take_fault(&mut self) -> Option<io::Error> {
        match self {
            Self::Plain { .. } => None,
            Self::Encoded { fault, .. } => fault.take(),
        }
    }

    /// Up to `wanted` bytes from the offset `from`.
    fn window(&mut self, from: u64, wanted: usize) -> io::Result<&[u8]> {
        match self {
            Self::Plain { file, length, window } => {
                window.resize(length.saturating_sub(from).min(wanted as u64) as usize, 0);
                // One call, so that a truncation cannot fall between two parts.
                let filled = file.read_at(window, from)?;
                Ok(&window[..filled])
            }
            Self::Encoded { decoder, start, window, fault } => {
                let passed = from.saturating_sub(std::mem::replace(start, from));
                let buffered = window.drain(..passed.min(window.len() as u64) as usize).len();
                if fault.is_none() {
                    let missing = wanted.saturating_sub(window.len()) as u64;
                    let mut unread = decoder.take(passed - buffered as u64);
                    *fault = io::copy(&mut unread, &mut io::sink())
                        .and_then(|_| decoder.take(missing).read_to_end(window))
                        .err();
                }
                Ok(&window[..wanted.min(window.len())])
            }
        }
    }
}

fn from_start(mut file: &File) -> io::Result<Decoded<'_>> {
    file.rewind()?;
    decode(file)
}

/// After logrotate's `copytruncate`, a file can start with any number of zero bytes.
fn skip_zeros(text: &mut impl BufRead) -> io::Result<u64> {
    let mut skipped = 0;
    loop {
        match leading_zeros(text.fill_buf()?) {
            0 => return Ok(skipped),
            zeros => {
                text.consume(zeros);
                skipped += zeros as u64;
            }
        }
    }
}

fn leading_zeros(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|&&byte| byte == 0).count()
}

impl Mark {
    pub fn at_start(head: Vec<u8>) -> Self {
        Self { head, ..Self::default() }
    }

    /// The mark at the end of a plain text of this length.
    pub fn at_end(head: Vec<u8>, text: &mut Text, length: u64) -> io::Result<Self> {
        let start = length.saturating_sub(SAMPLE as u64);
        let last_bytes = text.window(start, SAMPLE)?.to_vec();
        Ok(Self { head, offset: start + last_bytes.len() as u64, last_bytes })
    }

    pub fn holds_for(&self, text: &mut Text) -> io::Result<bool> {
        Ok(self.text_after(text, 0)?.is_some())
    }

    /// Up to `wanted` bytes after the mark. `None` if the text differs before it.
    fn text_after<'a>(&self, text: &'a mut Text, wanted: usize) -> io::Result<Option<&'a [u8]>> {
        let overlap = self.last_bytes.len();
        let window = text.window(self.offset - overlap as u64, overlap + wanted)?;
        Ok(window.strip_prefix(&self.last_bytes[..]))
    }

    fn advance(&mut self, read: &[u8]) {
        self.offset += read.len() as u64;
        self.last_bytes.extend_from_slice(&read[read.len().saturating_sub(SAMPLE)..]);
        self.last_bytes.drain(..self.last_bytes.len().saturating_sub(SAMPLE));
    }
}

#[derive(PartialEq, Eq)]
pub(super) enum Stop {
    End,
    /// The sink wants no more.
    Refused,
    /// The file has been truncated or overwritten.
    Rewritten,
}

/// A log that is being read.
pub(super) struct Cursor {
    pub mark: Mark,
    extractor: Suspended,
}

impl Cursor {
    pub fn new(mark: Mark) -> Self {
        Self { mark, extractor: Suspended::default() }
    }

    pub fn contents(&self) -> Contents {
        self.extractor.contents()
    }

    /// Gives `sink` the complete lines after the mark.
    pub fn read(&mut self, text: &mut Text, sink: &mut impl Sink) -> io::Result<Stop> {
        let mut extractor = Extractor::resume(std::mem::take(&mut self.extractor), sink);
        let stop = read_lines(&mut self.mark, text, &mut extractor);
        self.extractor = extractor.suspend();
        stop
    }

    /// Gives `sink` what there is of a split line, which will never be completed.
    pub fn finish(self, sink: &mut impl Sink) -> Mark {
        Extractor::resume(self.extractor, sink).finish();
        self.mark
    }
}

fn read_lines(
    mark: &mut Mark,
    text: &mut Text,
    extractor: &mut Extractor<impl Sink>,
) -> io::Result<Stop> {
    let mut wanted = CHUNK;
    loop {
        // Every chunk is checked against the mark, because a slow sink leaves time for a rotation.
        let Some(chunk) = mark.text_after(text, wanted)? else { return Ok(Stop::Rewritten) };
        let (mut taken, mut wants_more) = (leading_zeros(chunk), true);
        while wants_more && let Some(length) = memchr::memchr(b'\n', &chunk[taken..]) {
            wants_more = extractor.line(&chunk[taken..taken + length]);
            taken += length + 1;
        }
        let (rest, is_at_end) = (&chunk[taken..], chunk.len() < wanted);
        if wants_more && (rest.len() >= LONGEST || is_at_end && is_whole_json(rest)) {
            (wants_more, taken) = (extractor.line(rest), chunk.len());
        }
        mark.advance(&chunk[..taken]);
        match (wants_more, is_at_end) {
            (false, _) => return Ok(Stop::Refused),
            (true, true) => return Ok(Stop::End),
            (true, false) if taken == 0 => wanted *= 2,
            (true, false) => {}
        }
    }
}

/// Such a line is complete even without its line break.
fn is_whole_json(line: &[u8]) -> bool {
    matches!(line, [.., b'}' | b']'])
        && serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok()
}
