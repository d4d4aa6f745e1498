//! Where a trail is read from.

mod decode;
mod envelope;
mod extract;
mod json;
mod lines;
mod prefix;
#[cfg(test)]
mod tests;
mod topic;

use std::path::{Path, PathBuf};

use anyhow::Context;
use kwitness_events::Timestamp;

use self::extract::Contents;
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

    /// What follows comes from this line of the file. A line can hold several events, or a part of one.
    fn at_line(&mut self, _number: u64) {}

    /// The source holds something that is not an event.
    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::OtherOutput => {}
            Notice::NotAnEvent { text, .. } => drop(self.line(text)),
            Notice::NoEvents(what) | Notice::UnreadableFile(what) => self.damage(what),
        }
    }
}

/// What a source holds besides events.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// A line that is to be expected in a shared log: one of the proxy's diagnostics, or the output
    /// of another program.
    OtherOutput,
    /// A line that does not belong in a trail, or an event that cannot be read.
    NotAnEvent { text: &'a [u8], may_hold_event: bool },
    /// The source that has just ended is not empty, yet gave no event. The text names it, and says
    /// what it seems to be.
    NoEvents(String),
    /// The same for a file in a folder, if it may hold events in a form that cannot be read.
    UnreadableFile(String),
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
        let name = match self {
            Self::Path(path) => path.display().to_string(),
            Self::Stdin => "standard input".into(),
            Self::Topic(topic) => topic.to_string(),
        };
        let contents = match self {
            Self::Path(path) if !path.is_dir() => read_file(path, sink),
            Self::Path(path) if kwitness_emitters::is_journal(path) => read_journal(path, sink),
            Self::Path(path) => read_folder(path, sink),
            Self::Stdin => {
                sink.begin(&name, false);
                lines::read(std::io::stdin().lock(), sink).map_err(Into::into)
            }
            Self::Topic(topic) => topic.read(sink),
        };
        match contents.with_context(|| format!("cannot read {name}"))? {
            Contents::OtherText(seems) | Contents::Unreadable(seems) => {
                sink.notice(Notice::NoEvents(no_events(&name, seems)));
            }
            Contents::Nothing | Contents::Events => {}
        }
        Ok(())
    }
}

fn no_events(name: &str, seems: &str) -> String {
    format!("{name} holds no event that can be read: it seems to be {seems}")
}

fn read_file(path: &Path, sink: &mut impl Sink) -> anyhow::Result<Contents> {
    let file = std::fs::File::open(path)?;
    sink.begin(&path.display().to_string(), true);
    Ok(lines::read(file, sink)?)
}

fn read_journal(path: &Path, sink: &mut impl Sink) -> anyhow::Result<Contents> {
    let name = path.display().to_string();
    sink.begin(&name, true);
    let damaged = kwitness_emitters::read_journal(path, |lines| {
        lines.split_inclusive(|&byte| byte == b'\n').all(|line| sink.line(&line[..line.len() - 1]))
    })?;
    if damaged > 0 {
        sink.damage(format!("{name}: {damaged} bytes of the journal are damaged"));
    }
    Ok(Contents::Events)
}

fn read_folder(path: &Path, sink: &mut impl Sink) -> anyhow::Result<Contents> {
    const OTHER_FILES: Contents =
        Contents::OtherText("a folder of other files; folders inside it are not searched");
    let mut files: Vec<_> = std::fs::read_dir(path)?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<Result<_, _>>()?;
    files.retain(|file| !file.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b"."));
    files.sort();
    let mut of_folder = Contents::Nothing;
    for file in &files {
        let name = || file.display().to_string();
        let contents = match file.is_file() {
            true => std::fs::File::open(file).and_then(lines::probe).with_context(name)?,
            false => OTHER_FILES,
        };
        match contents {
            Contents::Nothing => {}
            Contents::Events => {
                read_file(file, sink).with_context(name)?;
            }
            Contents::Unreadable(seems) => {
                sink.notice(Notice::UnreadableFile(no_events(&name(), seems)))
            }
            Contents::OtherText(_) => sink.passed_over(file),
        }
        of_folder = of_folder.max(contents);
    }
    Ok(if matches!(of_folder, Contents::OtherText(_)) { OTHER_FILES } else { of_folder })
}
