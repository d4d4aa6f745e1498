//! Reads an archive into a [`Verifier`], and checks what only an archive has: its files' cells,
//! statistics and names, and its index.

use std::collections::{BTreeMap, HashMap};

use kwitness_archive::{
    Day, FileName, IndexHasher, Inspection, Location, RetentionMark, Run, SealedLine, SeqSet,
    Snapshot, cores, in_order, inspect,
};
use kwitness_events::Timestamp;

use super::stretch::Stretches;
use super::{Finding, Flaw, Verifier, period};
use crate::rows::Watch;
use crate::source::{Sink, open_archive};

/// Each thread holds one whole file and one decoded row group, which is about 70 MiB.
const MAX_THREADS: usize = 6;
/// How often verification starts again because compaction has replaced a file.
const ATTEMPTS: usize = 5;

/// What one file has contributed.
#[derive(Default)]
struct Checked {
    inspection: Inspection,
    stretches: Stretches,
    repeats: u64,
    /// The first event that another file has with other contents.
    conflict: Option<u64>,
}

/// The files that have been read. They stay valid when a newer snapshot is taken.
type Done = HashMap<FileName, Option<u64>>;

impl Verifier {
    /// Reads an archive that is the whole trail, in memory that does not grow with its events. Only
    /// the days from [`Options::since`](super::Options::since) to `until` are read.
    pub(super) fn read_archive(
        &mut self,
        location: &Location,
        until: Option<Timestamp>,
        watch: Watch,
    ) -> anyhow::Result<()> {
        // An archive says exactly what is missing from it, so no gap is excused by its time.
        self.expired_until = None;
        let first = Day::of(self.options.since.unwrap_or_default());
        let days = first..=Day::of(until.unwrap_or(Timestamp::from_micros(i64::MAX)));
        let (hasher, mut done) = (IndexHasher::default(), Done::new());
        let mut stretches = BTreeMap::<_, Stretches>::new();
        let mut taken = HashMap::<_, SeqSet>::new();
        let mut archive = open_archive(location)?;
        for attempt in 1.. {
            let choice = period::choose(&archive, &days);
            let todo: Vec<_> =
                choice.files.iter().copied().filter(|name| !done.contains_key(name)).collect();
            let size = |name: &FileName| name.last_seq.saturating_sub(name.first_seq) + 1;
            let (mut count, total, mut has_lost_file) =
                (0, todo.iter().map(size).fold(0, u64::saturating_add), false);
            let earlier = taken.clone();
            let check = |name: &FileName| {
                check_file(&archive, name, (&todo, earlier.get(&name.process)), &hasher)
            };
            in_order(&todo, cores().min(MAX_THREADS), check, |results| {
                for (name, checked) in todo.iter().zip(results) {
                    count = size(name).saturating_add(count);
                    anyhow::ensure!(
                        watch(count, Some(total)).is_continue(),
                        "the read was cancelled"
                    );
                    let Some(checked) = checked? else {
                        has_lost_file = true;
                        continue;
                    };
                    done.insert(*name, checked.inspection.index_hash);
                    self.report_file(location, name, &checked.inspection);
                    self.repeats += checked.repeats;
                    if let Some(seq) = checked.conflict {
                        self.find(
                            Flaw::Inserted,
                            name.process,
                            (seq, seq),
                            format!("{name} and another file have different lines with this seq"),
                        );
                    }
                    taken.entry(name.process).or_default().extend(checked.stretches.seqs());
                    stretches.entry(name.process).or_default().merge(checked.stretches);
                }
                anyhow::Ok(())
            })?;
            self.outside = choice.outside;
            if !has_lost_file || attempt == ATTEMPTS {
                break;
            }
            archive = open_archive(location)?;
        }
        self.begin(&location.to_string(), false);
        stretches.into_iter().for_each(|(process, stretches)| stretches.unfold(process, self));
        if self.options.since.is_some() || until.is_some() {
            self.notes
                .push("only the days of the period were read, with the files next to them".into());
        }
        self.check_catalog(&archive, &done, &hasher, |day| days.contains(&day))
    }

