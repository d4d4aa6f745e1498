//! Follows a log file together with its rotated files, or all files of a folder.
//!
//! Names say little, because rotation changes them. Each poll therefore lists the files, and reads
//! those that have changed, oldest first. A file is known by its inode while that lasts. A new inode
//! that starts like a known log and has the same bytes at that log's mark is a copy of it, and is
//! read from the mark. That covers compression and `copytruncate`. Anything else is read from its
//! start.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use super::log_file::{Cursor, Mark, Opened, Stop, Text};
use crate::source::extract::Contents;
use crate::source::{Notice, Sink, no_events};

/// The newest files are kept open, so that they can be read to their end after they are deleted.
const OPEN_FILES: usize = 16;
/// How many marks are kept of files that are gone, for their copies.
const RETIRED_MARKS: usize = 1024;
/// A file that was moved out of sight is read until nobody has written to it for this long.
const MOVED_FILE_PATIENCE: Duration = Duration::from_secs(60);
/// A compressed file that is cut off counts as damaged once it has not changed for this long.
const COMPRESSION_PATIENCE: Duration = Duration::from_secs(10);
/// How often one poll lists the files again because a rotation got in the way.
const MAX_LISTINGS: usize = 16;

type Inode = (u64, u64);
/// The length of a file, and the time of its last change.
type Version = (u64, SystemTime);

fn inode(file: &Metadata) -> Inode {
    (file.dev(), file.ino())
}

fn version(file: &Metadata) -> Version {
    (file.len(), file.modified().unwrap_or(SystemTime::UNIX_EPOCH))
}

pub(super) struct LogFollower {
    folder: PathBuf,
    /// The one file that is followed. `None` for all files of the folder.
    file: Option<PathBuf>,
    logs: HashMap<Inode, Log>,
    retired: VecDeque<Mark>,
    has_read: bool,
}

#[derive(Default)]
struct Log {
    path: PathBuf,
    handle: Option<File>,
    /// What the file was like when it was last read to its end.
    version: Option<Version>,
    /// `None` until the file has a first line.
    cursor: Option<Cursor>,
    is_plain: bool,
    last_read: Option<Instant>,
    /// The sink has been told that the file cannot be read or has no events.
    is_reported: bool,
}

impl LogFollower {
    pub fn of_folder(folder: &Path) -> io::Result<Self> {
        fs::read_dir(folder)?;
        Ok(Self::new(folder.into(), None))
    }

    /// What the file's rotated files hold at this moment is not delivered.
    pub fn of_file(path: &Path) -> io::Result<Self> {
        File::open(path)?;
        let mut follower = Self::new(path.with_file_name("."), Some(path.into()));
        let mut rotated = follower.list()?;
        let current = fs::metadata(path).ok().as_ref().map(inode);
        rotated.retain(|(other, found)| other != path && Some(inode(found)) != current);
        for (path, found) in rotated {
            let cursor = cursor_at_end(&path, found.len()).ok().flatten();
            let (version, is_plain) = (Some(version(&found)), cursor.is_some());
            follower
                .logs
                .insert(inode(&found), Log { path, version, cursor, is_plain, ..Log::default() });
        }
        Ok(follower)
    }

    fn new(folder: PathBuf, file: Option<PathBuf>) -> Self {
        Self { folder, file, logs: HashMap::new(), retired: VecDeque::new(), has_read: false }
    }

    /// The folder, if it has become a journal.
    pub fn as_journal(&self) -> Option<&Path> {
        let has_no_log = self.file.is_none() && self.logs.values().all(|log| log.cursor.is_none());
        (has_no_log && kwitness_emitters::is_journal(&self.folder)).then_some(&self.folder)
    }

    pub fn poll(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        for _ in 0..MAX_LISTINGS {
            let listing = self.list()?;
            // The files of a journal that has just appeared must not be taken for logs.
            if self.as_journal().is_some() {
                return Ok(true);
            }
            self.read_unlisted(&listing, sink);
            if self.read_listed(&listing, sink) {
                break;
            }
        }
        Ok(std::mem::take(&mut self.has_read))
    }

