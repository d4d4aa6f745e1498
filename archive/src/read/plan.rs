//! Chooses the row groups that may hold a match.

use std::collections::HashMap;

use uuid::Uuid;

use super::wanted::{Posted, Wanted};
use crate::snapshot::{ArchiveFile, Segment, reason};
use crate::{GroupEntry, Key, SeqSet, Snapshot, in_order};

/// One row group to read.
#[derive(Clone)]
pub(crate) struct Unit<'a> {
    pub file: &'a ArchiveFile,
    pub group: &'a GroupEntry,
    /// Set if only these of its events are wanted, because other files have the rest too.
    pub only: Option<SeqSet>,
}

impl Snapshot {
    pub(super) fn plan(&self, wanted: &Wanted) -> anyhow::Result<Vec<Unit<'_>>> {
        let mut by_segment: Vec<Vec<(u32, Unit)>> = vec![Vec::new(); self.segments.len()];
        for (file, only) in self.distinct_files(&wanted.except) {
            let (segment, first_group) = file.described_by;
            let groups = (first_group..).zip(&file.entry.groups).filter(|(_, group)| {
                wanted.may_be_in(group)
                    && only.as_ref().is_none_or(|only| only.overlaps(group.seqs.0, group.seqs.1))
            });
            by_segment[segment].extend(
                groups.map(|(number, group)| (number, Unit { file, group, only: only.clone() })),
            );
        }
        let tests = wanted.posted_tests();
        let asked: Vec<_> = (0..self.segments.len())
            .filter(|at| !tests.is_empty() && !by_segment[*at].is_empty())
            .collect();
        let threads =
            if self.store.is_remote() || asked.len() > 8 { self.store.threads() } else { 1 };
        let look_up = |at: &usize| self.look_up(&self.segments[*at], wanted, &tests);
        in_order(&asked, threads, look_up, |results| {
            for (at, passed) in asked.iter().zip(results) {
                match passed {
                    Ok(passed) => by_segment[*at].retain(|(number, unit)| {
                        unit.group.has_verbatim
                            || passed
                                .get(number)
                                .is_some_and(|bits| bits.count_ones() as usize == tests.len())
                    }),
                    // Without its postings, every row group of the segment has to be read.
                    Err(error) => drop(reason(error)?),
                }
            }
            anyhow::Ok(())
        })?;
        Ok(by_segment.into_iter().flatten().map(|(_, unit)| unit).collect())
    }

    /// For each row group, one bit for each test that some row passes.
    fn look_up(
        &self,
        segment: &Segment,
        wanted: &Wanted,
        tests: &[Posted],
    ) -> anyhow::Result<foldhash::HashMap<u32, u8>> {
        let mut passed = foldhash::HashMap::<u32, u8>::default();
        let test_of = |key: &Key| wanted.test_of(key).filter(|test| tests.contains(test));
        segment.postings(
            &self.store,
            |key| test_of(key).is_some(),
            |key, postings| {
                let Some(test) = test_of(key) else { return };
                let offset = wanted.offset.filter(|_| test == Posted::Partition);
                for posting in postings {
                    if offset.is_none_or(|offset| {
                        posting
                            .offsets
                            .iter()
                            .any(|(first, last)| (*first..=*last).contains(&offset))
                    }) {
                        *passed.entry(posting.group).or_default() |= 1 << test as u8;
                    }
                }
            },
        )?;
        Ok(passed)
    }

    /// The files to read so that each event is read once. Two files have the same events while
    /// compaction runs, and the larger one is then preferred.
    fn distinct_files(
        &self,
        except: &HashMap<Uuid, SeqSet>,
    ) -> Vec<(&ArchiveFile, Option<SeqSet>)> {
        let mut files: Vec<_> = self.files.iter().collect();
        files.sort_by_key(|file| {
            std::cmp::Reverse(file.name.last_seq.saturating_sub(file.name.first_seq))
        });
        let mut covered = except.clone();
        let own = |file: &ArchiveFile| {
            let covered = covered.entry(file.name.process).or_default();
            let has_repeats = file.entry.seqs().any(|(first, last)| covered.overlaps(first, last));
            let only = has_repeats.then(|| {
                file.entry.seqs().flat_map(|(first, last)| covered.missing(first, last)).collect()
            });
            covered.extend(file.entry.seqs());
            only
        };
        files.iter().copied().zip(files.iter().copied().map(own)).collect()
    }

    /// Gives `each` the number of rows that each row group has for the keys that `is_wanted` accepts.
    pub fn count_rows(
        &self,
        is_wanted: impl Fn(&Key) -> bool,
        mut each: impl FnMut(&Key, &GroupEntry, u32),
    ) -> anyhow::Result<()> {
        let mut groups = vec![foldhash::HashMap::default(); self.segments.len()];
        for (file, _) in self
            .distinct_files(&HashMap::new())
            .into_iter()
            .filter(|(_, only)| only.as_ref().is_none_or(|only| !only.is_empty()))
        {
            groups[file.described_by.0].extend((file.described_by.1..).zip(&file.entry.groups));
        }
        self.segments.iter().zip(groups).try_for_each(|(segment, groups)| {
            segment.postings(&self.store, &is_wanted, |key, postings| {
                let known = postings
                    .iter()
                    .filter_map(|posting| Some((*groups.get(&posting.group)?, posting.rows)));
                known.for_each(|(group, rows)| each(key, group, rows));
            })
        })
    }
}
