//! Turns the bytes of a file into UTF-8 text: undoes gzip and zstd, UTF-16 and a byte-order mark.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use zstd_safe::{DCtx, InBuffer, OutBuffer};

/// Enough bytes to tell every format in this module.
const MAGIC_LENGTH: usize = 6;
/// A file can be compressed twice, as when logrotate compresses what was compressed already.
const MAX_COMPRESSIONS: usize = 3;

pub(super) enum Decoded<'a> {
    Text(Box<dyn Read + 'a>),
    /// What the file seems to be, for a message.
    Unsupported(&'static str),
}

pub(super) fn decode<'a>(input: impl Read + 'a) -> io::Result<Decoded<'a>> {
    let mut input: Box<dyn Read + 'a> = Box::new(input);
    for _ in 0..=MAX_COMPRESSIONS {
        // A pipe may deliver its first bytes one at a time, so one read is not enough.
        let mut magic = Vec::new();
        input.by_ref().take(MAGIC_LENGTH as u64).read_to_end(&mut magic)?;
        let whole = Cursor::new(magic.clone()).chain(input);
        input = match magic[..] {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            // The second pattern is a skippable frame, with which pzstd starts its files.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(ZstdDecoder::new(BufReader::with_capacity(DCtx::in_size(), whole)))
            }
            _ => {
                return Ok(
                    unsupported(&magic).map_or_else(|| text(&magic, whole), Decoded::Unsupported)
                );
            }
        };
    }
    Ok(Decoded::Unsupported("compressed many times over; decompress it first"))
}

fn unsupported(magic: &[u8]) -> Option<&'static str> {
    Some(match magic {
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "compressed with xz; pipe it through xzcat",
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => "compressed with bzip2; pipe it through bzcat",
        [0x04, 0x22, 0x4d, 0x18, ..] => "compressed with lz4; pipe it through lz4cat",
        [b'P', b'K', 3, 4, ..] => "a zip archive; unpack it first",
        b"LPKSHH" => "a systemd journal file; read it with journalctl --all -o json --file",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "text in UTF-32; save it as UTF-8",
        _ => return None,
    })
}

fn text<'a>(magic: &[u8], input: impl Read + 'a) -> Decoded<'a> {
    // A log starts with ASCII, so zero bytes in every second place mean UTF-16 without its mark.
    let unmarked = match magic {
        [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut builder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    Decoded::Text(Box::new(
        builder.encoding(unmarked).utf8_passthru(true).strip_bom(true).build(input),
    ))
}

/// Reads any number of zstd frames, and fails if the last one is cut off.
struct ZstdDecoder<R> {
    input: R,
    context: DCtx<'static>,
    is_inside_frame: bool,
}

impl<R> ZstdDecoder<R> {
    fn new(input: R) -> Self {
        Self { input, context: DCtx::create(), is_inside_frame: false }
    }
}

impl<R: BufRead> Read for ZstdDecoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let compressed = self.input.fill_buf()?;
            let is_at_end = compressed.is_empty();
            if buffer.is_empty() || is_at_end && !self.is_inside_frame {
                return Ok(0);
            }
            let (mut from, mut to) = (InBuffer::around(compressed), OutBuffer::around(buffer));
            let still_expected =
                self.context.decompress_stream(&mut to, &mut from).map_err(|code| {
                    io::Error::new(ErrorKind::InvalidData, zstd_safe::get_error_name(code))
                })?;
            let consumed = from.pos();
            self.input.consume(consumed);
            self.is_inside_frame = still_expected != 0;
            if to.pos() > 0 {
                return Ok(to.pos());
            }
            if is_at_end && self.is_inside_frame {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "a zstd frame is cut off"));
            }
        }
    }
}