    /// The files to read, oldest first.
    fn list(&self) -> io::Result<Vec<(PathBuf, Metadata)>> {
        let stem =
            self.file.as_deref().and_then(Path::file_name).map(|name| name.as_encoded_bytes());
        let is_wanted = |name: &[u8]| match stem {
            Some(stem) => matches!(name.strip_prefix(stem), Some([b'.' | b'-', b'0'..=b'9', ..])),
            None => !name.starts_with(b"."),
        };
        let mut paths = Vec::from_iter(self.file.clone());
        match fs::read_dir(&self.folder) {
            Ok(entries) => {
                for entry in entries {
                    let name = entry?.file_name();
                    paths
                        .extend(is_wanted(name.as_encoded_bytes()).then(|| self.folder.join(name)));
                }
            }
            // The emitter creates a deleted folder again, and one file can be read in a folder that
            // may not be listed.
            Err(error) if error.kind() == ErrorKind::NotFound || self.file.is_some() => {}
            Err(error) => return Err(error),
        }
        let describe =
            |path| fs::metadata(&path).ok().filter(Metadata::is_file).map(|it| (path, it));
        let mut files: Vec<_> = paths.into_iter().filter_map(describe).collect();
        // File times are coarse. Of two files with the same time, the rotated one has the longer name.
        files.sort_by_cached_key(|(path, found)| {
            let length = path.file_name().unwrap_or_default().len();
            (version(found).1, std::cmp::Reverse(length), path.clone())
        });
        Ok(files)
    }

    /// Reads the rest of the files that were deleted or moved away.
    fn read_unlisted(&mut self, listing: &[(PathBuf, Metadata)], sink: &mut impl Sink) {
        let listed: HashSet<_> = listing.iter().map(|(_, found)| inode(found)).collect();
        let mut unlisted: Vec<_> = self.logs.extract_if(|id, _| !listed.contains(id)).collect();
        unlisted.sort_by_key(|(_, log)| log.last_read);
        for (id, mut log) in unlisted {
            let mut may_grow = false;
            if let Some(file) = log.handle.take()
                && let Ok(found) = file.metadata()
            {
                self.read_file(&mut log, &file, &found, sink);
                may_grow = found.nlink() > 0
                    && log.last_read.is_some_and(|time| time.elapsed() < MOVED_FILE_PATIENCE);
                log.handle = Some(file);
            }
            match may_grow {
                true => drop(self.logs.insert(id, log)),
                false => self.retire(&mut log, sink),
            }
        }
    }

    /// Returns false if the listing is out of date.
    fn read_listed(&mut self, listing: &[(PathBuf, Metadata)], sink: &mut impl Sink) -> bool {
        for (index, (path, listed)) in listing.iter().enumerate() {
            if sink.is_done() {
                break;
            }
            let mut log = self.logs.remove(&inode(listed)).unwrap_or_default();
            log.path.clone_from(path);
            let is_current =
                log.version == Some(version(listed)) || self.read_log(&mut log, listed, sink);
            if index + OPEN_FILES < listing.len() {
                log.handle = None;
            }
            self.logs.insert(inode(listed), log);
            if !is_current {
                return false;
            }
        }
        true
    }

    /// Returns false if the path no longer leads to the listed file.
    fn read_log(&mut self, log: &mut Log, listed: &Metadata, sink: &mut impl Sink) -> bool {
        let file = log.handle.take().map_or_else(|| File::open(&log.path), Ok);
        match file.and_then(|file| Ok((file.metadata()?, file))) {
            Ok((found, file)) if inode(&found) == inode(listed) => {
                let is_current = self.read_file(log, &file, &found, sink);
                log.handle = Some(file);
                is_current
            }
            Err(error) if error.kind() != ErrorKind::NotFound => {
                log.report(error, sink);
                true
            }
            _ => false,
        }
    }

