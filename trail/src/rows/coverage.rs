//! Tracks which events have been read, in order to drop duplicates and to warn of gaps and crashes.
//!
//! Each process numbers its events from 1 without gaps, so one bit for each `seq` shows both what
//! is repeated and what is missing, in whatever order the events arrive. Events that are missing
//! before the first one read are taken to have expired, unless an `EventsDropped` declares them. A
//! warning is given only if the gap or crash can affect the period of the query. Events that a
//! source holds but does not deliver are kept as ranges.

use std::collections::{BTreeMap, BTreeSet};

use kwitness_archive::{FileEntry, SeqSet};
use kwitness_events::{Fields, Kind, Timestamp};
use uuid::Uuid;

use crate::header::{Header, is_clock_sample};
use crate::source::Skipped;

const PAGE: u64 = 4096;
const MAX_WARNINGS: usize = 10;

pub(super) struct Coverage {
    period: [Option<Timestamp>; 2],
    period_text: [Option<String>; 2],
    processes: BTreeMap<Uuid, Process>,
    /// The gaps from `EventsDropped` events: the process, the first and last `seq`, and the reason.
    declared: BTreeSet<(Uuid, u64, u64, String)>,
    summaries: foldhash::HashSet<(Uuid, u64)>,
    /// Retention has removed the days before this from an archive.
    retained_from: Option<Timestamp>,
    expired_until: Option<Timestamp>,
}

#[derive(Default)]
struct Process {
    /// One bit for each `seq`.
    seen: BTreeMap<u64, [u64; PAGE as usize / 64]>,
    /// The events that exist, although they were not read.
    listed: SeqSet,
    /// The estimated wall-clock time at which the process started, which is an event's timestamp
    /// minus its age. An event is emitted some time after its timestamp, so the highest estimate is
    /// the best.
    start_micros: Option<i64>,
    /// The highest `seq` among the events before the period.
    before: u64,
    /// The lowest `seq` among the events after the period.
    after: Option<u64>,
    /// The `seq` and timestamp of the last event.
    last: (u64, Vec<u8>),
    last_age_micros: u64,
    startup: Option<Startup>,
    has_shut_down: bool,
}

impl Process {
    /// The events that were read or listed, as ranges in the order of their starts.
    fn present(&self) -> impl Iterator<Item = (u64, u64)> {
        let words =
            self.seen.iter().flat_map(|(page, words)| (page * PAGE..).step_by(64).zip(*words));
        let read = words.flat_map(|(base, mut word)| {
            std::iter::from_fn(move || {
                let first = (word != 0).then(|| word.trailing_zeros())?;
                let end = first + (word >> first).trailing_ones();
                word &= u64::MAX.checked_shl(end).unwrap_or(0);
                Some((base + u64::from(first), base + u64::from(end - 1)))
            })
        });
        let (mut read, mut listed) = (read.peekable(), self.listed.ranges().peekable());
        std::iter::from_fn(move || {
            let before_listed =
                read.next_if(|range| listed.peek().is_none_or(|other| range < other));
            before_listed.or_else(|| listed.next())
        })
    }
}

struct Startup {
    time: Timestamp,
    instance: String,
    previous: Option<Uuid>,
    follows_crash: bool,
    has_journal: bool,
}

fn time(text: &[u8]) -> Option<Timestamp> {
    str::from_utf8(text).ok()?.parse().ok()
}

impl Coverage {
    pub fn new(since: Option<Timestamp>, until: Option<Timestamp>) -> Self {
        let period_text = [since, until].map(|time| time.map(|time| time.to_string()));
        Self {
            period: [since, until],
            period_text,
            processes: BTreeMap::new(),
            declared: BTreeSet::new(),
            summaries: Default::default(),
            retained_from: None,
            expired_until: None,
        }
    }

    /// Whether [`Self::see`] needs the event's fields as well as its header.
    pub fn needs_fields(header: &Header) -> bool {
        header.is(Kind::ProxyStartup) || header.is(Kind::EventsDropped)
    }

    /// Marks events as present that a source has skipped.
    pub fn see_skipped(&mut self, Skipped { process, seqs }: Skipped) {
        self.processes.entry(process).or_default().listed.insert(*seqs.start(), *seqs.end());
    }

