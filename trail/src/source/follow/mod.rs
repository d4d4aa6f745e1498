//! Follows a source: delivers the events that it holds, and then those that are added to it.
//!
//! Invariants:
//! - No event is missed that the source still holds at the next poll. Where that cannot be told
//!   apart from a repeat, the event is delivered again, so the sink must drop duplicates.
//! - A line is delivered only once it is complete.
//! - Memory grows with the number of files in a folder, but not with the number of events.

mod archive;
mod journal;
mod log_file;
mod log_files;
mod stream;
#[cfg(test)]
mod tests;
mod topic;

use std::time::Duration;

use anyhow::Context;

use self::archive::ArchiveFollower;
use self::journal::JournalFollower;
use self::log_files::LogFollower;
use self::stream::StreamFollower;
use self::topic::TopicFollower;
use super::{Sink, Source};
use crate::filter::Filter;

/// Reads one source as it grows. Poll several in turn to follow them together.
pub struct Follower {
    name: String,
    kind: Kind,
    filter: Filter,
}

enum Kind {
    Archive(Box<ArchiveFollower>),
    Logs(LogFollower),
    Journal(JournalFollower),
    Stream(StreamFollower),
    Topic(TopicFollower),
}

impl Follower {
    /// How long to wait after a poll that found nothing.
    pub const PAUSE: Duration = Duration::from_millis(100);

    /// Fails if the source does not exist or cannot be reached.
    pub fn open(source: &Source) -> anyhow::Result<Self> {
        Self::open_filtered(source, &Filter::default())
    }

    /// Lets the source leave out events that cannot match `filter`.
    pub fn open_filtered(source: &Source, filter: &Filter) -> anyhow::Result<Self> {
        let name = source.to_string();
        let kind =
            Kind::open(source, &name, filter).with_context(|| format!("cannot read {name}"))?;
        Ok(Self { name, kind, filter: filter.clone() })
    }

    /// Gives `sink` what is new, and returns whether there was anything. The first poll gives all
    /// that the source holds. A poll does not wait for more, and ends even if a writer never pauses.
    ///
    /// Once the sink has refused a line, later polls may repeat or leave out the lines around it.
    pub fn poll(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        // A journal's folder is empty until its proxy has started.
        if let Kind::Logs(logs) = &self.kind
            && let Some(folder) = logs.as_journal()
        {
            self.kind = Kind::Journal(JournalFollower::new(folder));
        }
        // So is an archive's.
        if matches!(self.kind, Kind::Logs(_))
            && let Some(location) = Source::Path(self.name.clone().into()).archive()
        {
            self.kind = Kind::Archive(Box::new(ArchiveFollower::open(&location, &self.filter)?));
        }
        let polled = match &mut self.kind {
            Kind::Archive(archive) => archive.poll(sink),
            Kind::Logs(logs) => logs.poll(sink),
            Kind::Journal(journal) => journal.poll(sink),
            Kind::Stream(stream) => stream.poll(sink),
            Kind::Topic(topic) => topic.poll(sink),
        };
        polled.with_context(|| format!("cannot read {}", self.name))
    }

    /// For a reader that wants only what is added from now on. `sink` may still get what the source
    /// holds, and should ignore the matches among that.
    pub fn catch_up(&mut self, sink: &mut impl Sink) -> anyhow::Result<()> {
        match &mut self.kind {
            Kind::Archive(archive) => archive.skip_present(),
            _ => drop(self.poll(sink)?),
        }
        Ok(())
    }

    /// Whether the source is a pipe that has been closed. Other sources never end.
    pub fn has_ended(&self) -> bool {
        matches!(&self.kind, Kind::Stream(stream) if stream.has_ended())
    }
}

impl Kind {
    fn open(source: &Source, name: &str, filter: &Filter) -> anyhow::Result<Self> {
        Ok(match &*source.resolved() {
            Source::Archive(location) => {
                Self::Archive(Box::new(ArchiveFollower::open(location, filter)?))
            }
            Source::Stdin => Self::Stream(StreamFollower::start(name, || Ok(std::io::stdin()))?),
            Source::Topic(topic) => Self::Topic(TopicFollower::open(topic)?),
            Source::Path(path) => match std::fs::metadata(path)? {
                found if found.is_file() => Self::Logs(LogFollower::of_file(path)?),
                _ if kwitness_emitters::is_journal(path) => {
                    Self::Journal(JournalFollower::new(path))
                }
                found if found.is_dir() => Self::Logs(LogFollower::of_folder(path)?),
                _ => {
                    let pipe = path.clone();
                    Self::Stream(StreamFollower::start(name, || std::fs::File::open(pipe))?)
                }
            },
        })
    }
}

impl Source {
    /// Gives every event of the source to `sink`, and then each new one, until the sink
    /// [is done](Sink::is_done) or a pipe is closed.
    pub fn follow(&self, sink: &mut impl Sink) -> anyhow::Result<()> {
        let mut follower = Follower::open(self)?;
        while !sink.is_done() && !follower.has_ended() {
            if !follower.poll(sink)? {
                std::thread::sleep(Follower::PAUSE);
            }
        }
        Ok(())
    }
}
