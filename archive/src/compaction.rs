//! Merges small files, and removes the days that retention no longer keeps.
//!
//! Each step first writes and then deletes, so a kill at any point loses nothing. What it can leave
//! is an event in two files. Readers in kwitness allow for that, and the next run resolves it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use kwitness_events::Timestamp;

use crate::file::{FileWriter, MAX_FILE_BYTES, MAX_FILE_ROWS};
use crate::indexing::{Effort, delete_unused_segments, update_index};
use crate::name::content_hash;
use crate::read::{LineSink, Order, Unit, Wanted, merge};
use crate::retention::{self, RetentionMark};
use crate::rows::{Column, Splitter};
use crate::snapshot::{ArchiveFile, reason};
use crate::store::Gone;
use crate::{Day, FORMAT_VERSION, FileName, SeqSet, Snapshot, Store};

/// What a run has done.
#[derive(Debug, Default)]
pub struct Compaction {
    pub merged_files: usize,
    pub written_files: usize,
    pub expired_files: usize,
    pub expired_days: usize,
    /// Files that were left as they are, because something is wrong with them.
    pub problems: Vec<String>,
}

/// How many of how many events have been merged.
#[derive(Clone, Copy)]
pub struct Step {
    pub done: u64,
    pub total: u64,
}

/// Removes the days before `keep_from`, and merges the small files of each process and day.
pub fn compact(
    store: &Arc<Store>,
    keep_from: Option<Day>,
    mut progress: impl FnMut(Step),
) -> anyhow::Result<Compaction> {
    let mut done = Compaction::default();
    // With every file in the index, a reader notices when its listing has missed some.
    update_index(store, Effort::Full)?;
    let snapshot = Snapshot::open(store)?;
    done.problems.extend(
        snapshot.unreadable.iter().map(|(name, why)| format!("{name} cannot be read: {why}")),
    );
    if let Some(day) = keep_from {
        expire(&snapshot, day, &mut done)?;
    }
    let kept: Vec<_> = snapshot
        .files
        .iter()
        .filter(|file| keep_from.is_none_or(|day| file.name.day >= day))
        .collect();
    let same_stream = |a: &&ArchiveFile, b: &&ArchiveFile| {
        (a.name.day, a.name.process) == (b.name.day, b.name.process)
    };
    let bins: Vec<_> =
        kept.chunk_by(same_stream).flat_map(bins).filter(|bin| bin.len() > 1).collect();
    let mut step =
        Step { done: 0, total: bins.iter().flatten().map(|file| file.entry.rows()).sum() };
    for bin in bins {
        match merge_files(store, &bin, |rows| progress(Step { done: step.done + rows, ..step })) {
            Ok(written) => {
                (done.merged_files, done.written_files) =
                    (done.merged_files + bin.len(), done.written_files + written.len());
                let mut replaced = bin.iter().filter(|file| !written.contains(&file.name));
                replaced.try_for_each(|file| store.delete(&file.name.to_string()))?;
            }
            // Another compaction has merged it.
            Err(error) if error.is::<Gone>() => {}
            Err(error) => done.problems.push(reason(error)?),
        }
        step.done += bin.iter().map(|file| file.entry.rows()).sum::<u64>();
    }
    drop(snapshot);
    update_index(store, Effort::Full)?;
    delete_unused_segments(&Snapshot::open(store)?)?;
    store.tidy();
    Ok(done)
}

fn expire(snapshot: &Snapshot, keep_from: Day, done: &mut Compaction) -> anyhow::Result<()> {
    let previous = snapshot.last_in(retention::FOLDER).map(|file| file.path.as_str());
    if let Some((path, why)) =
        snapshot.damaged.iter().find(|(path, _)| Some(path.as_str()) == previous)
    {
        anyhow::bail!("cannot read {path}: {why}");
    }
    let is_old = |file: &&ArchiveFile| file.name.day < keep_from;
    let mut mark = snapshot.retention.clone().unwrap_or_default();
    let mut removed = BTreeMap::<_, SeqSet>::new();
    for (process, ranges) in &mark.removed {
        removed.entry(*process).or_default().extend(ranges.iter().copied());
    }
    // The missing files include those that a bucket's lifecycle rule has deleted.
    for file in snapshot.files.iter().chain(&snapshot.missing).filter(is_old) {
        removed.entry(file.name.process).or_default().extend(file.entry.seqs());
    }
    let removed =
        removed.into_iter().map(|(process, seqs)| (process, seqs.ranges().collect())).collect();
    if mark.removed != removed {
        mark = RetentionMark {
            version: FORMAT_VERSION,
            before: mark.before.max(keep_from.start()),
            at: Timestamp::now(),
            removed,
        };
        mark.write(&snapshot.store, previous)?;
    }
    let old: Vec<_> = snapshot.files.iter().filter(is_old).collect();
    old.iter().try_for_each(|file| snapshot.store.delete(&file.name.to_string()))?;
    done.expired_files = old.len();
    done.expired_days = old.chunk_by(|a, b| a.name.day == b.name.day).count();
    Ok(())
}

