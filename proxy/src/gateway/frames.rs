//! Cuts a byte stream into whole frames. An idle connection holds no buffer.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes, BytesMut};
use kwitness_events::Violation;

use super::Stream;
use crate::session::Fault;
use crate::wire::PREFIX;

const FIRST_BUFFER: usize = 16 << 10;
/// Asked for beyond the end of a frame. A read that comes back short tells the runtime that the
/// socket is empty, which saves the read that would find so.
const LOOKAHEAD: usize = 1 << 10;
const MAX_POOLED_SIZE: usize = 4 << 20;
const MAX_POOLED: usize = 4;

thread_local! {
    static POOL: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(super) struct FrameReader {
    buffer: BytesMut,
    /// The size of the allocation behind `buffer`, which frames cut from it share.
    allocated: usize,
}

impl FrameReader {
    /// The next frame, with its length prefix, if all of it has been read.
    pub fn peek(&self, limit: usize) -> Result<Option<&[u8]>, Fault> {
        let Some(prefix) = self.buffer.first_chunk::<PREFIX>() else { return Ok(None) };
        match usize::try_from(i32::from_be_bytes(*prefix)) {
            Ok(length) if length <= limit => Ok(self.buffer.get(..PREFIX + length)),
            _ => Err(bad_length(*prefix, limit)),
        }
    }

    /// Takes the frame that [`Self::peek`] showed.
    pub fn take(&mut self, length: usize) -> Bytes {
        self.buffer.split_to(length).freeze()
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    /// Reads once, after [`Self::peek`] has found the frame incomplete. Zero is the end of the stream.
    pub fn poll_fill(&mut self, cx: &mut Context, stream: &mut Stream) -> Poll<io::Result<usize>> {
        if self.allocated == 0 {
            self.buffer = POOL
                .with_borrow_mut(Vec::pop)
                .unwrap_or_else(|| BytesMut::with_capacity(FIRST_BUFFER));
            self.allocated = self.buffer.capacity();
        }
        let held = self.buffer.len();
        let wanted = match self.buffer.first_chunk::<PREFIX>() {
            Some(prefix) => PREFIX + u32::from_be_bytes(*prefix) as usize + LOOKAHEAD - held,
            // The other half leaves room to finish, in place, a frame that this read begins.
            None => self.allocated / 2,
        };
        self.make_room(wanted);
        let outcome = tokio_util::io::poll_read_buf(
            Pin::new(stream),
            cx,
            &mut (&mut self.buffer).limit(wanted),
        );
        if outcome.is_pending() {
            self.recycle();
        }
        outcome
    }

    /// The buffer grows with the bytes that have arrived, not with the length that a peer claims.
    fn make_room(&mut self, wanted: usize) {
        let (held, spare) = (self.buffer.len(), self.buffer.capacity() - self.buffer.len());
        if spare >= wanted || self.buffer.try_reclaim(wanted) {
            return;
        }
        let earned = (held * 128).min(MAX_POOLED_SIZE).max(held * 4).max(FIRST_BUFFER);
        let size = (held + wanted)
            .next_power_of_two()
            .saturating_mul(2)
            .min(MAX_POOLED_SIZE)
            .max(held + wanted);
        if spare == 0 || size <= earned {
            let mut larger = BytesMut::with_capacity(size.min(earned));
            larger.extend_from_slice(&self.buffer);
            (self.allocated, self.buffer) = (larger.capacity(), larger);
        }
    }

    /// Gives the buffer back once nothing in it is needed.
    pub fn recycle(&mut self) {
        if self.allocated == 0 || !self.buffer.is_empty() {
            return;
        }
        if self.allocated > MAX_POOLED_SIZE {
            *self = Self::default();
        } else if self.buffer.try_reclaim(self.allocated) {
            let buffer = std::mem::take(self).buffer;
            POOL.with_borrow_mut(|pool| pool.extend((pool.len() < MAX_POOLED).then_some(buffer)));
        }
    }
}

/// The first bytes of other protocols all read as absurd lengths.
fn bad_length(prefix: [u8; PREFIX], limit: usize) -> Fault {
    match (foreign_protocol(&prefix), i32::from_be_bytes(prefix)) {
        (Some(protocol), _) => Fault::new(
            Violation::WrongProtocol,
            format!("expected a Kafka frame, but this is {protocol}"),
        ),
        (None, length @ ..0) => Fault::new(
            Violation::MalformedFrame,
            format!("the frame's length is negative: {length}"),
        ),
        (None, length) => Fault::new(
            Violation::FrameTooLarge,
            format!("the frame has {length} bytes, and the limit is {limit}"),
        ),
    }
}

pub(super) fn foreign_protocol(start: &[u8]) -> Option<&'static str> {
    match start.first_chunk::<4>()? {
        [0x15 | 0x16, 0x03, ..] => Some("TLS"),
        b"GET " | b"POST" | b"PUT " | b"HEAD" | b"OPTI" | b"DELE" | b"PATC" | b"CONN" | b"PRI " => {
            Some("HTTP")
        }
        b"PROX" | b"\r\n\r\n" => {
            Some("a PROXY protocol header from an address that is not trusted")
        }
        _ => None,
    }
}

/// One end of a session.
pub(super) struct Peer {
    pub stream: Stream,
    pub frames: FrameReader,
}

impl Peer {
    pub fn new(stream: Stream) -> Self {
        Self { stream, frames: FrameReader::default() }
    }

    /// Waits for a whole frame and leaves it unread. `None` when the stream ends or makes no sense.
    pub async fn peek_frame(&mut self, limit: usize) -> Option<&[u8]> {
        while self.frames.peek(limit).ok()?.is_none() {
            std::future::poll_fn(|cx| self.frames.poll_fill(cx, &mut self.stream))
                .await
                .ok()
                .filter(|count| *count > 0)?;
        }
        self.frames.peek(limit).ok()?
    }
}
