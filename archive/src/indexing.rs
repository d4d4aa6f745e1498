//! Brings `_index/` up to date.
//!
//! A new segment covers the files that no segment does, and absorbs the smaller segments, so that a
//! reader needs few. It names the segments that stay in use, and readers start from the newest.
//! Writers need no lock: if two write at once, one segment loses, and the next update covers its files.

use std::collections::HashSet;
use std::sync::Arc;

use crate::index::SegmentBuilder;
use crate::retention::{generation_of, next_path};
use crate::snapshot::{INDEX_FOLDER, reason};
use crate::{Snapshot, Store};

/// How much one update may do.
#[derive(Clone, Copy)]
pub(crate) enum Effort {
    /// For a running proxy, in little memory. It deletes nothing.
    Light,
    /// For a command. It covers every file, and rewrites the segments that list replaced files.
    Full,
}

pub(crate) fn update_index(store: &Arc<Store>, effort: Effort) -> anyhow::Result<()> {
    let (max_size, max_files) = match effort {
        Effort::Light => (8 << 20, 64),
        Effort::Full => (64 << 20, usize::MAX),
    };
    let snapshot = Snapshot::open_with(store, max_files)?;
    // A file that has gone for no good reason stays in the index, so that `verify` goes on reporting it.
    let mut wanted: HashSet<_> =
        snapshot.files.iter().chain(&snapshot.missing).map(|file| file.name.to_string()).collect();
    let is_stale = |paths: &[String]| {
        matches!(effort, Effort::Full) && paths.iter().any(|path| !wanted.contains(path))
    };
    let (mut absorbed, mut kept): (Vec<_>, Vec<_>) = snapshot
        .segments
        .iter()
        .partition(|segment| segment.is_embedded || is_stale(&segment.paths));
    if absorbed.is_empty()
        && snapshot.damaged.iter().all(|(path, _)| !path.starts_with(INDEX_FOLDER))
    {
        return Ok(());
    }
    kept.sort_by_key(|segment| std::cmp::Reverse(segment.size));
    let mut size: u64 = absorbed.iter().map(|segment| segment.size).sum();
    while let Some(smallest) = kept.pop_if(|segment| {
        size + segment.size <= max_size
            && (matches!(effort, Effort::Full) || segment.size <= (4 * size).max(1 << 20))
    }) {
        size += smallest.size;
        absorbed.insert(0, smallest);
    }

    let mut in_use: Vec<_> = kept.iter().map(|segment| segment.file.path.clone()).collect();
    for segment in &kept {
        segment.paths.iter().for_each(|path| drop(wanted.take(path)));
    }
    let mut newest = snapshot.last_in(INDEX_FOLDER).map(|file| file.path.clone());
    let mut write = |builder: SegmentBuilder| {
        let bytes = builder.finish(in_use.clone());
        let path = next_path(INDEX_FOLDER, newest.as_deref(), &bytes, "kwi");
        store.create(&path, bytes.into())?;
        in_use.push(path.clone());
        newest = Some(path);
        anyhow::Ok(())
    };
    let mut builder = SegmentBuilder::default();
    for segment in absorbed {
        if !builder.is_empty() && builder.size as u64 + segment.size > max_size {
            write(std::mem::take(&mut builder))?;
        }
        let path = |own: &str| {
            wanted.take(if segment.is_embedded { segment.file.path.as_str() } else { own })
        };
        // The files of a segment that cannot be read are left to the next update.
        if let Err(error) = segment.bytes(store).and_then(|bytes| builder.append(&bytes, path)) {
            reason(error)?;
        }
    }
    write(builder)
}

/// Deletes the segments that are older than the newest, and that it does not name.
pub(crate) fn delete_unused_segments(snapshot: &Snapshot) -> anyhow::Result<()> {
    let segments =
        snapshot.listing.iter().filter(|file| generation_of(INDEX_FOLDER, &file.path).is_some());
    let is_used = |path: &str| snapshot.segments.iter().any(|segment| segment.file.path == path);
    let newest = snapshot.last_in(INDEX_FOLDER);
    let mut unused = segments.filter(|file| Some(*file) != newest && !is_used(&file.path));
    unused.try_for_each(|file| snapshot.store.delete(&file.path))
}
