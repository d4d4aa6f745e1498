//! Chooses the files of an archive that `--since` and `--until` need.
//!
//! Those are the files of the period's days, and for each process the file before and the files up
//! to the next checkpoint. The neighbours show whether a file is missing at the edge of the period.
//! Days are taken from the folders and not from the index, which is not checked yet.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use kwitness_archive::{Day, FileName, SeqSet, Snapshot};
use kwitness_events::Kind;
use uuid::Uuid;

#[derive(Default)]
pub(super) struct Choice {
    pub files: Vec<FileName>,
    /// The events that may be missing from those files.
    pub outside: BTreeMap<Uuid, SeqSet>,
}

pub(super) fn choose(archive: &Snapshot, days: &RangeInclusive<Day>) -> Choice {
    let mut processes = BTreeMap::<Uuid, Vec<(FileName, bool)>>::new();
    for file in &archive.files {
        let mut events = file.entry.groups.iter().flat_map(|group| &group.events);
        let has_seal = events.any(|(event, _)| &**event == Kind::Checkpoint.name());
        processes.entry(file.name.process).or_default().push((file.name, has_seal));
    }
    for (name, _) in &archive.unreadable {
        processes.entry(name.process).or_default().push((*name, false));
    }
    let mut choice = Choice::default();
    // A bucket's lifecycle rule may have deleted them.
    for file in archive.missing.iter().filter(|file| !days.contains(&file.name.day)) {
        choice.outside.entry(file.name.process).or_default().extend(file.entry.seqs());
    }
    for (process, mut files) in processes {
        files.sort_by_key(|(name, _)| name.last_seq);
        let (earlier, later) =
            (|name: &FileName| name.day < *days.start(), |name: &FileName| name.day > *days.end());
        let outside = choice.outside.entry(process).or_default();
        if files.iter().all(|(name, _)| earlier(name)) {
            outside.insert(1, files.last().map_or(1, |(name, _)| name.last_seq));
            continue;
        }
        if files.iter().all(|(name, _)| later(name)) {
            continue;
        }
        let start = files.iter().position(|(name, _)| !earlier(name)).unwrap_or(0);
        let end = files.iter().rposition(|(name, _)| !later(name)).map_or(0, |last| last + 1);
        let low = start.checked_sub(1).map_or(0, |before| files[before].0.last_seq);
        let high = files[end..]
            .iter()
            .find(|(_, has_seal)| *has_seal)
            .map_or(u64::MAX, |(name, _)| name.last_seq);
        let in_period = files.iter().map(|(name, _)| name).filter(|name| days.contains(&name.day));
        let low = in_period.map(|name| name.first_seq).fold(low, u64::min);
        choice.files.extend(
            files
                .iter()
                .map(|(name, _)| *name)
                .filter(|name| name.last_seq >= low && name.first_seq <= high),
        );
        outside.extend([(1, low.saturating_sub(1))]);
        if files.iter().any(|(name, _)| name.last_seq > high) {
            outside.insert(high + 1, u64::MAX);
        }
    }
    choice.files.sort();
    choice
}
