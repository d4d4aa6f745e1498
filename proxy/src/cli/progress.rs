//! Shows on a terminal how far a long command has come. In a pipe it prints nothing.

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use kwitness_archive::{Order, Snapshot};
use kwitness_events::Timestamp;
use kwitness_trail::source::{Notice, Sink, Skipped};

/// A command that ends sooner shows nothing.
const DELAY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Progress {
    bar: ProgressBar,
    started: Instant,
}

impl Progress {
    pub fn start() -> Self {
        Self { bar: ProgressBar::hidden(), started: Instant::now() }
    }

    /// `total` is known only for an archive.
    pub fn set(&self, events: u64, total: Option<u64>) {
        if self.bar.is_finished()
            || self.started.elapsed() < DELAY
            || !std::io::stderr().is_terminal()
        {
            return;
        }
        if self.bar.is_hidden() || self.bar.length() != total {
            let template = match total {
                Some(_) => "{wide_bar} {human_pos} of {human_len} events, {eta} left",
                None => "{spinner} {human_pos} events read, in {elapsed}",
            };
            self.bar.set_style(
                ProgressStyle::with_template(template)
                    .unwrap_or_else(|_| ProgressStyle::default_bar()),
            );
            total.map_or_else(|| self.bar.unset_length(), |total| self.bar.set_length(total));
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.set_position(events);
    }

    /// For a read that goes by tables.
    pub fn follow(&self, events: u64, total: Option<u64>) -> std::ops::ControlFlow<()> {
        if events > 0 {
            self.set(events, total);
        }
        std::ops::ControlFlow::Continue(())
    }

    /// Removes it from the screen for good.
    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }

    /// Stdout. If that is the terminal too, the first output takes the place of the progress.
    pub fn stdout(&self) -> impl Write + use<> {
        Stdout(std::io::stdout().is_terminal().then(|| self.clone()))
    }

    /// Passes everything on to `sink`, and shows how much that is.
    pub fn watch<'a, S>(&'a self, sink: &'a mut S) -> Watched<'a, S> {
        Watched { sink, progress: self, lines: 0, has_total: false }
    }
}

struct Stdout(Option<Progress>);

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.take().inspect(Progress::clear);
        std::io::stdout().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        std::io::stdout().flush()
    }
}

pub(super) struct Watched<'a, S> {
    sink: &'a mut S,
    progress: &'a Progress,
    lines: u64,
    has_total: bool,
}

impl<S: Sink> Sink for Watched<'_, S> {
    fn line(&mut self, line: &[u8]) -> bool {
        self.lines += 1;
        if self.lines.is_multiple_of(1 << 12) && !self.has_total {
            self.progress.set(self.lines, None);
        }
        self.sink.line(line)
    }

    fn outline(&mut self, archive: &Snapshot) -> Order {
        self.has_total = true;
        self.sink.outline(archive)
    }

    fn progress(&mut self, done: u64, total: u64) {
        self.progress.set(done, Some(total));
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
        self.sink.is_done()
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
