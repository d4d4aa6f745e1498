//! rustls asks its socket for 4 KiB at a time. This turns sixteen of those system calls into one.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const SIZE: usize = 64 << 10;

thread_local! {
    /// A connection holds a buffer only while bytes wait in it.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) struct ReadAhead {
    socket: TcpStream,
    buffer: Vec<u8>,
    taken: usize,
}

impl ReadAhead {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket, buffer: Vec::new(), taken: 0 }
    }
}

impl AsyncRead for ReadAhead {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { socket, buffer, taken } = self.get_mut();
        let mut outcome = Poll::Ready(Ok(()));
        if buffer.is_empty() {
            *buffer = SPARE.take();
            buffer.reserve_exact(SIZE);
            outcome = tokio_util::io::poll_read_buf(Pin::new(socket), cx, buffer).map_ok(drop);
        }
        let count = out.remaining().min(buffer.len() - *taken);
        out.put_slice(&buffer[*taken..][..count]);
        *taken += count;
        if *taken == buffer.len() {
            buffer.clear();
            SPARE.set(std::mem::take(buffer));
            *taken = 0;
        }
        outcome
    }
}

impl AsyncWrite for ReadAhead {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        match parts {
            [only] => self.poll_write(cx, only),
            _ => Pin::new(&mut self.socket).poll_write_vectored(cx, parts),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
