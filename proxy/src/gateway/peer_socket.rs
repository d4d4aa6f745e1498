//! One socket of a session, and the bytes on their way to it.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use kwitness_emitters::{Bus, Ticket};
use tokio::io::AsyncWrite;

use super::frames::Peer;
use kwitness_protocol::Outbox;

/// While the journal syncs, the other side is read on until this much waits, so that one sync can
/// cover many frames.
const MAX_GATED: usize = 4 << 20;

pub(super) struct PeerSocket {
    pub peer: Peer,
    pub is_readable: bool,
    is_writable: bool,
    /// TLS holds written bytes back until it is flushed.
    needs_flush: bool,
    /// In strict delivery: bytes that wait until the events of their ticket are stored.
    gated: VecDeque<(Ticket, Outbox)>,
    sendable: Outbox,
}

impl PeerSocket {
    pub fn new(peer: Peer) -> Self {
        Self {
            peer,
            is_readable: true,
            is_writable: true,
            needs_flush: false,
            gated: VecDeque::new(),
            sendable: Outbox::default(),
        }
    }

    /// Takes over all of `outbox`. With a ticket, it waits for that.
    pub fn enqueue(&mut self, outbox: &mut Outbox, ticket: Option<Ticket>) {
        match ticket.or(self.gated.back().map(|(earlier, _)| *earlier)) {
            _ if outbox.is_empty() => {}
            Some(ticket) => self.gated.push_back((ticket, std::mem::take(outbox))),
            None => self.sendable.take_from(outbox),
        }
    }

    /// Lets through what is on disk.
    pub fn open_gate(&mut self, bus: &Bus) {
        while let Some((_, mut outbox)) =
            self.gated.pop_front_if(|(ticket, _)| bus.is_durable(*ticket))
        {
            self.sendable.take_from(&mut outbox);
        }
    }

    pub fn awaited(&self) -> Option<Ticket> {
        self.gated.front().map(|(ticket, _)| *ticket)
    }

    /// Whether the other side must not be read for now.
    pub fn is_backed_up(&self) -> bool {
        !self.sendable.is_empty()
            || self.gated.len() >= 256
            || self.gated.iter().map(|(_, outbox)| outbox.remaining()).sum::<usize>() >= MAX_GATED
    }

    pub fn pieces_waiting(&self) -> usize {
        self.sendable.parts() + self.gated.len()
    }

    pub fn is_drained(&self) -> bool {
        self.sendable.is_empty() && self.gated.is_empty() && !self.needs_flush
    }

    /// An error is the reason why this side will send no more.
    pub fn poll_fill(&mut self, cx: &mut Context, who: &str) -> Poll<Result<(), String>> {
        let Peer { stream, frames } = &mut self.peer;
        let reason = match ready!(frames.poll_fill(cx, stream)) {
            Ok(1..) => return Poll::Ready(Ok(())),
            // Kafka's frames say where they end, so TLS needs no closing alert.
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                crate::tls::explain(&error, who)
                    .unwrap_or_else(|| format!("the connection to the {who} failed: {error}"))
            }
            _ if frames.is_empty() => format!("the {who} closed the connection"),
            _ => format!("the {who} closed the connection in the middle of a frame"),
        };
        self.is_readable = false;
        Poll::Ready(Err(reason))
    }

    /// Sends what may be sent, adding to `sent`. Once the socket has failed, the bytes go nowhere.
    /// `None` when there was nothing to send, or not all of it could be.
    pub fn send(&mut self, cx: &mut Context, sent: &mut u64) -> Option<io::Result<()>> {
        if self.sendable.is_empty() && !self.needs_flush {
            return None;
        }
        let before = self.sendable.remaining();
        let outcome = if self.is_writable {
            self.poll_write(cx)
        } else {
            Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()))
        };
        *sent += (before - self.sendable.remaining()) as u64;
        let Poll::Ready(outcome) = outcome else { return None };
        self.needs_flush = false;
        if outcome.is_err() {
            (self.is_writable, self.sendable) = (false, Outbox::default());
        }
        Some(outcome)
    }

    fn poll_write(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let (mut stream, outbox) = (Pin::new(&mut self.peer.stream), &mut self.sendable);
        self.needs_flush = true;
        while !outbox.is_empty() {
            let count = match outbox.chunk() {
                // One piece is the common case, and `send` is cheaper than `writev`.
                only if only.len() == outbox.remaining() => {
                    let count = ready!(stream.as_mut().poll_write(cx, only))?;
                    outbox.advance(count);
                    count
                }
                _ => ready!(tokio_util::io::poll_write_buf(stream.as_mut(), cx, outbox))?,
            };
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
        }
        stream.poll_flush(cx)
    }
}
