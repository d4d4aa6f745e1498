//! What an archive holds at one moment.
//!
//! The listing says which files there are. Their descriptions come from the segments in `_index/`,
//! or, for a file that none of those covers, from the file itself.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use uuid::Uuid;

use crate::file::read_own_index;
use crate::index::{Catalog, IndexHasher, Key, Posting};
use crate::retention::{self, RetentionMark, generation_of};
use crate::store::{Gone, Listed, Unavailable};
use crate::{FileEntry, FileName, SeqSet, Store, in_order};

pub(crate) const INDEX_FOLDER: &str = "_index/";
/// The first request for a segment asks for this much, which is all of a small one.
const FIRST_READ: u64 = 1 << 20;
/// The most bytes of the files' own indexes that are kept in memory. The rest are read again.
const MAX_KEPT: usize = 32 << 20;

pub struct Snapshot {
    pub(crate) store: Arc<Store>,
    pub(crate) listing: Vec<Listed>,
    pub(crate) segments: Vec<Segment>,
    /// In the order of their names.
    pub files: Vec<ArchiveFile>,
    /// Files that the index lists, and whose events are neither in the archive nor expired.
    pub missing: Vec<ArchiveFile>,
    /// Files that do not belong in an archive, and that an outside engine would try to read.
    pub strays: Vec<String>,
    /// Parquet files whose description cannot be read, each with the reason.
    pub unreadable: Vec<(FileName, String)>,
    /// Index segments and retention marks that cannot be read, each with the reason.
    pub damaged: Vec<(String, String)>,
    pub retention: Option<RetentionMark>,
}

/// The path and the hash of each file in a segment, or why the segment cannot be read.
pub type FileHashes<'a> = Result<Vec<(&'a str, u64)>, String>;

pub struct ArchiveFile {
    pub name: FileName,
    pub entry: FileEntry,
    /// The segment that describes it, and the number that its first row group has there.
    pub(crate) described_by: (usize, u32),
}

pub(crate) struct Segment {
    pub file: Listed,
    /// Whether it is inside a Parquet file, and not in `_index/`.
    pub is_embedded: bool,
    pub size: u64,
    /// The entries have been moved to [`Snapshot::files`].
    pub catalog: Catalog,
    /// The paths of the files that it describes.
    pub paths: Vec<String>,
    /// Its bytes, if all of them have been read.
    whole: Option<Bytes>,
}

impl Snapshot {
    /// Lists the archive and reads its index.
    pub fn open(store: &Arc<Store>) -> anyhow::Result<Self> {
        Self::open_with(store, usize::MAX)
    }

    /// Like [`Self::open`], but leaves out all but `max_unindexed` of the files that `_index/` lacks.
    pub(crate) fn open_with(store: &Arc<Store>, max_unindexed: usize) -> anyhow::Result<Self> {
        let mut listing = store.list("")?;
        let mut attempts = 0;
        loop {
            let snapshot = Self::of_listing(store, listing, max_unindexed)?;
            attempts += 1;
            let is_sound = snapshot.missing.is_empty()
                && snapshot.unreadable.is_empty()
                && snapshot.damaged.is_empty();
            if is_sound || attempts == 10 {
                return Ok(snapshot);
            }
            // A listing is not atomic. It can miss both a merged file and the files that it replaces.
            listing = store.list("")?;
            if listing == snapshot.listing {
                return Ok(snapshot);
            }
        }
    }

