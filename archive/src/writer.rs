//! Adds events to an archive, each of them once.
//!
//! Before an event is added, the writer looks whether a file of its process and day has it already.
//! That makes it safe to offer events again after a crash, and to import a trail twice.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use kwitness_events::Timestamp;
use uuid::Uuid;

use crate::file::{FileWriter, Finished};
use crate::index::Catalog;
use crate::indexing::{Effort, update_index};
use crate::rows::{Column, Splitter};
use crate::snapshot::{own_index, reason};
use crate::store::{Gone, Listed};
use crate::{Day, FileName, SeqSet, Store};

/// [`Writer::is_full`] is true once the open files take this much memory.
const MAX_MEMORY: usize = 64 << 20;
const MAX_OPEN_FILES: usize = 64;

pub struct Writer {
    store: Arc<Store>,
    splitter: Splitter,
    streams: BTreeMap<(Uuid, Day), Stream>,
    /// Files that are encoded, but not yet stored.
    finished: Vec<Finished>,
    /// The last event that was offered. It is in the archive or on its way there.
    last: Option<(Uuid, u64)>,
    has_full_file: bool,
    files_written: u64,
}

/// The events of one process on one day.
#[derive(Default)]
struct Stream {
    /// The events in stored and finished files, as far as those have been looked into.
    archived: SeqSet,
    /// Stored files that have not been looked into, because no event in their range was offered.
    unread: Vec<(FileName, Listed)>,
    /// The lowest and the highest `seq` in the names of `unread`.
    unread_span: (u64, u64),
    open: Option<Box<FileWriter>>,
    /// The events in the open file, as ascending ranges.
    in_open: Vec<(u64, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pushed {
    Added,
    /// The archive has an event with this process and `seq` already.
    Repeat,
    NotAnEvent,
}

impl Writer {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            splitter: Splitter::default(),
            streams: BTreeMap::new(),
            finished: Vec::new(),
            last: None,
            has_full_file: false,
            files_written: 0,
        }
    }

    /// Takes one line, without its line break. It is durable only after [`Self::flush`]. After an
    /// error the line can be offered again.
    ///
    /// A process's events should come in the order of their `seq`. Each step back starts a new file.
    pub fn push(&mut self, line: &[u8]) -> anyhow::Result<Pushed> {
        let Some(cells) = self.splitter.split(line) else { return Ok(Pushed::NotAnEvent) };
        let process =
            cells.text(Column::ProcessUuid).and_then(|text| Uuid::try_parse_ascii(text).ok());
        let (Some(process), Some(seq @ 1..), Some(time), Some([_, ..])) = (
            process,
            cells.int(Column::Seq),
            cells.int(Column::Timestamp),
            cells.text(Column::Event),
        ) else {
            return Ok(Pushed::NotAnEvent);
        };
        let (seq, day) = (seq as u64, Day::of(Timestamp::from_micros(time)));
        let stream = match self.streams.entry((process, day)) {
            std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::btree_map::Entry::Vacant(new) => {
                new.insert(Stream::list(&self.store, process, day)?)
            }
        };
        let is_repeat = match stream.has(&self.store, seq) {
            Ok(is_repeat) => is_repeat,
            // Compaction has replaced a file since the listing.
            Err(error) if error.is::<Gone>() => {
                let listed = Stream::list(&self.store, process, day)?;
                (stream.unread, stream.unread_span) = (listed.unread, listed.unread_span);
                stream.has(&self.store, seq)?
            }
            Err(error) => return Err(error),
        };
        let follows_last = self.last.replace((process, seq)) == Some((process, seq - 1));
        if is_repeat {
            return Ok(Pushed::Repeat);
        }
        if stream.open.as_ref().is_some_and(|file| file.last_seq() > seq || file.is_full()) {
            self.finished.extend(stream.finish()?);
        }
        let file = match &mut stream.open {
            Some(file) => file,
            none => {
                let has_predecessor = follows_last || stream.archived.contains(seq - 1);
                none.insert(Box::new(FileWriter::new(process, day, seq, has_predecessor)?))
            }
        };
        file.push(seq, line, cells)?;
        match stream.in_open.last_mut() {
            Some((_, last)) if *last + 1 == seq => *last = seq,
            _ => stream.in_open.push((seq, seq)),
        }
        self.has_full_file |= file.is_full();
        if file.rows() % 256 == 1 {
            let open = || self.streams.values().filter_map(|stream| stream.open.as_ref());
            self.has_full_file |= open().count() >= MAX_OPEN_FILES
                || open().map(|file| file.memory()).sum::<usize>() >= MAX_MEMORY;
        }
        Ok(Pushed::Added)
    }