    /// Takes note of the events in a file of an archive. A process's files come in order.
    pub fn see_file(&mut self, id: Uuid, file: &FileEntry) {
        let (process, [since, until]) = (self.processes.entry(id).or_default(), self.period);
        process.listed.extend(file.seqs());
        process.start_micros =
            process.start_micros.or(Some(file.start_by_first)).max(file.start_by_samples);
        for (seq, time) in file
            .runs
            .iter()
            .flat_map(|run| [(run.first, run.first_time), (run.last, run.last_time)])
        {
            if since.is_some_and(|since| time < since.micros()) {
                process.before = process.before.max(seq);
            } else if until.is_some_and(|until| time > until.micros()) {
                process.after = Some(process.after.map_or(seq, |after| after.min(seq)));
            }
        }
        if let Some(run) = file.runs.last().filter(|run| run.last > process.last.0) {
            process.last = (run.last, Timestamp::from_micros(run.last_time).to_string().into());
            process.last_age_micros = file.last_age;
        }
    }

    /// Takes note of the events that retention has removed from an archive. They are not a gap.
    pub fn see_retention(&mut self, mark: &kwitness_archive::RetentionMark) {
        for (id, ranges) in &mark.removed {
            if let Some(process) = self.processes.get_mut(id) {
                process.listed.extend(ranges.iter().copied());
            }
        }
        self.retained_from = self.retained_from.max(Some(mark.before));
    }

    /// Records an event. Returns false if it has been seen before.
    pub fn see(&mut self, header: &Header, fields: Option<&Fields>) -> bool {
        // A summary has the `seq` of the last event that it stands for.
        if header.is(Kind::AccessSummary) {
            return self.summaries.insert((header.process, header.seq));
        }
        let (process, seq) = (self.processes.entry(header.process).or_default(), header.seq);
        let word =
            &mut process.seen.entry(seq / PAGE).or_insert([0; _])[(seq % PAGE / 64) as usize];
        if std::mem::replace(word, *word | 1 << (seq % 64)) & 1 << (seq % 64) != 0 {
            return false;
        }
        self.learn_from(header, fields);
        true
    }

    /// Learns what the event says about its process, without marking it as read.
    pub fn learn_from(&mut self, header: &Header, fields: Option<&Fields>) {
        let (process, seq) = (self.processes.entry(header.process).or_default(), header.seq);
        if process.start_micros.is_none() || is_clock_sample(header.kind, seq) {
            process.start_micros = process.start_micros.max(
                header.time().map(|time| time.micros().saturating_sub_unsigned(header.age_micros)),
            );
        }
        match self.period_text.each_ref().map(|time| time.as_deref().map(str::as_bytes)) {
            [Some(since), _] if header.timestamp < since => {
                process.before = process.before.max(seq)
            }
            [_, Some(until)] if header.timestamp > until => {
                process.after = Some(process.after.map_or(seq, |after| after.min(seq)))
            }
            _ => {}
        }
        if seq > process.last.0 {
            (process.last.0, process.last_age_micros) = (seq, header.age_micros);
            header.timestamp.clone_into(&mut process.last.1);
        }
        process.has_shut_down |= header.is(Kind::ProxyCleanShutdown);
        let Some(event) = fields else { return };
        if header.is(Kind::ProxyStartup) {
            process.startup = Some(Startup {
                time: header.time().unwrap_or_default(),
                instance: event.instance_name.to_string(),
                previous: event.previous_process_uuid.parse().ok(),
                follows_crash: &*event.previous_shutdown == "crash",
                has_journal: !event.previous_shutdown.is_empty(),
            });
        } else if header.is(Kind::EventsDropped)
            && let Some((first, last)) = event.first_seq.zip(event.last_seq)
        {
            let why = format!("emitter {} dropped them: {}", &*event.emitter, &*event.reason);
            let of = event.dropped_process_uuid.parse().unwrap_or(header.process);
            self.declared.insert((of, first, last, why));
        }
    }

    pub fn expired_until(&mut self, time: Timestamp) {
        self.expired_until = self.expired_until.max(Some(time));
    }

