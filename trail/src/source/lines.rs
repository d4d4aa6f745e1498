//! Cuts a file into lines, and gives them to an [`Extractor`].

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use super::Sink;
use super::decode::{Decoded, decode};
use super::extract::{Contents, Extractor};
use super::json::LONGEST;

const CHUNK: usize = 1 << 20;

/// Finds out what a file in a folder holds, by reading up to its first event.
pub(super) fn probe(input: impl Read) -> io::Result<Contents> {
    struct Probe {
        is_damaged: bool,
    }

    impl Sink for Probe {
        fn begin(&mut self, _: &str, _: bool) {}

        fn line(&mut self, _: &[u8]) -> bool {
            false
        }

        fn damage(&mut self, _: String) {
            self.is_damaged = true;
        }
    }

    let mut probe = Probe { is_damaged: false };
    let contents = read(input, &mut probe)?;
    Ok(if probe.is_damaged {
        contents.max(Contents::Unreadable("damaged compressed data"))
    } else {
        contents
    })
}

pub(super) fn read(input: impl Read, sink: &mut impl Sink) -> io::Result<Contents> {
    let mut extractor = Extractor::new(sink);
    let outcome = match decode(input) {
        Ok(Decoded::Unsupported(seems)) => return Ok(Contents::Unreadable(seems)),
        Ok(Decoded::Text(text)) => split(BufReader::with_capacity(CHUNK, text), &mut extractor),
        Err(error) => Err(error),
    };
    let contents = extractor.finish();
    match outcome {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::InvalidInput | ErrorKind::InvalidData
            ) =>
        {
            sink.damage(format!("the compressed data is damaged: {error}"));
        }
        other => other?,
    }
    Ok(contents)
}

fn split(mut input: impl BufRead, extractor: &mut Extractor<impl Sink>) -> io::Result<()> {
    // The start of a line whose end is in a later chunk.
    let mut open = Vec::new();
    // Lines end in a carriage return alone if the first one does.
    let mut line_break = None;
    loop {
        let chunk = input.fill_buf()?;
        if chunk.is_empty() {
            break;
        }
        line_break = line_break.or_else(|| {
            let first = memchr::memchr2(b'\r', b'\n', chunk)?;
            Some(if chunk[first..].starts_with(b"\r{") { b'\r' } else { b'\n' })
        });
        let mut start = 0;
        for end in memchr::memchr_iter(line_break.unwrap_or(b'\n'), chunk) {
            let mut line = &chunk[std::mem::replace(&mut start, end + 1)..end];
            if !open.is_empty() {
                open.extend_from_slice(line);
                line = &open;
            }
            if !extractor.line(line) {
                return Ok(());
            }
            open.clear();
        }
        if open.len() < LONGEST {
            open.extend_from_slice(&chunk[start..]);
        }
        // After logrotate's `copytruncate`, a file can start with any number of zero bytes.
        if open.iter().all(|&byte| byte == 0)
            || open.len() >= CHUNK && extractor.part_of_array(&open)
        {
            open.clear();
        }
        let length = chunk.len();
        input.consume(length);
    }
    if !open.is_empty() {
        extractor.last_line(&open);
    }
    Ok(())
}
