//! Reports how far a read has come, and lets the listener cancel it.

use std::ops::ControlFlow;
use std::path::Path;

use kwitness_archive::{Order, Snapshot};
use kwitness_events::Timestamp;

use super::{Notice, Sink, Skipped};

/// Passes everything on to a sink.
pub struct Watched<'a, S, W> {
    sink: &'a mut S,
    watch: W,
    lines: u64,
    has_total: bool,
    is_cancelled: bool,
}

impl<'a, S, W: Fn(u64, Option<u64>) -> ControlFlow<()>> Watched<'a, S, W> {
    /// `watch` is told how many events have been read, and of how many if that is known.
    pub fn new(sink: &'a mut S, watch: W) -> Self {
        Self { sink, watch, lines: 0, has_total: false, is_cancelled: false }
    }
}

impl<S: Sink, W: Fn(u64, Option<u64>) -> ControlFlow<()>> Sink for Watched<'_, S, W> {
    fn line(&mut self, line: &[u8]) -> bool {
        self.lines += 1;
        if self.lines.is_multiple_of(1 << 12) && !self.has_total {
            self.is_cancelled |= (self.watch)(self.lines, None).is_break();
        }
        !self.is_cancelled && self.sink.line(line)
    }

    fn outline(&mut self, archive: &Snapshot) -> Order {
        self.has_total = true;
        self.sink.outline(archive)
    }

    fn progress(&mut self, done: u64, total: u64) {
        self.is_cancelled |= (self.watch)(done, Some(total)).is_break();
        self.sink.progress(done, total);
    }

    fn begin(&mut self, name: &str, is_ordered: bool) {
        self.has_total = false;
        self.sink.begin(name, is_ordered);
    }

    fn skipped(&mut self, events: Skipped) {
        self.sink.skipped(events);
    }

    fn is_done(&self) -> bool {
        self.is_cancelled || self.sink.is_done()
    }

    fn last_line(&mut self, line: &[u8]) {
        self.sink.last_line(line);
    }

    fn at_line(&mut self, number: u64) {
        self.sink.at_line(number);
    }

    fn notice(&mut self, notice: Notice) {
        self.sink.notice(notice);
    }

    fn expired_until(&mut self, time: Timestamp) {
        self.sink.expired_until(time);
    }

    fn damage(&mut self, what: String) {
        self.sink.damage(what);
    }

    fn passed_over(&mut self, path: &Path) {
        self.sink.passed_over(path);
    }
}