/// Sorts the files of one process and day into groups that each become one file. Files that overlap
/// always go together. Otherwise a file of half the full size is left alone, so that an event is not
/// written again and again.
fn bins<'a>(files: &[&'a ArchiveFile]) -> Vec<Vec<&'a ArchiveFile>> {
    let size = |file: &ArchiveFile| {
        let bytes = file.entry.groups.last().map_or(0, |group| group.bytes.1);
        (file.entry.rows() as f64 / MAX_FILE_ROWS as f64).max(bytes as f64 / MAX_FILE_BYTES as f64)
    };
    let (mut bins, mut filled, mut last_seq) = (Vec::<Vec<&ArchiveFile>>::new(), 0.0, 0);
    for &file in files {
        match bins.last_mut() {
            Some(bin)
                if file.name.first_seq <= last_seq
                    || size(bin[0]).max(size(file)) < 0.5 && filled + size(file) <= 1.0 =>
            {
                bin.push(file);
                filled += size(file);
            }
            _ => {
                bins.push(vec![file]);
                filled = size(file);
            }
        }
        last_seq = last_seq.max(file.name.last_seq);
    }
    bins
}

/// Writes the events of `files` to new files, and returns their names.
fn merge_files(
    store: &Arc<Store>,
    files: &[&ArchiveFile],
    progress: impl FnMut(u64),
) -> anyhow::Result<Vec<FileName>> {
    // Merging would give an edited file a name that matches it again.
    for file in files {
        let bytes = store.read(&file.name.to_string())?;
        ensure!(
            content_hash(&bytes) == file.name.hash,
            "{} was changed after it was written",
            file.name
        );
        // The row groups to copy are taken from the index, and a forged one must not make rows vanish.
        let read =
            |range: std::ops::Range<u64>| Ok(bytes.slice(range.start as usize..range.end as usize));
        let own =
            crate::index::Catalog::parse(&crate::file::read_own_index(&read, bytes.len() as u64)?)?;
        ensure!(
            own.files.first().map(|(_, entry)| entry) == Some(&file.entry),
            "the index does not match {}",
            file.name
        );
    }
    let units = files.iter().flat_map(|&file| {
        file.entry.groups.iter().map(move |group| Unit { file, group, only: None })
    });
    let mut output = Output {
        store,
        first: files[0],
        splitter: Splitter::default(),
        open: None,
        last: (0, Vec::new()),
        written: Vec::new(),
        error: None,
        progress,
    };
    merge(store, units.collect(), &Wanted::default(), &Order::default(), &mut output)?;
    output.error.take().map_or(Ok(()), Err)?;
    output.store_open_file()?;
    Ok(output.written)
}

struct Output<'a, P> {
    store: &'a Store,
    first: &'a ArchiveFile,
    splitter: Splitter,
    open: Option<FileWriter>,
    /// The last `seq` and its line.
    last: (u64, Vec<u8>),
    written: Vec<FileName>,
    error: Option<anyhow::Error>,
    progress: P,
}

impl<P> Output<'_, P> {
    fn push(&mut self, line: &[u8]) -> anyhow::Result<()> {
        let FileName { process, day, .. } = self.first.name;
        let cells = self
            .splitter
            .split(line)
            .with_context(|| format!("a row of process {process} on {day} is not an event"))?;
        let seq = cells.int(Column::Seq).unwrap_or(0) as u64;
        if seq <= self.last.0 {
            ensure!(
                line == self.last.1,
                "the files of {day} disagree about event {seq} of process {process}"
            );
            return Ok(());
        }
        if self.open.as_ref().is_some_and(FileWriter::is_full) {
            self.store_open_file()?;
        }
        let file = match &mut self.open {
            Some(file) => file,
            none => {
                let has_predecessor = if self.last.0 == 0 {
                    self.first.entry.has_predecessor
                } else {
                    self.last.0 + 1 == seq
                };
                none.insert(FileWriter::new(process, day, seq, has_predecessor)?)
            }
        };
        self.last.0 = seq;
        line.clone_into(&mut self.last.1);
        file.push(seq, line, cells)
    }

    fn store_open_file(&mut self) -> anyhow::Result<()> {
        let Some(file) = self.open.take() else { return Ok(()) };
        let finished = file.finish()?;
        self.store.create(&finished.name.to_string(), finished.bytes)?;
        self.written.push(finished.name);
        Ok(())
    }

    fn flow(&self) -> ControlFlow<()> {
        if self.error.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl<P: FnMut(u64)> LineSink for Output<'_, P> {
    fn line(&mut self, line: &[u8]) -> ControlFlow<()> {
        if self.error.is_none() {
            self.error = self.push(line).err();
        }
        self.flow()
    }

    fn progress(&mut self, done: u64, _: u64) -> ControlFlow<()> {
        (self.progress)(done);
        self.flow()
    }

    fn damage(&mut self, what: String) {
        self.error = Some(anyhow!(what));
    }
}
