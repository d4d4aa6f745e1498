//! Runs one question on a thread of its own, and streams what it writes to the browser.

use std::collections::HashSet;
use std::io;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::Frame;
use kwitness_trail::filter::Filter;
use maud::Markup;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use uuid::Uuid;

use crate::params::{Params, shell_word};
use crate::trail::Trail;

/// A browser that reads nothing for this long counts as gone.
const STALL: Duration = Duration::from_secs(30);

/// The body of a response. Dropping it cancels the question.
pub struct Body(Contents);

enum Contents {
    Whole(Option<Bytes>),
    Stream(mpsc::Receiver<io::Result<Bytes>>),
}

impl Body {
    pub(crate) fn whole(bytes: impl Into<Bytes>) -> Self {
        Self(Contents::Whole(Some(bytes.into())))
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match &mut self.0 {
            Contents::Whole(bytes) => Poll::Ready(bytes.take().map(Ok)),
            Contents::Stream(chunks) => chunks.poll_recv(context),
        }
        .map_ok(Frame::data)
    }
}

pub struct Job {
    pub trail: Arc<Trail>,
    pub params: Params,
    pub user: Option<String>,
    out: mpsc::Sender<io::Result<Bytes>>,
    runtime: Handle,
    limit: Duration,
    deadline: Mutex<Instant>,
    /// The warnings that the page has shown.
    warned: Mutex<HashSet<String>>,
}

impl Job {
    /// `slot` is held until the thread has ended. If `work` fails, the response is cut off, so that
    /// a browser does not keep half a download as if it were whole.
    pub fn start(
        (trail, params, user): (Arc<Trail>, Params, Option<String>),
        (slot, limit): (OwnedSemaphorePermit, Duration),
        work: impl FnOnce(&Self) -> anyhow::Result<()> + Send + 'static,
    ) -> io::Result<Body> {
        let ((out, chunks), runtime) = (mpsc::channel(8), Handle::current());
        let deadline = Mutex::new(Instant::now() + limit);
        let job =
            Self { trail, params, user, out, runtime, limit, deadline, warned: Mutex::default() };
        std::thread::Builder::new().name("question".into()).spawn(move || {
            if let Err(error) = work(&job) {
                tracing::warn!("an answer was cut off: {error:#}");
                job.put(Err(io::Error::other(error)));
            }
            drop(slot);
        })?;
        Ok(Body(Contents::Stream(chunks)))
    }

    fn put(&self, chunk: io::Result<Bytes>) {
        let stall = if self.is_cancelled() { STALL / 30 } else { STALL };
        if self.runtime.block_on(async { self.out.send_timeout(chunk, stall).await }).is_err() {
            *self.deadline.lock() = Instant::now();
        }
    }

    pub fn send(&self, bytes: impl Into<Bytes>) {
        self.put(Ok(bytes.into()));
    }

    pub fn show(&self, markup: Markup) {
        self.send(markup.0);
    }

    pub fn is_cancelled(&self) -> bool {
        self.out.is_closed() || Instant::now() >= *self.deadline.lock()
    }

    /// For a read to ask whether it may go on.
    pub fn watch(&self) -> impl Fn(u64, Option<u64>) -> ControlFlow<()> + Sync {
        |_, _| if self.is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// What a cancelled read has found is not the answer.
    pub fn check<T>(&self, outcome: anyhow::Result<T>) -> anyhow::Result<T> {
        anyhow::ensure!(!self.out.is_closed(), "the browser has left");
        anyhow::ensure!(
            !self.is_cancelled(),
            "this took more than {} seconds; choose a shorter period, or run the command",
            self.limit.as_secs()
        );
        outcome
    }

    pub fn filter(&self, params: &Params) -> anyhow::Result<(Filter, Vec<Uuid>)> {
        let (filter, topic_ids) = params.filter().map_err(anyhow::Error::msg)?;
        match &self.trail.pseudonym_key {
            Some(key) => Ok((filter.with_pseudonyms(key).map_err(anyhow::Error::msg)?, topic_ids)),
            None => Ok((filter, topic_ids)),
        }
    }

    /// Those of the warnings that the page has not shown yet.
    pub fn new_warnings(&self, mut warnings: Vec<String>) -> Vec<String> {
        warnings.retain(|warning| self.warned.lock().insert(warning.clone()));
        warnings
    }

    /// The command line of `kwitness` that gives the same answer. `start` is its name and options.
    pub fn command(&self, start: &str, params: &Params) -> String {
        let keys = match start.split(' ').next() {
            Some("query") => &self.trail.pseudonym_arguments[..],
            Some("verify") => &self.trail.key_arguments,
            _ => &[],
        };
        let arguments = [&params.flags(), keys, &self.trail.source_arguments].concat();
        arguments
            .iter()
            .fold(format!("kwitness {start}"), |line, word| line + " " + &shell_word(word))
    }
}

impl io::Write for &Job {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.check(Ok(())).map_err(io::Error::other)?;
        self.send(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
