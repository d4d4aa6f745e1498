//! The places that a trail is read from. A [`Source`] gives each event to a [`Sink`] as one JSON
//! line.
//!
//! [`Source::read_filtered`] lets a source skip events, under these rules:
//! - It skips no event that could match the filter.
//! - It skips no process event, no `AdminChange`, and no event that is sampled for ordering.
//!   `is_context_event` in `header.rs` defines these.
//! - It reports what it skips through [`Sink::skipped`], and delivers the events on both sides of
//!   that range.
//! - A skipped range does not span the filter's `since` or `until`.
//!
//! A reader can therefore still tell skipped events from missing ones. A journal can keep these
//! rules, because each of its frames is a checksummed run of consecutive events. Log files and the
//! audit topic cannot tell which events a part of them holds without reading it, so they skip
//! nothing.
//!
//! An archive skips in another way. It describes all that it holds through [`Sink::outline`], and
//! then delivers only the events that may match.

mod archive;
mod decode;
mod envelope;
mod extract;
pub mod follow;
mod journal;
mod json;
mod lines;
mod prefix;
mod sink;
#[cfg(test)]
mod tests;
mod topic;
mod watched;

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use anyhow::Context;
use kwitness_archive::{Location, is_archive};

pub(crate) use self::archive::introduce;
pub use self::archive::open_archive;
use self::extract::Contents;
pub use self::sink::{Notice, Sink, Skipped};
pub use self::topic::Topic;
pub use self::watched::Watched;
use crate::filter::Filter;

#[derive(Clone, Debug)]
pub enum Source {
    /// A log file, compressed or not; a folder of them; a journal; or an archive's folder.
    Path(PathBuf),
    Stdin,
    Topic(Topic),
    Archive(Location),
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Stdin => f.write_str("standard input"),
            Self::Topic(topic) => topic.fmt(f),
            Self::Archive(location) => location.fmt(f),
        }
    }
}

impl Source {
    /// Parses a path, `-` for standard input, `kafka://HOST:PORT/TOPIC` or `s3://BUCKET/PREFIX`.
    /// `properties` are librdkafka properties for the consumer of a topic.
    pub fn parse(text: &str, properties: &[(String, String)]) -> Result<Self, String> {
        match text.strip_prefix("kafka://") {
            Some(rest) => Topic::parse(rest, properties).map(Self::Topic),
            None if text == "-" => Ok(Self::Stdin),
            None if text.to_lowercase().starts_with("s3://") => {
                Location::parse(text).map(Self::Archive)
            }
            None => Ok(Self::Path(text.into())),
        }
    }

    /// The source as [`Self::Archive`] if it is the path of one.
    fn resolved(&self) -> Cow<'_, Self> {
        match self {
            Self::Path(path) if is_archive(path) => {
                Cow::Owned(Self::Archive(Location::Folder(path.clone())))
            }
            other => Cow::Borrowed(other),
        }
    }

    /// Where the archive is, if the source is one.
    pub fn archive(&self) -> Option<Location> {
        if let Self::Archive(location) = &*self.resolved() { Some(location.clone()) } else { None }
    }

    /// Where the archive is, if the sources are one archive and nothing else. Such a trail comes
    /// without repeats and in order.
    pub fn sole_archive(sources: &[Self]) -> Option<Location> {
        if let [only] = sources { only.archive() } else { None }
    }

    /// Gives every event of the source to `sink`.
    pub fn read(&self, sink: &mut impl Sink) -> anyhow::Result<()> {
        self.read_filtered(&Filter::default(), sink)
    }

    /// Gives `sink` at least the events that match `filter`. The source may skip others, under the
    /// rules in [this module's description](self), but the sink must still apply the filter itself.
    pub fn read_filtered(&self, filter: &Filter, sink: &mut impl Sink) -> anyhow::Result<()> {
        if sink.is_done() {
            return Ok(());
        }
        let name = self.to_string();
        let contents = match &*self.resolved() {
            Self::Archive(location) => open_archive(location)
                .and_then(|snapshot| archive::read(&snapshot, filter, Default::default(), sink))
                .map(|()| Contents::Events),
            Self::Path(path) if !path.is_dir() => read_file(path, sink),
            Self::Path(path) if kwitness_emitters::is_journal(path) => {
                journal::read(path, filter, sink)
            }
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
        if sink.is_done() {
            break;
        }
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
