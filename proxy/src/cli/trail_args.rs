//! The flags that say which trail to read.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use kwitness_events::Timestamp;
use kwitness_trail::filter::Filter;
use kwitness_trail::source::{Notice, Sink, Skipped, Source};

use super::output::print_stderr;
use super::usage::{Usage, key_and_value};

#[derive(clap::Args)]
pub(super) struct TrailArgs {
    /// A log file (plain, gzip or zstd), a folder of log files, a journal folder, - for stdin, or
    /// kafka://HOST:PORT/TOPIC
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// A librdkafka property for reading a topic, as in security.protocol=SASL_SSL
    #[arg(short = 'X', long = "property", value_name = "KEY=VALUE", value_parser = key_and_value)]
    properties: Vec<(String, String)>,
    /// A file with one librdkafka property on each line. Use it to keep passwords off the command
    /// line
    #[arg(short = 'F', long, value_name = "FILE")]
    properties_file: Option<PathBuf>,
}

impl TrailArgs {
    /// Reads each source into `sink`. A source may skip events that cannot match `filter`.
    pub fn read(&self, filter: &Filter, sink: &mut impl Sink) -> anyhow::Result<()> {
        let mut properties =
            self.properties_file.as_deref().map(read_properties).transpose()?.unwrap_or_default();
        properties.extend(self.properties.iter().cloned());
        let sources: Vec<_> = self
            .sources
            .iter()
            .map(|text| Source::parse(text, &properties).map_err(Usage))
            .collect::<Result<_, _>>()?;
        let mut progress = Progress {
            sink,
            lines: 0,
            shown: Instant::now(),
            is_terminal: std::io::stderr().is_terminal(),
            is_on_screen: false,
        };
        sources.iter().try_for_each(|source| source.read_filtered(filter, &mut progress))
    }
}

fn read_properties(path: &Path) -> Result<Vec<(String, String)>, Usage> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| Usage(format!("cannot read {}: {error}", path.display())))?;
    let lines = text
        .trim_start_matches('\u{feff}')
        .lines()
        .map(str::trim)
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    lines
        .map(|(line, number)| {
            key_and_value(line)
                .map_err(|cause| Usage(format!("{}:{number}: {cause}", path.display())))
        })
        .collect()
}

/// Parses an RFC 3339 time, a date, or a duration before now.
pub(super) fn time(text: &str) -> Result<Timestamp, String> {
    let ago = text.trim_end_matches(" ago").parse::<kwitness_config::Interval>().ok();
    let ago =
        ago.map(|ago| Timestamp::from_micros(Timestamp::now().micros() - ago.0.as_micros() as i64));
    let absolute =
        ["", "Z", "T00:00:00Z"].iter().find_map(|rest| format!("{text}{rest}").parse().ok());
    absolute.or(ago).ok_or("expected a time such as 2026-12-20T09:15:00Z, a date, or a length of time before now such as 12h; without a zone it is UTC".into())
}

/// Counts lines on stderr during a long run.
struct Progress<'a, S> {
    sink: &'a mut S,
    lines: u64,
    shown: Instant,
    is_terminal: bool,
    is_on_screen: bool,
}

impl<S: Sink> Sink for Progress<'_, S> {
    fn line(&mut self, line: &[u8]) -> bool {
        self.lines += 1;
        if self.lines.is_multiple_of(1 << 14)
            && self.shown.elapsed() > Duration::from_secs(if self.is_terminal { 1 } else { 10 })
        {
            let up = if self.is_on_screen { "\x1b[A\x1b[K" } else { "" };
            print_stderr(format_args!("{up}read {} lines", self.lines));
            (self.shown, self.is_on_screen) = (Instant::now(), self.is_terminal);
        }
        self.sink.line(line)
    }

    fn skipped(&mut self, events: Skipped) {
        self.sink.skipped(events);
    }

    fn is_done(&self) -> bool {
        self.sink.is_done()
    }

    fn begin(&mut self, name: &str, is_ordered: bool) {
        self.sink.begin(name, is_ordered);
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
