//! Cuts a byte stream into whole frames.
//!
//! Small frames share one 32 KiB buffer. A larger frame gets a buffer of its own, so that its records
//! are never moved, and waits for that much of the memory budget first. Buffers go back to a pool of
//! the thread as soon as they are empty.
//!
//! Invariants:
//! - An idle connection holds no buffer.
//! - A length that a client merely announces reserves no memory.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use kwitness_events::Violation;

use super::Stream;
use super::budget::{Budget, HUGE, Lease};
use kwitness_protocol::PREFIX;
use kwitness_session::Fault;

/// Frames up to this size are read into one shared buffer, and are outside the budget.
const SMALL: usize = 32 << 10;
/// The memory of the idle buffers that one thread keeps.
const MAX_POOLED: usize = 8 << 20;
/// A frame starts this far into its buffer. AMD's Zen 3 copies fifteen times slower if the target lies
/// 1 to 31 bytes further into its page than the source, and the other buffers start near a page's start.
const SKEW: usize = 512;

thread_local! {
    static POOL: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(super) struct FrameReader {
    buffer: BytesMut,
    /// The size of the allocation behind `buffer`, without the skew, which frames cut from it share.
    allocated: usize,
    /// After a large frame only the next prefix is read, so that the next one starts in its own
    /// buffer and no record is ever moved.
    follows_large: bool,
    /// A broker's lengths are believed. A client gets a large buffer only once it has filled a small
    /// one, or has just sent a large frame whole.
    is_broker: bool,
    budget: Option<Arc<Budget>>,
    /// With the moment since which the current frame has held it.
    lease: Option<(Lease, Instant)>,
    leasing: Option<Pin<Box<dyn Future<Output = Lease> + Send>>>,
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
        self.follows_large = length > SMALL;
        self.renew_lease();
        self.buffer.split_to(length).freeze()
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub fn leased_since(&self) -> Option<Instant> {
        self.lease.as_ref().map(|(_, since)| *since)
    }

    pub fn renew_lease(&mut self) {
        if let Some((_, since)) = &mut self.lease {
            *since = Instant::now();
        }
    }

    /// From here on, large frames wait for their share of `budget`.
    pub fn charge_to(&mut self, budget: Arc<Budget>, is_broker: bool) {
        (self.budget, self.is_broker) = (Some(budget), is_broker);
    }

    /// Reads once, after [`Self::peek`] has found the frame incomplete. Zero is the end of the stream.
    pub fn poll_fill(&mut self, cx: &mut Context, stream: &mut Stream) -> Poll<io::Result<usize>> {
        let held = self.buffer.len();
        // A read that goes past the frame and comes back short tells the runtime that the socket is
        // empty, which saves the read that would find so.
        let end = self
            .buffer
            .first_chunk()
            .map(|prefix| PREFIX + u32::from_be_bytes(*prefix) as usize + PREFIX);
        let (size, wanted) = match end {
            None if self.follows_large => (SMALL, PREFIX),
            Some(end) if end > HUGE && (held >= SMALL || self.is_broker) => (end, end),
            Some(end)
                if (SMALL + 1..=HUGE).contains(&end)
                    && (held >= SMALL || self.is_broker || self.follows_large) =>
            {
                (end.next_power_of_two(), end)
            }
            _ => (SMALL, SMALL),
        };
        ready!(self.poll_buffer(cx, size, end.unwrap_or(wanted).min(size)));
        let outcome = tokio_util::io::poll_read_buf(
            Pin::new(stream),
            cx,
            &mut (&mut self.buffer).limit(wanted - held),
        );
        if outcome.is_pending() {
            self.recycle();
        }
        outcome
    }

    /// Makes sure of a buffer of `size`, with room for `needed` bytes from the start of the frame.
    fn poll_buffer(&mut self, cx: &mut Context, size: usize, needed: usize) -> Poll<()> {
        let more = needed.saturating_sub(self.buffer.len()).max(1);
        // Reclaiming would undo the skew, which only large frames need.
        let fits = self.buffer.capacity() - self.buffer.len() >= more;
        if self.allocated == size && (fits || size == SMALL && self.buffer.try_reclaim(more)) {
            return Poll::Ready(());
        }
        if self.leasing.is_none() && self.allocated > SMALL {
            // The next lease must not be awaited while the last one is held.
            self.move_to(SMALL);
        }
        if let Some(budget) = self.budget.as_ref().filter(|_| size > SMALL) {
            let lease = ready!(
                self.leasing
                    .get_or_insert_with(|| Box::pin(budget.clone().lease(size)))
                    .as_mut()
                    .poll(cx)
            );
            self.move_to(size);
            (self.lease, self.leasing) = (Some((lease, Instant::now())), None);
        } else {
            self.move_to(size);
        }
        Poll::Ready(())
    }

    fn move_to(&mut self, size: usize) {
        let pooled = POOL.with_borrow_mut(|pool| {
            Some(pool.remove(pool.iter().rposition(|buffer| buffer.capacity() == SKEW + size)?))
        });
        let mut next = pooled.unwrap_or_else(|| BytesMut::with_capacity(SKEW + size));
        next.put_bytes(0, SKEW);
        next.advance(SKEW);
        next.extend_from_slice(&self.buffer);
        self.buffer.clear();
        self.recycle();
        (self.buffer, self.allocated, self.lease) = (next, size, None);
    }

    /// Gives the buffer back once nothing in it is needed.
    pub fn recycle(&mut self) {
        if self.allocated == 0
            || !self.buffer.is_empty()
            || !self.buffer.try_reclaim(SKEW + self.allocated)
        {
            return;
        }
        let buffer = std::mem::take(&mut self.buffer);
        (self.allocated, self.lease) = (0, None);
        if buffer.capacity() <= SKEW + HUGE {
            POOL.with_borrow_mut(|pool| {
                pool.push(buffer);
                while pool.len() > 32
                    || pool.iter().map(BytesMut::capacity).sum::<usize>() > MAX_POOLED
                {
                    pool.remove(0);
                }
            });
        }
    }
}

/// The whole frames in a stream that arrives in `pieces`, up to the first bad length.
pub fn cut_into_frames<'a>(pieces: impl Iterator<Item = &'a [u8]>, limit: usize) -> Vec<Bytes> {
    let (mut reader, mut frames) = (FrameReader::default(), Vec::new());
    let mut cx = Context::from_waker(Waker::noop());
    for piece in pieces {
        let mut stream: Stream =
            Box::new(tokio::io::join(io::Cursor::new(piece.to_vec()), tokio::io::sink()));
        loop {
            match reader.peek(limit).map(|frame| frame.map(<[u8]>::len)) {
                Ok(Some(length)) => frames.push(reader.take(length)),
                Ok(None)
                    if matches!(reader.poll_fill(&mut cx, &mut stream), Poll::Ready(Ok(1..))) => {}
                Ok(None) => break,
                Err(_) => return frames,
            }
        }
        reader.recycle();
    }
    frames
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
        start if crate::wire::is_tls(start) => Some("TLS"),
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
