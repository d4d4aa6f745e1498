//! Cuts a file into lines, whatever it has been through: gzip, CRLF, a byte-order mark, UTF-16.

use std::io::{self, BufRead, BufReader, Read};

use super::Sink;

const CHUNK: usize = 1 << 20;
/// Far longer than any event. More than this of one line is not kept.
const LONGEST: usize = 16 << 20;

fn decoded<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut input = BufReader::new(input);
    let plain: Box<dyn Read> = match input.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        true => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        false => Box::new(input),
    };
    Ok(Box::new(
        encoding_rs_io::DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(plain),
    ))
}

/// Whether the start of a file in a folder looks like a trail. An empty file is one.
pub(super) fn holds_events(input: impl Read) -> bool {
    let mut start = Vec::new();
    let _ = decoded(input).map(|input| input.take(64 << 10).read_to_end(&mut start));
    start.is_empty() || memchr::memmem::find(&start, b"\"processUuid\":").is_some()
}

pub(super) fn read(input: impl Read, sink: &mut impl Sink) -> io::Result<()> {
    let (mut input, mut open) = (BufReader::with_capacity(CHUNK, decoded(input)?), Vec::new());
    loop {
        let chunk = match input.fill_buf() {
            Ok([]) => break,
            Ok(chunk) => chunk,
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::UnexpectedEof
                        | io::ErrorKind::InvalidInput
                        | io::ErrorKind::InvalidData
                ) =>
            {
                sink.damage(format!("the compressed data is damaged: {error}"));
                return Ok(());
            }
            Err(error) => return Err(error),
        };
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', chunk) {
            let mut line = &chunk[std::mem::replace(&mut start, end + 1)..end];
            if !open.is_empty() {
                open.extend_from_slice(line);
                line = &open;
            }
            if !sink.line(tidy(line)) {
                return Ok(());
            }
            open.clear();
        }
        if open.len() < LONGEST {
            open.extend_from_slice(&chunk[start..]);
        }
        let length = chunk.len();
        input.consume(length);
    }
    if !open.is_empty() {
        sink.last_line(tidy(&open));
    }
    Ok(())
}

/// Files that were joined have a byte-order mark in the middle.
fn tidy(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)
}
