//! Where a trail is read from.

mod lines;
mod topic;

use std::path::{Path, PathBuf};

use anyhow::Context;
use kwitness_events::Timestamp;

pub use self::topic::Topic;

#[derive(Clone, Debug)]
pub enum Source {
    /// A log file, compressed or not; a folder of them; or a journal.
    Path(PathBuf),
    Stdin,
    Topic(Topic),
}

/// Receives what the sources hold.
pub trait Sink {
    /// The next file, journal or stream begins. In an ordered one, events stand as they were emitted.
    fn begin(&mut self, name: &str, is_ordered: bool);

    /// One line, without its line break. Returns whether to go on.
    fn line(&mut self, line: &[u8]) -> bool;

    /// A last line that has no line break, and so may have been cut off.
    fn last_line(&mut self, line: &[u8]) {
        self.line(line);
    }

    /// The topic has lost its oldest records, so events up to this time may be missing.
    fn expired_until(&mut self, _time: Timestamp) {}

    /// A part of the source cannot be read.
    fn damage(&mut self, what: String);

    /// A file in a folder was passed over.
    fn passed_over(&mut self, _path: &Path) {}
}

impl Source {
    /// `properties` are for the consumer of a `kafka://` source.
    pub fn parse(text: &str, properties: &[(String, String)]) -> Result<Self, String> {
        match text.strip_prefix("kafka://") {
            Some(rest) => Topic::parse(rest, properties).map(Self::Topic),
            None if text == "-" => Ok(Self::Stdin),
            None => Ok(Self::Path(text.into())),
        }
    }

    pub fn read(&self, sink: &mut impl Sink) -> anyhow::Result<()> {
        match self {
            Self::Path(path) => {
                read_path(path, sink).with_context(|| format!("cannot read {}", path.display()))
            }
            Self::Stdin => {
                sink.begin("standard input", false);
                lines::read(std::io::stdin().lock(), sink).context("cannot read standard input")
            }
            Self::Topic(topic) => topic.read(sink).with_context(|| format!("cannot read {topic}")),
        }
    }
}

fn read_path(path: &Path, sink: &mut impl Sink) -> anyhow::Result<()> {
    let name = path.display().to_string();
    if !path.is_dir() {
        let file = std::fs::File::open(path)?;
        sink.begin(&name, true);
        return Ok(lines::read(file, sink)?);
    }
    if kwitness_emitters::is_journal(path) {
        sink.begin(&name, true);
        let damaged = kwitness_emitters::read_journal(path, |lines| {
            lines
                .split_inclusive(|&byte| byte == b'\n')
                .all(|line| sink.line(&line[..line.len() - 1]))
        })?;
        if damaged > 0 {
            sink.damage(format!("{name}: {damaged} bytes of the journal are damaged"));
        }
        return Ok(());
    }
    let mut files: Vec<_> = std::fs::read_dir(path)?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<Result<_, _>>()?;
    files.sort();
    for file in files
        .iter()
        .filter(|file| !file.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b"."))
    {
        match file.is_file()
            && lines::holds_events(
                std::fs::File::open(file).with_context(|| file.display().to_string())?,
            ) {
            true => read_path(file, sink).with_context(|| file.display().to_string())?,
            false => sink.passed_over(file),
        }
    }
    Ok(())
}
