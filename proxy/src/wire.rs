//! One request and its response, on a connection that is in no other use.

use std::io;

use kwitness_protocol::{Layout, View};
use kwitness_session::InternalRequest;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// A connection to a client or a broker, with or without TLS.
pub type Stream = Box<dyn Io>;

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Where a request has its correlation id, and where a response has.
const REQUEST_ID: std::ops::Range<usize> = 8..12;
const RESPONSE_ID: std::ops::Range<usize> = 4..8;

pub struct Answer {
    layout: &'static Layout,
    frame: Vec<u8>,
}

impl Answer {
    pub fn view(&self) -> io::Result<View<'_>> {
        InternalRequest::read(self.layout, &self.frame)
            .map_err(|fault| invalid(format!("the broker's answer is malformed: {}", fault.detail)))
    }
}

/// `limit` is the most bytes that the response may have.
pub async fn call(
    stream: &mut Stream,
    request: InternalRequest,
    limit: usize,
) -> io::Result<Answer> {
    let bytes = request.frame.contiguous();
    let sent = async {
        stream.write_all(&bytes).await?;
        stream.flush().await
    };
    // Even if the request could not be sent, a TLS alert that says why may be waiting.
    let _ = sent.await;
    let length = stream.read_u32().await?;
    let mut frame = length.to_be_bytes().to_vec();
    if is_tls(&frame) {
        return Err(invalid(EXPECTS_TLS.into()));
    }
    if length as usize <= limit {
        stream.take(length.into()).read_to_end(&mut frame).await?;
        if frame.len() < 4 + length as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    match frame.get(RESPONSE_ID) == bytes.get(REQUEST_ID) {
        true => Ok(Answer { layout: request.answer, frame }),
        false => Err(invalid("it answers, but not in Kafka's protocol".into())),
    }
}

pub const EXPECTS_TLS: &str = "the listener expects TLS, but target.tls is not set";

/// Whether these bytes start a TLS alert or handshake record.
pub fn is_tls(start: &[u8]) -> bool {
    matches!(start, [0x15 | 0x16, 3, ..])
}

/// Why a call failed. `if_closed` is the text for a broker that just closed the connection.
pub fn explain(error: &io::Error, if_closed: &str) -> String {
    crate::tls::explain(error, "broker").unwrap_or_else(|| match error.kind() {
        io::ErrorKind::InvalidData => error.to_string(),
        _ => if_closed.into(),
    })
}

fn invalid(flaw: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, flaw)
}
