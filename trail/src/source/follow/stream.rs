//! Follows standard input or a named pipe. A thread does the reading, which can block.

use std::io::{self, ErrorKind, Read};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use anyhow::bail;

use crate::source::decode::{Decoded, decode};
use crate::source::extract::{Contents, Extractor, Suspended};
use crate::source::json::LONGEST;
use crate::source::{Notice, Sink, no_events};

const CHUNK: usize = 64 << 10;
/// How many chunks can wait, and how many one poll takes.
const CHUNKS: usize = 64;
/// How long a poll gives the thread to read the next chunk.
const PATIENCE: Duration = Duration::from_millis(5);

enum Piece {
    Text(Vec<u8>),
    Unsupported(&'static str),
    Failed(io::Error),
}

pub(super) struct StreamFollower {
    name: String,
    pieces: Receiver<Piece>,
    /// The start of a line whose end has not arrived.
    open_line: Vec<u8>,
    /// `None` once the stream has ended.
    extractor: Option<Suspended>,
}

impl StreamFollower {
    pub fn start<R: Read>(
        name: &str,
        open: impl FnOnce() -> io::Result<R> + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, pieces) = sync_channel(CHUNKS);
        std::thread::Builder::new().name("follow-pipe".into()).spawn(move || {
            if let Err(error) = open().and_then(|input| send_all(input, &sender)) {
                let _ = sender.send(Piece::Failed(error));
            }
        })?;
        let extractor = Some(Suspended::default());
        Ok(Self { name: name.into(), pieces, open_line: Vec::new(), extractor })
    }

    pub fn has_ended(&self) -> bool {
        self.extractor.is_none()
    }

    pub fn poll(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        let Some(suspended) = self.extractor.take() else { return Ok(false) };
        sink.begin(&self.name, false);
        let (mut extractor, mut has_read) = (Extractor::resume(suspended, sink), false);
        for _ in 0..CHUNKS {
            let seems = match self.pieces.recv_timeout(PATIENCE) {
                Ok(Piece::Text(text)) => {
                    has_read = true;
                    if self.split(&text, &mut extractor) { continue } else { break }
                }
                Err(RecvTimeoutError::Timeout) => break,
                Ok(Piece::Failed(error)) => bail!(error),
                Ok(Piece::Unsupported(seems)) => Contents::Unreadable(seems),
                Err(RecvTimeoutError::Disconnected) => {
                    if !self.open_line.is_empty() {
                        extractor.last_line(&self.open_line);
                    }
                    extractor.finish()
                }
            };
            if let Contents::OtherText(seems) | Contents::Unreadable(seems) = seems {
                sink.notice(Notice::NoEvents(no_events(&self.name, seems)));
            }
            return Ok(true);
        }
        self.extractor = Some(extractor.suspend());
        Ok(has_read)
    }

    /// Returns whether the sink wants more.
    fn split(&mut self, text: &[u8], extractor: &mut Extractor<impl Sink>) -> bool {
        text.split_inclusive(|&byte| byte == b'\n').all(|part| {
            let line = part.strip_suffix(b"\n");
            if self.open_line.len() < LONGEST {
                self.open_line.extend_from_slice(line.unwrap_or(part));
            }
            line.is_none() || {
                let wants_more = extractor.line(&self.open_line);
                self.open_line.clear();
                wants_more
            }
        })
    }
}

/// Ends with the input, or when the follower has been dropped.
fn send_all(input: impl Read, sender: &SyncSender<Piece>) -> io::Result<()> {
    let mut text = match decode(input)? {
        Decoded::Text(text) => text,
        Decoded::Unsupported(seems) => {
            let _ = sender.send(Piece::Unsupported(seems));
            return Ok(());
        }
    };
    let mut chunk = vec![0; CHUNK];
    loop {
        match text.read(&mut chunk) {
            Ok(0) => return Ok(()),
            Ok(length) if sender.send(Piece::Text(chunk[..length].into())).is_err() => {
                return Ok(());
            }
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
    }
}