    /// When each process started. If the wall clock was set back, the times are adjusted so that a
    /// process ends before the next one on the same journal starts.
    pub fn starts(&self) -> BTreeMap<Uuid, i64> {
        let own =
            |(id, process): (&Uuid, &Process)| (*id, process.start_micros.unwrap_or_default());
        let mut starts: BTreeMap<_, _> = self.processes.iter().map(own).collect();
        let previous = |id: &Uuid| {
            self.processes.get_key_value(&self.processes[id].startup.as_ref()?.previous?)
        };
        for mut next in self.processes.keys() {
            // Bound the loop, because forged events could name each other as predecessors.
            for _ in 0..self.processes.len() {
                let Some((id, process)) = previous(next) else { break };
                let latest =
                    starts[next].saturating_sub_unsigned(process.last_age_micros).saturating_sub(1);
                if starts[id] <= latest {
                    break;
                }
                starts.insert(*id, latest);
                next = id;
            }
        }
        starts
    }

    pub fn warnings(&self) -> Vec<String> {
        let expiry =
            self.expired_until.filter(|until| self.period[0].is_none_or(|since| since <= *until));
        let mut warnings = Vec::from_iter(
            expiry.map(|until| format!("the topic has expired events up to {until}")),
        );
        let removed =
            self.retained_from.filter(|from| self.period[0].is_none_or(|since| since < *from));
        warnings.extend(removed.map(|from| {
            format!("retention has removed the events before {from} from the archive")
        }));
        warnings.extend(self.crashes());
        let mut gaps = self.gaps();
        warnings.extend(gaps.by_ref().take(MAX_WARNINGS));
        warnings.extend(Some(gaps.count()).filter(|more| *more > 0).map(|more| {
            format!(
                "the period has {more} more gaps; the source may hold only a subset of the events"
            )
        }));
        warnings
    }

    fn gaps(&self) -> impl Iterator<Item = String> {
        let declared_ends = |id: Uuid| {
            self.declared
                .iter()
                .filter(move |(of, ..)| *of == id)
                .map(|(_, _, last, _)| last.saturating_add(1))
                .max()
        };
        let of_unseen = self
            .declared
            .iter()
            .filter(|(id, ..)| !self.processes.contains_key(id))
            .map(|(id, first, last, _)| (*id, *first, *last));
        let of_seen = self.processes.iter().flat_map(move |(&id, process)| {
            let mut previous = None::<u64>;
            let ends = declared_ends(id).map(|seq| (seq, seq));
            process.present().chain(ends).filter_map(move |(seq, last)| {
                // Events before the first one present count as expired, unless a gap is declared
                // for them.
                let is_declared_head =
                    || self.declared.iter().any(|(of, first, ..)| *of == id && *first < seq);
                let first = previous.map_or_else(
                    || if is_declared_head() { 1 } else { seq },
                    |previous| previous.saturating_add(1),
                );
                previous = previous.max(Some(last));
                (first < seq
                    && seq > process.before
                    && process.after.is_none_or(|after| first <= after))
                .then(|| (id, first, seq - 1))
            })
        });
        of_seen.chain(of_unseen).map(|(id, first, last)| {
            let why = self
                .declared
                .iter()
                .find(|(of, from, to, _)| *of == id && *from <= last && first <= *to)
                .map(|(.., why)| format!(" ({why})"));
            format!(
                "the period has a gap: events {first} to {last} of process {id} are missing{}",
                why.unwrap_or_default()
            )
        })
    }

    fn crashes(&self) -> Vec<String> {
        let startups: Vec<_> =
            self.processes.values().filter_map(|process| process.startup.as_ref()).collect();
        let mut crashes: BTreeMap<_, _> = startups
            .iter()
            .filter(|startup| startup.follows_crash)
            .filter_map(|startup| Some((startup.previous?, startup.time)))
            .collect();
        // Without a journal, a process crashed if it has no shutdown and its instance started again.
        for (id, process) in self.processes.iter().filter(|(_, process)| !process.has_shut_down) {
            let is_successor = |next: &&&Startup| {
                !next.has_journal
                    && Some(next.time) > time(&process.last.1)
                    && process.startup.as_ref().is_none_or(|own| own.instance == next.instance)
            };
            if let Some(restart) = startups.iter().filter(is_successor).map(|next| next.time).min()
            {
                crashes.entry(*id).or_insert(restart);
            }
        }
        let warning = |(id, restart): (Uuid, Timestamp)| {
            let last = self
                .processes
                .get(&id)
                .and_then(|process| time(&process.last.1))
                .unwrap_or(restart);
            let [since, until] = self.period;
            (since.is_none_or(|since| since <= restart) && until.is_none_or(|until| last <= until))
                .then(|| format!("the period has a crash: process {id} ended without a shutdown between {last} and {restart}"))
        };
        crashes.into_iter().filter_map(warning).collect()
    }
}