    /// A new snapshot, or `None` if the archive still has the same files.
    pub fn refreshed(&self) -> anyhow::Result<Option<Self>> {
        (self.store.list("")? != self.listing).then(|| Self::open(&self.store)).transpose()
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Whether there is nothing at the location that belongs to an archive.
    pub fn is_blank(&self) -> bool {
        self.files.is_empty()
            && self.segments.is_empty()
            && self.unreadable.is_empty()
            && self.retention.is_none()
    }

    pub(crate) fn last_in(&self, folder: &str) -> Option<&Listed> {
        self.listing.iter().rfind(|file| generation_of(folder, &file.path).is_some())
    }

    pub(crate) fn listed(&self, path: &str) -> Option<&Listed> {
        self.listing
            .binary_search_by(|file| file.path.as_str().cmp(path))
            .ok()
            .map(|at| &self.listing[at])
    }

    fn of_listing(
        store: &Arc<Store>,
        listing: Vec<Listed>,
        max_unindexed: usize,
    ) -> anyhow::Result<Self> {
        let mut snapshot = Self {
            store: store.clone(),
            listing,
            segments: Vec::new(),
            files: Vec::new(),
            missing: Vec::new(),
            strays: Vec::new(),
            unreadable: Vec::new(),
            damaged: Vec::new(),
            retention: None,
        };
        let mut unindexed = BTreeMap::new();
        for file in &snapshot.listing {
            match FileName::parse(&file.path) {
                Some(name) => drop(unindexed.insert(file.path.clone(), name)),
                None => snapshot.strays.extend(is_visible(&file.path).then(|| file.path.clone())),
            }
        }
        if let Some(path) = snapshot.last_in(retention::FOLDER).map(|file| file.path.clone()) {
            match RetentionMark::read(store, &path) {
                Ok(mark) => snapshot.retention = Some(mark),
                Err(error) => snapshot.damaged.push((path, reason(error)?)),
            }
        }
        snapshot.read_index(&mut unindexed)?;
        snapshot.read_own_indexes(&Vec::from_iter(unindexed.into_iter().take(max_unindexed)))?;
        snapshot.files.sort_by_key(|file| file.name);
        if !snapshot.missing.is_empty() {
            let known = snapshot.accounted_for();
            snapshot.missing.retain(|file| {
                let known = known.get(&file.name.process);
                file.entry.seqs().any(|(first, last)| {
                    known.is_none_or(|known| !known.missing(first, last).is_empty())
                })
            });
        }
        Ok(snapshot)
    }

    /// The events that the files hold or that retention has removed.
    pub fn accounted_for(&self) -> HashMap<Uuid, SeqSet> {
        let mut known = HashMap::<_, SeqSet>::new();
        for file in &self.files {
            known.entry(file.name.process).or_default().extend(file.entry.seqs());
        }
        for (process, ranges) in self.retention.iter().flat_map(|mark| &mark.removed) {
            known.entry(*process).or_default().extend(ranges.iter().copied());
        }
        known
    }

    /// Reads the newest segment and those that it names.
    fn read_index(&mut self, unindexed: &mut BTreeMap<String, FileName>) -> anyhow::Result<()> {
        let Some(head) = self.last_in(INDEX_FOLDER).cloned() else { return Ok(()) };
        let store = self.store.clone();
        let first = read_segment(&store, &head);
        let others = first.iter().flat_map(|head| &head.catalog.others);
        // Compaction may have deleted one. Its files then count as not indexed.
        let others: Vec<_> = others.filter_map(|path| self.listed(path).cloned()).collect();
        let threads = if store.is_remote() { store.threads() } else { 1 };
        let rest = in_order(
            &others,
            threads,
            |file| read_segment(&store, file),
            |all| all.collect::<Vec<_>>(),
        );
        for (file, segment) in [(head, first)].into_iter().chain(others.into_iter().zip(rest)) {
            let mut segment = match segment {
                Ok(segment) => segment,
                Err(error) => {
                    self.damaged.push((file.path, reason(error)?));
                    continue;
                }
            };
            let mut first_group = 0;
            for (path, entry) in std::mem::take(&mut segment.catalog.files) {
                let described_by = (self.segments.len(), first_group);
                first_group += entry.groups.len() as u32;
                if let Some(name) = unindexed.remove(&path) {
                    self.files.push(ArchiveFile { name, entry, described_by });
                } else if let Some(name) =
                    FileName::parse(&path).filter(|_| self.listed(&path).is_none())
                {
                    self.missing.push(ArchiveFile { name, entry, described_by });
                }
                segment.paths.push(path);
            }
            self.segments.push(segment);
        }
        Ok(())
    }

    fn read_own_indexes(&mut self, files: &[(String, FileName)]) -> anyhow::Result<()> {
        let listed = |(path, name): &(String, FileName)| Some((self.listed(path)?.clone(), *name));
        let (store, files): (_, Vec<_>) =
            (self.store.clone(), files.iter().filter_map(listed).collect());
        let read = |(file, _): &(Listed, FileName)| {
            let bytes = own_index(&store, file)?;
            let mut catalog = Catalog::parse(&bytes)?;
            let (_, entry) = catalog.files.pop().context("its index is empty")?;
            anyhow::Ok((bytes, entry))
        };
        in_order(&files, store.threads(), read, |results| {
            let mut kept = 0;
            for ((file, name), result) in files.iter().zip(results) {
                let (bytes, entry) = match result {
                    Ok(read) => read,
                    Err(error) => {
                        self.unreadable.push((*name, reason(error)?));
                        continue;
                    }
                };
                kept += bytes.len();
                self.files.push(ArchiveFile {
                    name: *name,
                    entry,
                    described_by: (self.segments.len(), 0),
                });
                self.segments.push(Segment {
                    file: file.clone(),
                    is_embedded: true,
                    size: bytes.len() as u64,
                    catalog: Catalog::default(),
                    paths: vec![file.path.clone()],
                    whole: (kept <= MAX_KEPT).then_some(bytes),
                });
            }
            Ok(())
        })
    }

    /// For each segment in `_index/`: its path, and a hash of what it says about each file. A true
    /// segment gives the hash that [`inspect`](crate::inspect) computes from the file's rows.
    pub fn index_hashes(
        &self,
        hasher: &IndexHasher,
    ) -> anyhow::Result<Vec<(&str, FileHashes<'_>)>> {
        let mut all = Vec::new();
        for segment in self.segments.iter().filter(|segment| !segment.is_embedded) {
            let hashes = segment
                .bytes(&self.store)
                .and_then(|bytes| Catalog::parse(&bytes)?.hashes(&bytes, hasher));
            let paths = segment.paths.iter().map(String::as_str);
            match hashes {
                Ok(hashes) => {
                    all.push((segment.file.path.as_str(), Ok(paths.zip(hashes).collect())))
                }
                // Compaction has replaced it, so no query will use it again.
                Err(error) if error.is::<Gone>() => {}
                Err(error) => all.push((segment.file.path.as_str(), Err(reason(error)?))),
            }
        }
        Ok(all)
    }
}

/// Why a file's contents cannot be read. If the store itself fails, nothing can be said about the
/// file, and the error is passed on.
pub(crate) fn reason(error: anyhow::Error) -> anyhow::Result<String> {
    if error.is::<Unavailable>() { Err(error) } else { Ok(format!("{error:#}")) }
}

/// Spark skips names that start with `_` or `.`, but DuckDB's `date=*/*.parquet` does not.
fn is_visible(path: &str) -> bool {
    path.starts_with("date=") && path.ends_with(".parquet")
        || !path.split('/').any(|part| part.starts_with(['_', '.']))
}

pub(crate) fn own_index(store: &Store, file: &Listed) -> anyhow::Result<Bytes> {
    let read = |range| store.read_range(&file.path, range);
    store.size(file).and_then(|size| read_own_index(&read, size)).map_err(|error| {
        if error.is::<Unavailable>() { error.context(file.path.clone()) } else { error }
    })
}

fn read_segment(store: &Store, file: &Listed) -> anyhow::Result<Segment> {
    let size = store.size(file)?;
    let mut start = store
        .read_range(&file.path, 0..size.min(if store.is_remote() { FIRST_READ } else { 4096 }))?;
    let needed = Catalog::length(&start)?;
    if needed > start.len() {
        start = store.read_range(&file.path, 0..size.min(needed as u64))?;
    }
    Ok(Segment {
        file: file.clone(),
        is_embedded: false,
        size,
        catalog: Catalog::parse(&start)?,
        paths: Vec::new(),
        whole: (start.len() as u64 == size).then_some(start),
    })
}

impl Segment {
    pub fn bytes(&self, store: &Store) -> anyhow::Result<Bytes> {
        match &self.whole {
            Some(bytes) => Ok(bytes.clone()),
            None if self.is_embedded => own_index(store, &self.file),
            None => store.read(&self.file.path),
        }
    }