    /// Reads an archive that is one of several sources. This takes memory for each event.
    pub(super) fn read_archive_among_others(
        &mut self,
        location: &Location,
        watch: Watch,
    ) -> anyhow::Result<()> {
        let (archive, hasher, mut done) =
            (open_archive(location)?, IndexHasher::default(), Done::new());
        let unreadable = archive.unreadable.iter().map(|(name, _)| *name);
        let names: Vec<_> = archive.files.iter().map(|file| file.name).chain(unreadable).collect();
        self.begin(&location.to_string(), false);
        let (mut count, total) = (0, archive.files.iter().map(|file| file.entry.rows()).sum());
        for name in names {
            let Some(bytes) = archive.store().read_if_there(&name.to_string())? else {
                anyhow::bail!("compaction has replaced {name} meanwhile; run verify again");
            };
            let inspection = inspect(&name, &bytes, &hasher, |event| {
                count += 1;
                self.line(event.line);
            });
            done.insert(name, inspection.index_hash);
            self.report_file(location, &name, &inspection);
            anyhow::ensure!(watch(count, Some(total)).is_continue(), "the read was cancelled");
        }
        self.check_catalog(&archive, &done, &hasher, |_| true)
    }

    fn find_loose(&mut self, flaw: Flaw, detail: String) {
        self.findings.push(Finding { flaw, events: None, detail });
    }

    fn report_file(&mut self, location: &Location, name: &FileName, inspection: &Inspection) {
        if !inspection.faults.is_empty() {
            self.find_loose(
                Flaw::Altered,
                format!("{location}/{name}: {}", inspection.faults.join("; ")),
            );
        }
        if let Some(why) = &inspection.failure {
            self.find_loose(Flaw::Unreadable, format!("{location}/{name}: {why}"));
        }
    }

    /// Checks the list of files and the index, against the files that have been read.
    fn check_catalog(
        &mut self,
        archive: &Snapshot,
        done: &Done,
        hasher: &IndexHasher,
        is_in_period: impl Fn(Day) -> bool,
    ) -> anyhow::Result<()> {
        const REBUILD: &str =
            "to rebuild the index, delete _index and run `kwitness archive compact`";
        let location = archive.store().location();
        for path in &archive.strays {
            self.find_loose(
                Flaw::Inserted,
                format!(
                    "{location}/{path} was not written by kwitness, and other engines may read it"
                ),
            );
        }
        for (path, why) in &archive.damaged {
            self.find_loose(Flaw::Unreadable, format!("{location}/{path}: {why}"));
        }
        for file in archive.missing.iter().filter(|file| is_in_period(file.name.day)) {
            let detail = format!(
                "the index lists {location}/{}, and neither compaction nor retention has removed it",
                file.name
            );
            self.find(
                Flaw::Removed,
                file.name.process,
                (file.name.first_seq, file.name.last_seq),
                detail,
            );
        }
        for (segment, hashes) in archive.index_hashes(hasher)? {
            let is_wrong = |(path, hash): &(&str, u64)| {
                FileName::parse(path)
                    .and_then(|name| *done.get(&name)?)
                    .is_some_and(|actual| actual != *hash)
            };
            match hashes.map(|hashes| hashes.into_iter().find(is_wrong)) {
                Ok(None) => {}
                Ok(Some((path, _))) => {
                    self.find_loose(
                        Flaw::Altered,
                        format!(
                            "{location}/{segment} does not describe {path} as it is; {REBUILD}"
                        ),
                    );
                }
                Err(why) => self.find_loose(
                    Flaw::Unreadable,
                    format!("{location}/{segment}: {why}; {REBUILD}"),
                ),
            }
        }
        for file in archive.files.iter().filter(|file| done.contains_key(&file.name)) {
            self.have_predecessors.extend(
                file.entry.has_predecessor.then_some((file.name.process, file.name.first_seq)),
            );
            let began = file
                .entry
                .runs
                .first()
                .map(|run| Timestamp::from_micros(run.first_time).to_string());
            if let (Some(process), Some(Ok(began))) = (
                self.processes.get_mut(&file.name.process),
                began.map(|time| time.into_bytes().try_into()),
            ) {
                process.earliest =
                    Some(process.earliest.map_or(began, |earliest| earliest.min(began)));
            }
        }
        if let Some(mark) = &archive.retention {
            self.notes.push(format!(
                "expired: retention removed the days before {} from {location}, at {}",
                Day::of(mark.before),
                mark.at
            ));
            for (process, ranges) in &mark.removed {
                self.retired.entry(*process).or_default().extend(ranges.iter().copied());
            }
            self.check_retention(archive, mark);
        }
        Ok(())
    }

