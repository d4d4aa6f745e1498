//! Shows on a terminal how far a long command has come. In a pipe it prints nothing.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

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

    /// For a read to report to.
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