    /// Whether it is time to flush, because a file has its full size or memory is short.
    pub fn is_full(&self) -> bool {
        self.has_full_file || !self.finished.is_empty()
    }

    /// Returns once every event that was pushed is durable. After an error it can be called again.
    pub fn flush(&mut self) -> anyhow::Result<()> {
        let idle: Vec<_> = self
            .streams
            .iter()
            .filter(|(_, stream)| stream.open.is_none())
            .map(|(key, _)| *key)
            .collect();
        for stream in self.streams.values_mut() {
            self.finished.extend(stream.finish()?);
        }
        // A file that claims a predecessor is stored after it.
        self.finished.sort_by_key(|file| std::cmp::Reverse(file.name.first_seq));
        while let Some(file) = self.finished.last() {
            self.store.create(&file.name.to_string(), file.bytes.clone())?;
            self.finished.pop();
            self.files_written += 1;
        }
        if idle.len() > MAX_OPEN_FILES {
            idle.iter().for_each(|key| drop(self.streams.remove(key)));
        }
        self.has_full_file = false;
        Ok(())
    }

    pub fn files_written(&self) -> u64 {
        self.files_written
    }

    /// Adds the latest files to the index, in little memory.
    pub fn index_recent(&self) -> anyhow::Result<()> {
        update_index(&self.store, Effort::Light)
    }

    /// Adds every file to the index.
    pub fn index_all(&self) -> anyhow::Result<()> {
        update_index(&self.store, Effort::Full)
    }
}

impl Stream {
    fn list(store: &Store, process: Uuid, day: Day) -> anyhow::Result<Self> {
        let list = || {
            let all = store
                .list(&format!("date={day}"))
                .with_context(|| format!("cannot list {}", store.location()))?;
            let named =
                all.into_iter().filter_map(|file| Some((FileName::parse(&file.path)?, file)));
            anyhow::Ok(named.filter(|(name, _)| name.process == process).collect::<Vec<_>>())
        };
        // One listing can miss both a merged file and the files that it replaces.
        let (mut unread, mut again) = (list()?, list()?);
        while unread != again {
            (unread, again) = (again, list()?);
        }
        let names = || unread.iter().map(|(name, _)| name);
        let unread_span = (
            names().map(|name| name.first_seq).min().unwrap_or(0),
            names().map(|name| name.last_seq).max().unwrap_or(0),
        );
        Ok(Self { unread, unread_span, ..Self::default() })
    }

    fn has(&mut self, store: &Store, seq: u64) -> anyhow::Result<bool> {
        let in_open = self.in_open.last().is_some_and(|(_, last)| seq <= *last)
            && self.in_open[self.in_open.partition_point(|(_, last)| *last < seq)].0 <= seq;
        while !in_open && !self.archived.contains(seq) {
            let may_have =
                |(name, _): &(FileName, Listed)| (name.first_seq..=name.last_seq).contains(&seq);
            let is_in_span = (self.unread_span.0..=self.unread_span.1).contains(&seq);
            let Some(at) = is_in_span.then(|| self.unread.iter().position(may_have)).flatten()
            else {
                return Ok(false);
            };
            match own_index(store, &self.unread[at].1).and_then(|segment| Catalog::parse(&segment))
            {
                Ok(catalog) => {
                    self.archived.extend(catalog.files.iter().flat_map(|(_, entry)| entry.seqs()))
                }
                Err(error) if error.is::<Gone>() => return Err(error),
                // The events of a damaged file are written again, which is how to restore them.
                Err(error) => drop(reason(error)?),
            }
            self.unread.swap_remove(at);
        }
        Ok(true)
    }

    fn finish(&mut self) -> anyhow::Result<Option<Finished>> {
        let finished = self.open.take().map(|file| file.finish()).transpose()?;
        self.archived.extend(finished.iter().flat_map(|file| file.seqs.iter().copied()));
        self.in_open = Vec::new();
        Ok(finished)
    }
}