    /// Gives `each` the postings of every key that `is_wanted` accepts.
    pub fn postings(
        &self,
        store: &Store,
        is_wanted: impl Fn(&Key) -> bool,
        mut each: impl FnMut(&Key, Vec<Posting>),
    ) -> anyhow::Result<()> {
        // The keys of a file's own index are not kept, because there can be thousands of such files.
        let whole = if self.is_embedded { Some(self.bytes(store)?) } else { self.whole.clone() };
        let own = whole
            .as_ref()
            .filter(|_| self.is_embedded)
            .map(|bytes| Catalog::parse(bytes))
            .transpose()?;
        let lists: Vec<_> = own
            .as_ref()
            .unwrap_or(&self.catalog)
            .lists()
            .filter(|list| is_wanted(list.key))
            .collect();
        let max_gap = if store.is_remote() { FIRST_READ } else { 4096 };
        for near in lists.chunk_by(|a, b| b.bytes.start - a.bytes.end <= max_gap) {
            let range = near[0].bytes.start..near[near.len() - 1].bytes.end;
            let (part, offset) = match &whole {
                Some(bytes) => (bytes.clone(), 0),
                None => (store.read_range(&self.file.path, range.clone())?, range.start),
            };
            for list in near {
                each(list.key, list.decode(&part, offset)?);
            }
        }
        Ok(())
    }
}