    /// Returns false if the file was rewritten. Its copy should then be read before it.
    fn read_file(
        &mut self,
        log: &mut Log,
        file: &File,
        found: &Metadata,
        sink: &mut impl Sink,
    ) -> bool {
        let is_recent = || !version(found).1.elapsed().is_ok_and(|age| age > COMPRESSION_PATIENCE);
        match self.read_text(log, file, found.len(), sink) {
            Ok(Stop::End) => log.version = Some(version(found)),
            Ok(Stop::Refused) => {}
            Ok(Stop::Rewritten) => {
                self.retire(log, sink);
                return false;
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof && is_recent() => {}
            Err(error) => {
                log.version = Some(version(found));
                log.report(error, sink);
            }
        }
        true
    }

    fn read_text(
        &mut self,
        log: &mut Log,
        file: &File,
        length: u64,
        sink: &mut impl Sink,
    ) -> io::Result<Stop> {
        let (mut text, head) = match &log.cursor {
            Some(cursor) if log.is_plain => (Text::plain(file, length), cursor.mark.head.clone()),
            _ => match Text::open(file, length)? {
                Opened::Text(text, head) => (text, head),
                Opened::TooShort => return Ok(Stop::End),
                Opened::Unsupported(seems) => {
                    self.report_contents(log, Contents::Unreadable(seems), sink);
                    return Ok(Stop::End);
                }
            },
        };
        log.is_plain = text.is_plain();
        let cursor = match &mut log.cursor {
            Some(cursor) => cursor,
            new => {
                let mark = self.mark_of_original(&head);
                let is_copy = mark.map_or(Ok(false), |mark| mark.holds_for(&mut text))?;
                let mark = match mark {
                    Some(mark) if is_copy => mark.clone(),
                    Some(_) if !log.is_plain => {
                        // It may only be cut off before the mark. If not, it is read from its start.
                        text.take_fault().map_or(Ok(()), Err)?;
                        *new = Some(Cursor::new(Mark::at_start(head)));
                        drop(text);
                        return self.read_text(log, file, length, sink);
                    }
                    _ => Mark::at_start(head),
                };
                new.insert(Cursor::new(mark))
            }
        };
        sink.begin(&log.path.display().to_string(), true);
        let before = cursor.mark.offset;
        let stop = cursor.read(&mut text, sink)?;
        if cursor.mark.offset > before {
            (self.has_read, log.last_read) = (true, Some(Instant::now()));
        }
        text.take_fault().filter(|_| stop != Stop::Refused).map_or(Ok(()), Err)?;
        // Only the start of a file says what it is.
        if let (0, contents) = (before, cursor.contents()) {
            self.report_contents(log, contents, sink);
        }
        Ok(stop)
    }

    /// The furthest mark in a log that starts with `head`.
    fn mark_of_original(&self, head: &[u8]) -> Option<&Mark> {
        let current = self.logs.values().filter_map(|log| Some(&log.cursor.as_ref()?.mark));
        current.chain(&self.retired).filter(|mark| mark.head == head).max_by_key(|mark| mark.offset)
    }

    fn retire(&mut self, log: &mut Log, sink: &mut impl Sink) {
        self.retired.extend(log.cursor.take().map(|cursor| cursor.finish(sink)));
        self.retired.drain(..self.retired.len().saturating_sub(RETIRED_MARKS));
        (log.version, log.is_reported) = (None, false);
    }

    fn report_contents(&self, log: &mut Log, contents: Contents, sink: &mut impl Sink) {
        let (Contents::OtherText(seems) | Contents::Unreadable(seems)) = contents else { return };
        if std::mem::replace(&mut log.is_reported, true) {
            return;
        }
        let what = no_events(&log.path.display().to_string(), seems);
        match contents {
            _ if self.file.as_ref() == Some(&log.path) => sink.notice(Notice::NoEvents(what)),
            Contents::Unreadable(_) => sink.notice(Notice::UnreadableFile(what)),
            _ => sink.passed_over(&log.path),
        }
    }
}

impl Log {
    fn report(&mut self, error: io::Error, sink: &mut impl Sink) {
        if !std::mem::replace(&mut self.is_reported, true) {
            sink.damage(format!("cannot read {}: {error}", self.path.display()));
        }
    }
}

/// `None` for a compressed file, which will not grow.
fn cursor_at_end(path: &Path, length: u64) -> io::Result<Option<Cursor>> {
    let file = File::open(path)?;
    Ok(match Text::open(&file, length)? {
        Opened::Text(mut text, head) if text.is_plain() => {
            Some(Cursor::new(Mark::at_end(head, &mut text, length)?))
        }
        _ => None,
    })
}