    /// Retention removes whole days from the start. A mark that excuses events from later on is forged.
    fn check_retention(&mut self, archive: &Snapshot, mark: &RetentionMark) {
        // An event is stamped when it happens, but numbered when its coalescing window ends. So the
        // last events of a day can follow events of the next day by that long.
        const OVERLAP_MICROS: i64 = 3_600_000_000;
        for file in &archive.files {
            let last_removed = mark
                .removed
                .get(&file.name.process)
                .and_then(|ranges| ranges.iter().map(|range| range.1).max());
            let is_before_removed = |run: &&Run| Some(run.last) < last_removed;
            if let Some(run) = file
                .entry
                .runs
                .iter()
                .filter(is_before_removed)
                .find(|run| run.last_time > mark.before.micros() + OVERLAP_MICROS)
            {
                let detail = format!(
                    "the retention mark covers events that are later than these, although it is for the days before {}",
                    Day::of(mark.before)
                );
                return self.find(Flaw::Removed, file.name.process, (run.first, run.last), detail);
            }
        }
    }
}

/// `None` if the file is gone. `todo` is all files of this round, and `earlier` the events that
/// earlier rounds have taken from files that compaction has replaced since.
fn check_file(
    archive: &Snapshot,
    name: &FileName,
    (todo, earlier): (&[FileName], Option<&SeqSet>),
    hasher: &IndexHasher,
) -> anyhow::Result<Option<Checked>> {
    let Some(bytes) = archive.store().read_if_there(&name.to_string())? else { return Ok(None) };
    // Of two files with the same events, the one with the wider range compares them and leaves them out.
    let rank = |name: &FileName| (name.last_seq.saturating_sub(name.first_seq), *name);
    let short =
        |event: &SealedLine| u128::from_le_bytes(std::array::from_fn(|at| event.digest[at]));
    let mut elsewhere = Vec::new();
    for other in todo.iter().filter(|other| {
        other.overlaps(name) && rank(other) < rank(name) && may_share_events(archive, name, other)
    }) {
        let Some(bytes) = archive.store().read_if_there(&other.to_string())? else {
            return Ok(None);
        };
        inspect(other, &bytes, hasher, |event| elsewhere.push((event.seq, short(event))));
    }
    elsewhere.sort_unstable();
    let mut checked = Checked::default();
    checked.inspection = inspect(name, &bytes, hasher, |event| {
        match elsewhere.binary_search_by_key(&event.seq, |(seq, _)| *seq) {
            Ok(at) if elsewhere[at].1 == short(event) => checked.repeats += 1,
            Ok(_) => checked.conflict = checked.conflict.or(Some(event.seq)),
            Err(_)
                if event.seq == 0 || earlier.is_some_and(|earlier| earlier.contains(event.seq)) => {
            }
            Err(_) => checked.stretches.push(event),
        }
    });
    Ok(Some(checked))
}

/// The files on either side of midnight overlap in range, but have different events. The index can be
/// believed here, because each file is then held to it.
fn may_share_events(archive: &Snapshot, one: &FileName, other: &FileName) -> bool {
    let entry = |name| {
        archive
            .files
            .binary_search_by_key(name, |file| file.name)
            .ok()
            .map(|at| &archive.files[at].entry)
    };
    entry(one).zip(entry(other)).is_none_or(|(one, other)| {
        let own: SeqSet = one.seqs().collect();
        other.seqs().any(|(first, last)| own.overlaps(first, last))
    })
}
