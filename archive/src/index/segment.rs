//! The bytes of an index segment: a header, the catalog, and the posting lists.
//!
//! A reader fetches the catalog, and then only the lists of the keys that it wants. The catalog and
//! each list have a checksum, so that damage cannot pass for an empty answer.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::describe::Description;
use super::entry::{FileEntry, IndexHasher, Key, Posting};
use crate::FORMAT_VERSION;

const MAGIC: &[u8; 4] = b"KWIX";
/// The magic bytes, the version, and the length and checksum of the catalog.
const HEADER: usize = 16;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Catalog {
    /// The other segments that were in use when this one was written.
    pub others: Vec<String>,
    /// Each file's path and entry. The path is empty in the segment inside a file.
    pub files: Vec<(String, FileEntry)>,
    /// Each key, and the length and checksum of its list. The lists follow in this order.
    keys: Vec<(Key, u32, u32)>,
    #[serde(skip)]
    lists_start: u64,
}

/// Where one key's postings are in the segment.
pub(crate) struct List<'a> {
    pub key: &'a Key,
    pub bytes: Range<u64>,
    checksum: u32,
}

impl Catalog {
    /// How many bytes [`Self::parse`] needs, given the start of a segment.
    pub fn length(start: &[u8]) -> anyhow::Result<usize> {
        let words = start.strip_prefix(MAGIC).map(|rest| rest.as_chunks().0);
        let Some([version, length, _, ..]) = words else { bail!("it is not a kwitness index") };
        let version = u32::from_le_bytes(*version);
        ensure!(
            version == FORMAT_VERSION,
            "it has format version {version}, and this release reads version {FORMAT_VERSION}"
        );
        Ok(HEADER + u32::from_le_bytes(*length) as usize)
    }

    pub fn parse(start: &[u8]) -> anyhow::Result<Self> {
        let end = Self::length(start)?;
        let bytes = start.get(HEADER..end).context("its index is cut off")?;
        ensure!(crc32fast::hash(bytes).to_le_bytes() == start[12..HEADER], "its index is damaged");
        let catalog: Self = postcard::from_bytes(bytes).context("its index is damaged")?;
        Ok(Self { lists_start: end as u64, ..catalog })
    }

    pub fn lists(&self) -> impl Iterator<Item = List<'_>> {
        let mut end = self.lists_start;
        self.keys.iter().map(move |(key, length, checksum)| {
            let start = end;
            end += u64::from(*length);
            List { key, bytes: start..end, checksum: *checksum }
        })
    }

    /// For each row group of the segment: the index of its file, and its number in that file.
    pub fn groups(&self) -> Vec<(usize, u32)> {
        let files = self.files.iter().enumerate();
        files
            .flat_map(|(file, (_, entry))| {
                (0..entry.groups.len() as u32).map(move |group| (file, group))
            })
            .collect()
    }

    /// What [`Description::hash`] gives for each file, if the segment is true.
    pub fn hashes(&self, segment: &[u8], hasher: &IndexHasher) -> anyhow::Result<Vec<u64>> {
        let mut sums: Vec<_> = self.files.iter().map(|(_, entry)| hasher.of_entry(entry)).collect();
        let groups = self.groups();
        for list in self.lists() {
            for posting in list.decode(segment, 0)? {
                let (file, group) =
                    *groups.get(posting.group as usize).context("its index is damaged")?;
                sums[file] = sums[file].wrapping_add(hasher.of_posting(list.key, group, &posting));
            }
        }
        Ok(sums)
    }
}

/// A posting as it is stored. The row group and the first offset of each range are differences from
/// the one before, and the last offset is a difference from the first.
type Stored = (u32, u32, SmallVec<[(i64, i64); 2]>);

impl List<'_> {
    /// `part` is a part of the segment that starts at `offset` and includes this list.
    pub fn decode(&self, part: &[u8], offset: u64) -> anyhow::Result<Vec<Posting>> {
        let within = (self.bytes.start - offset) as usize..(self.bytes.end - offset) as usize;
        let mut rest = part.get(within).context("its index is cut off")?;
        ensure!(crc32fast::hash(rest) == self.checksum, "its index is damaged");
        let (mut postings, mut group, mut first) = (Vec::new(), 0u32, 0i64);
        while !rest.is_empty() {
            let (step, rows, mut offsets): Stored;
            ((step, rows, offsets), rest) =
                postcard::take_from_bytes(rest).context("its index is damaged")?;
            group = group.wrapping_add(step);
            for range in &mut offsets {
                first = first.wrapping_add(range.0);
                *range = (first, first.wrapping_add(range.1));
            }
            postings.push(Posting { group, rows, offsets });
        }
        Ok(postings)
    }
}

