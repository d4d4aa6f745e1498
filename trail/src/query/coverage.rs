//! Knows which events have been read, to drop repeats and to warn of what is missing.

use std::collections::BTreeMap;

use kwitness_events::{Fields, Timestamp};
use uuid::Uuid;

use super::Place;

const PAGE: u64 = 4096;
const MAX_WARNINGS: usize = 10;

pub(super) struct Coverage {
    period: [Option<Timestamp>; 2],
    period_text: [Option<String>; 2],
    processes: BTreeMap<Uuid, Process>,
    declared: Vec<(Uuid, u64, u64, String)>,
    expired_until: Option<Timestamp>,
}

#[derive(Default)]
struct Process {
    /// One bit for each `seq`.
    seen: BTreeMap<u64, [u64; PAGE as usize / 64]>,
    /// The wall clock at its start. No event is stamped before it happened, so the latest estimate is the best.
    start_micros: Option<i64>,
    /// The last event before the period, and the first after it.
    before: u64,
    after: Option<u64>,
    last: (u64, Vec<u8>),
    last_age_micros: u64,
    startup: Option<Startup>,
    has_shut_down: bool,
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
            declared: Vec::new(),
            expired_until: None,
        }
    }

    pub fn is_interested_in(place: Place) -> bool {
        matches!(place.event, "ProxyStartup" | "EventsDropped")
    }

    /// Returns whether the event is new.
    pub fn see(&mut self, place: Place, fields: Option<&Fields>) -> bool {
        let (process, seq) = (self.processes.entry(place.process).or_default(), place.seq);
        let word =
            &mut process.seen.entry(seq / PAGE).or_insert([0; _])[(seq % PAGE / 64) as usize];
        if std::mem::replace(word, *word | 1 << (seq % 64)) & 1 << (seq % 64) != 0 {
            return false;
        }
        if seq % 256 == 1
            || process.start_micros.is_none()
            || place.event == "ClientAccept" && seq < PAGE
        {
            process.start_micros = process.start_micros.max(
                time(place.timestamp)
                    .map(|time| time.micros().saturating_sub_unsigned(place.age_micros)),
            );
        }
        match self.period_text.each_ref().map(|time| time.as_deref().map(str::as_bytes)) {
            [Some(since), _] if place.timestamp < since => process.before = process.before.max(seq),
            [_, Some(until)] if place.timestamp > until => {
                process.after = Some(process.after.map_or(seq, |after| after.min(seq)))
            }
            _ => {}
        }
        if seq > process.last.0 {
            (process.last.0, process.last_age_micros) = (seq, place.age_micros);
            place.timestamp.clone_into(&mut process.last.1);
        }
        match (place.event, fields) {
            ("ProxyCleanShutdown", _) => process.has_shut_down = true,
            ("ProxyStartup", Some(event)) => {
                process.startup = Some(Startup {
                    time: time(place.timestamp).unwrap_or_default(),
                    instance: event.instance_name.to_string(),
                    previous: event.previous_process_uuid.parse().ok(),
                    follows_crash: &*event.previous_shutdown == "crash",
                    has_journal: !event.previous_shutdown.is_empty(),
                });
            }
            (
                "EventsDropped",
                Some(event @ Fields { first_seq: Some(first), last_seq: Some(last), .. }),
            ) => {
                let why = format!("emitter {} dropped them: {}", &*event.emitter, &*event.reason);
                self.declared.push((
                    event.dropped_process_uuid.parse().unwrap_or(place.process),
                    *first,
                    *last,
                    why,
                ));
            }
            _ => {}
        }
        true
    }

    pub fn expired_until(&mut self, time: Timestamp) {
        self.expired_until = self.expired_until.max(Some(time));
    }

    /// When each process started. Whatever the clock said, one ends before its successor on the journal.
    pub fn starts(&self) -> BTreeMap<Uuid, i64> {
        let own =
            |(id, process): (&Uuid, &Process)| (*id, process.start_micros.unwrap_or_default());
        let mut starts: BTreeMap<_, _> = self.processes.iter().map(own).collect();
        let previous = |id: &Uuid| {
            self.processes.get_key_value(&self.processes[id].startup.as_ref()?.previous?)
        };
        for mut next in self.processes.keys() {
            // Forged events could name each other in a circle.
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
            let pages = process.seen.iter().flat_map(|(page, words)| {
                (0..PAGE)
                    .filter(|bit| words[(bit / 64) as usize] >> (bit % 64) & 1 != 0)
                    .map(move |bit| page * PAGE + bit)
            });
            let mut previous = None::<u64>;
            pages.chain(declared_ends(id)).filter_map(move |seq| {
                // A trail that starts late has expired, unless a gap is declared there.
                let is_declared_head =
                    || self.declared.iter().any(|(of, first, ..)| *of == id && *first < seq);
                let first = previous.map_or_else(
                    || if is_declared_head() { 1 } else { seq },
                    |previous| previous + 1,
                );
                previous = previous.max(Some(seq));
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
