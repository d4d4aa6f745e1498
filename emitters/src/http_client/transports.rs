//! The layers of a connection, between ureq and the socket.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};

use rustls::{ClientConnection, StreamOwned};
use ureq::Error;
use ureq::unversioned::transport::{
    Buffers, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};

/// Reads the answer of a server that closed the connection before it had the whole request, as one
/// does that refuses a body by its length. Otherwise "broken pipe" would be all that is known.
#[derive(Debug)]
pub(super) struct EarlyAnswer {
    inner: Box<dyn Transport>,
    is_closed: bool,
}

impl EarlyAnswer {
    pub fn new(inner: Box<dyn Transport>) -> Self {
        Self { inner, is_closed: false }
    }
}

impl Transport for EarlyAnswer {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        if self.is_closed {
            return Ok(());
        }
        match self.inner.transmit_output(amount, timeout) {
            Err(Error::Io(error))
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                self.is_closed = true;
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.inner.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        !self.is_closed && self.inner.is_open()
    }
}

/// Asks a forward proxy for a plain HTTP URL: `POST /path` becomes `POST http://host:port/path`.
/// Proxies commonly allow a CONNECT tunnel to port 443 only.
pub(super) struct AbsoluteTarget {
    inner: Box<dyn Transport>,
    address: String,
    /// Whole header lines to add.
    headers: String,
    /// Whether the next bytes sent are the start of a request, as they are after a response.
    is_at_start: bool,
}

impl AbsoluteTarget {
    pub fn new(inner: Box<dyn Transport>, address: String, headers: String) -> Self {
        Self { inner, address, headers, is_at_start: true }
    }
}

impl Transport for AbsoluteTarget {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let output = self.inner.buffers().output();
        let (room, request) = (output.len(), &output[..amount]);
        let marks = memchr::memchr(b'/', request).zip(memchr::memchr(b'\n', request));
        let is_at_start = std::mem::take(&mut self.is_at_start);
        let Some((path, end)) = marks.filter(|(path, end)| is_at_start && path < end) else {
            return self.inner.transmit_output(amount, timeout);
        };
        let (address, headers) = (self.address.as_bytes(), self.headers.as_bytes());
        let rewritten = [
            &request[..path],
            b"http://",
            address,
            &request[path..=end],
            headers,
            &request[end + 1..],
        ];
        for part in rewritten.concat().chunks(room) {
            self.inner.buffers().output()[..part.len()].copy_from_slice(part);
            self.inner.transmit_output(part.len(), timeout)?;
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.is_at_start = true;
        self.inner.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.inner.is_open()
    }
}

impl fmt::Debug for AbsoluteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AbsoluteTarget").field(&self.address).finish()
    }
}

pub(super) struct Tls {
    stream: StreamOwned<ClientConnection, TransportAdapter>,
    buffers: LazyBuffers,
}

impl Tls {
    pub fn handshake(
        mut session: ClientConnection,
        mut socket: TransportAdapter,
        buffers: LazyBuffers,
    ) -> io::Result<Self> {
        session.complete_io(&mut socket).map_err(explain_tls)?;
        Ok(Self { stream: StreamOwned::new(session, socket), buffers })
    }
}

impl Transport for Tls {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        Ok(self.stream.write_all(&self.buffers.output()[..amount]).map_err(explain_tls)?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let count = self.stream.read(self.buffers.input_append_buf()).map_err(explain_tls)?;
        self.buffers.input_appended(count);
        Ok(count > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}

/// Puts an error of a TLS stream into words. Other errors of the socket pass unchanged.
pub(crate) fn explain_tls(error: io::Error) -> io::Error {
    match crate::tls::explain(&error, "server") {
        Some(sentence) => io::Error::new(ErrorKind::InvalidData, sentence),
        None if error.kind() == ErrorKind::UnexpectedEof => {
            io::Error::new(error.kind(), "the server closed the connection")
        }
        None => error,
    }
}