#[derive(Default)]
struct ListEncoder {
    bytes: Vec<u8>,
    group: u32,
    first: i64,
}

impl ListEncoder {
    fn push(&mut self, group: u32, posting: &Posting) -> usize {
        let offsets = posting.offsets.iter().map(|&(first, last)| {
            (
                first.wrapping_sub(std::mem::replace(&mut self.first, first)),
                last.wrapping_sub(first),
            )
        });
        let offsets = offsets.collect();
        let stored: Stored =
            (group.wrapping_sub(std::mem::replace(&mut self.group, group)), posting.rows, offsets);
        let before = self.bytes.len();
        postcard::to_io(&stored, &mut self.bytes).expect("a Vec takes every write");
        self.bytes.len() - before
    }
}

#[derive(Default)]
pub(crate) struct SegmentBuilder {
    files: Vec<(String, FileEntry)>,
    groups: u32,
    lists: BTreeMap<Key, ListEncoder>,
    /// Roughly the size of the segment so far.
    pub size: usize,
}

impl SegmentBuilder {
    /// The segment that a file has about itself.
    pub fn of_file(description: &Description) -> Vec<u8> {
        let mut builder = Self::default();
        builder.files.push((String::new(), description.entry.clone()));
        for (key, postings) in &description.postings {
            let list = builder.lists.entry(key.clone()).or_default();
            for posting in postings {
                list.push(posting.group, posting);
            }
        }
        builder.finish(Vec::new())
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Adds the files of another segment. `path` gives each the path to store, or `None` to leave it out.
    pub fn append(
        &mut self,
        segment: &[u8],
        mut path: impl FnMut(&str) -> Option<String>,
    ) -> anyhow::Result<()> {
        let catalog = Catalog::parse(segment)?;
        // Nothing is added unless all of the segment can be read.
        catalog.lists().try_for_each(|list| list.decode(segment, 0).map(drop))?;
        let mut numbers = Vec::new();
        for (own_path, entry) in &catalog.files {
            let (path, count) = (path(own_path), entry.groups.len() as u32);
            numbers.extend(
                (self.groups..self.groups + count).map(|number| path.as_ref().map(|_| number)),
            );
            if let Some(path) = path {
                let context: usize = entry.context.iter().map(String::len).sum();
                self.size += path.len() + context + 32 * entry.runs.len() + 80 * count as usize;
                self.groups += count;
                self.files.push((path, entry.clone()));
            }
        }
        for list in catalog.lists() {
            let postings = list.decode(segment, 0)?;
            let kept = postings
                .iter()
                .filter_map(|posting| Some(((*numbers.get(posting.group as usize)?)?, posting)));
            let mut kept = kept.peekable();
            if kept.peek().is_some() {
                let encoder = self.lists.entry(list.key.clone()).or_default();
                self.size +=
                    if encoder.bytes.is_empty() { size_of::<(Key, ListEncoder)>() } else { 0 };
                self.size +=
                    kept.map(|(group, posting)| encoder.push(group, posting)).sum::<usize>();
            }
        }
        Ok(())
    }

    pub fn finish(self, others: Vec<String>) -> Vec<u8> {
        let key = |(key, list): (&Key, &ListEncoder)| {
            (key.clone(), list.bytes.len() as u32, crc32fast::hash(&list.bytes))
        };
        let catalog = Catalog {
            others,
            files: self.files,
            keys: self.lists.iter().map(key).collect(),
            lists_start: 0,
        };
        let catalog = postcard::to_stdvec(&catalog).expect("a Vec takes every write");
        let header =
            [FORMAT_VERSION, catalog.len() as u32, crc32fast::hash(&catalog)].map(u32::to_le_bytes);
        let mut segment = [MAGIC, header.as_flattened(), &catalog].concat();
        segment.reserve_exact(self.lists.values().map(|list| list.bytes.len()).sum());
        self.lists.into_values().for_each(|list| segment.extend(list.bytes));
        segment
    }
}
