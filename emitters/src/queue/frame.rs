//! The unit of the queue: consecutive events of one process under one checksum.
//! `docs/journal.md` has its layout.

use uuid::Uuid;

const MAGIC: [u8; 4] = [0, b'K', b'W', 1];
pub(super) const HEADER: usize = 40;
/// No real frame is this long. The limit keeps a damaged length field from causing a huge read.
const MAX_LENGTH: usize = 1 << 28;

pub(super) struct Frame<'a> {
    pub process: Uuid,
    pub first_seq: u64,
    pub count: u64,
    pub lines: &'a [u8],
}

pub(super) enum Parsed<'a> {
    Frame(Frame<'a>),
    /// The frame needs this many bytes in all.
    Short(usize),
    Damaged,
}

pub(super) fn parse(bytes: &[u8]) -> Parsed<'_> {
    let Some(header) = bytes.first_chunk::<HEADER>() else { return Parsed::Short(HEADER) };
    let number = |at: std::ops::Range<usize>| {
        header[at].iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte))
    };
    let length = number(8..12) as usize;
    if header[..4] != MAGIC || length > MAX_LENGTH {
        return Parsed::Damaged;
    }
    let Some(frame) = bytes.get(..HEADER + length) else { return Parsed::Short(HEADER + length) };
    if u128::from(crc32fast::hash(&frame[8..])) != number(4..8) {
        return Parsed::Damaged;
    }
    Parsed::Frame(Frame {
        process: Uuid::from_u128(number(24..40)),
        first_seq: number(16..24) as u64,
        count: number(12..16) as u64,
        lines: &frame[HEADER..],
    })
}

/// How far to skip from damage at the start of `bytes` to where a frame could begin.
pub(super) fn skip_damage(bytes: &[u8]) -> usize {
    let next = bytes.get(1..).and_then(|rest| memchr::memmem::find(rest, &MAGIC));
    next.map_or(bytes.len().saturating_sub(MAGIC.len()).max(1), |at| at + 1)
}

/// Frames being built, to be appended together.
pub(crate) struct Frames {
    process: Uuid,
    /// A frame is closed when it reaches this size. That bounds how many events one damaged byte
    /// can cost.
    frame_size: usize,
    bytes: Vec<u8>,
    first_seq: u64,
    next_seq: u64,
    /// Where the open frame starts, and its first `seq`.
    open: Option<(usize, u64)>,
    last_start: usize,
}

impl Frames {
    pub fn new(process: Uuid, frame_size: usize) -> Self {
        Self {
            process,
            frame_size,
            bytes: Vec::new(),
            first_seq: 1,
            next_seq: 1,
            open: None,
            last_start: 0,
        }
    }

    /// Adds the line that `write` appends, giving it its `seq`.
    pub fn push(&mut self, write: impl FnOnce(u64, &mut Vec<u8>)) {
        let (start, _) = *self.open.get_or_insert_with(|| {
            self.last_start = self.bytes.len();
            self.bytes.extend_from_slice(&[0; HEADER]);
            (self.bytes.len() - HEADER, self.next_seq)
        });
        write(self.next_seq, &mut self.bytes);
        self.next_seq += 1;
        if self.bytes.len() - start >= self.frame_size {
            self.close_frame();
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The `seq` of the events held.
    pub fn seqs(&self) -> std::ops::Range<u64> {
        self.first_seq..self.next_seq
    }

    pub(super) fn finish(&mut self) -> &[u8] {
        self.close_frame();
        &self.bytes
    }

    /// The lines of the last frame.
    pub(super) fn last_lines(&self) -> &[u8] {
        self.bytes.get(self.last_start + HEADER..).unwrap_or_default()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        (self.first_seq, self.open) = (self.next_seq, None);
    }

    pub fn close_frame(&mut self) {
        let Some((start, first_seq)) = self.open.take() else { return };
        let frame = &mut self.bytes[start..];
        let length = (frame.len() - HEADER) as u32;
        frame[..4].copy_from_slice(&MAGIC);
        frame[8..12].copy_from_slice(&length.to_be_bytes());
        frame[12..16].copy_from_slice(&((self.next_seq - first_seq) as u32).to_be_bytes());
        frame[16..24].copy_from_slice(&first_seq.to_be_bytes());
        frame[24..40].copy_from_slice(self.process.as_bytes());
        let checksum = crc32fast::hash(&frame[8..]);
        frame[4..8].copy_from_slice(&checksum.to_be_bytes());
    }
}
