//! When the trail is whole: where it begins and ends, and the times of its gaps and crashes.

use std::collections::BTreeMap;

use kwitness_archive::{FileEntry, Run};
use kwitness_events::{Kind, Timestamp};
use serde::Serialize;
use serde_json::Value;
use uuid::Uuid;

use crate::header::Header;

/// Times are in microseconds since 1970.
#[derive(Default)]
pub struct Timeline {
    processes: BTreeMap<Uuid, Process>,
    /// The first and last `seq` of each `EventsDropped`.
    declared: Vec<(Uuid, u64, u64)>,
    has_summaries: bool,
}

#[derive(Default)]
struct Process {
    /// By their first `seq`.
    runs: BTreeMap<u64, Run>,
    has_shut_down: bool,
    instance: Option<String>,
    /// When the next process on its journal started, if this one had crashed.
    restarted: Option<i64>,
    /// Each `mayOmit`, by the time from which it applies.
    omissions: BTreeMap<i64, Vec<String>>,
}

/// A time for which events may be missing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Lapse {
    pub kind: LapseKind,
    pub process: Uuid,
    pub from: Timestamp,
    pub to: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum LapseKind {
    /// An `EventsDropped` declares it.
    DeclaredGap,
    /// Nothing in the trail accounts for it.
    Gap,
    Crash,
}

impl Timeline {
    pub(super) fn see_file(&mut self, process: Uuid, file: &FileEntry) {
        let process = self.processes.entry(process).or_default();
        file.runs.iter().for_each(|run| process.add(*run));
    }

    pub(super) fn see(&mut self, header: &Header, line: &[u8]) {
        let Some(time) = header.time().map(Timestamp::micros) else { return };
        if header.is(Kind::AccessSummary) {
            self.has_summaries = true;
            return;
        }
        let process = self.processes.entry(header.process).or_default();
        process.add(Run { first: header.seq, last: header.seq, first_time: time, last_time: time });
        let event = || serde_json::from_slice::<Value>(line).unwrap_or_default();
        let omissions =
            |event: &Value| serde_json::from_value(event["mayOmit"].clone()).unwrap_or_default();
        let id = |value: &Value| value.as_str()?.parse::<Uuid>().ok();
        match header.kind {
            Some(Kind::ProxyCleanShutdown) => process.has_shut_down = true,
            Some(Kind::ConfigReload) => {
                let accepted = Some(event()).filter(|event| event["outcome"] == "success");
                process.omissions.extend(accepted.map(|event| (time, omissions(&event))));
            }
            Some(Kind::ProxyStartup) => {
                let event = event();
                process.omissions.insert(time, omissions(&event));
                process.instance = event["instanceName"].as_str().map(Into::into);
                if let Some(crashed) = id(&event["previousProcessUuid"])
                    .filter(|_| event["previousShutdown"] == "crash")
                {
                    self.processes.entry(crashed).or_default().restarted = Some(time);
                }
            }
            Some(Kind::EventsDropped) => {
                let event = event();
                let of = id(&event["droppedProcessUuid"]).unwrap_or(header.process);
                let seqs = event["firstSeq"].as_u64().zip(event["lastSeq"].as_u64());
                self.declared.extend(seqs.map(|(first, last)| (of, first, last)));
            }
            _ => {}
        }
    }

    /// The times of the first and the last event.
    pub fn span(&self) -> Option<(i64, i64)> {
        self.processes
            .values()
            .filter_map(Process::span)
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    /// From when on the trail has the events of every proxy. That is later than its first event if
    /// the start of some process has expired.
    pub fn complete_from(&self) -> Option<i64> {
        let has_expired = |(id, process): &(&Uuid, &Process)| {
            process
                .runs
                .keys()
                .next()
                .is_some_and(|first| *first > 1 && !self.is_declared(**id, 1, first - 1))
        };
        let expired = self
            .processes
            .iter()
            .filter(has_expired)
            .filter_map(|(_, process)| Some(process.span()?.0));
        expired.max().or(Some(self.span()?.0))
    }

    /// Whether some process may still be running, and so have events that are yet to come.
    pub fn is_open(&self) -> bool {
        self.processes
            .values()
            .any(|process| !process.has_shut_down && self.restart_of(process).is_none())
    }

    pub fn has_summaries(&self) -> bool {
        self.has_summaries
    }

    /// Whether some proxy was configured, at some time in the period, to leave out events of `kind`.
    pub fn may_omit(&self, kind: Kind, since: Option<Timestamp>, until: Option<Timestamp>) -> bool {
        let (since, until) =
            (since.map_or(i64::MIN, Timestamp::micros), until.map_or(i64::MAX, Timestamp::micros));
        let ran_in_period =
            |process: &&Process| process.span().is_some_and(|(_, last)| last >= since);
        self.processes.values().filter(ran_in_period).any(|process| {
            let at_start = process.omissions.range(..since).next_back();
            let mut all =
                at_start.into_iter().chain(process.omissions.range(since..=until.max(since)));
            all.any(|(_, kinds)| kinds.iter().any(|name| name == kind.name()))
        })
    }

    /// In the order of their starts.
    pub fn lapses(&self) -> Vec<Lapse> {
        let mut all = Vec::new();
        for (&id, process) in &self.processes {
            let mut add = |kind, from: i64, to: i64| {
                let [from, to] = [from.min(to), from.max(to)].map(Timestamp::from_micros);
                all.push(Lapse { kind, process: id, from, to });
            };
            for (before, after) in process.runs.values().zip(process.runs.values().skip(1)) {
                let is_declared = self.is_declared(id, before.last + 1, after.first - 1);
                let kind = if is_declared { LapseKind::DeclaredGap } else { LapseKind::Gap };
                add(kind, before.last_time, after.first_time);
            }
            let Some(last) = process.runs.values().next_back() else { continue };
            if let Some(restart) = self.restart_of(process) {
                add(LapseKind::Crash, last.last_time, restart);
            }
        }
        all.sort_by_key(|lapse| lapse.from);
        all
    }

    fn is_declared(&self, process: Uuid, first: u64, last: u64) -> bool {
        self.declared.iter().any(|&(of, from, to)| of == process && from <= last && first <= to)
    }

    /// Without a journal, a process has crashed if it has no shutdown and its instance started again.
    fn restart_of(&self, process: &Process) -> Option<i64> {
        let (_, end) = process.span().filter(|_| !process.has_shut_down)?;
        let successors = self
            .processes
            .values()
            .filter(|next| next.instance.is_some() && next.instance == process.instance);
        process.restarted.or_else(|| {
            successors.filter_map(|next| Some(next.span()?.0)).filter(|start| *start > end).min()
        })
    }
}

impl Process {
    fn span(&self) -> Option<(i64, i64)> {
        Some((self.runs.values().next()?.first_time, self.runs.values().next_back()?.last_time))
    }

    fn add(&mut self, mut run: Run) {
        // Events mostly come in order.
        if let Some(mut last) =
            self.runs.last_entry().filter(|last| last.get().last.checked_add(1) == Some(run.first))
        {
            (last.get_mut().last, last.get_mut().last_time) = (run.last, run.last_time);
            return;
        }
        while let Some((_, &other)) = (self.runs.range(..=run.last.saturating_add(1)).next_back())
            .filter(|(_, other)| other.last.saturating_add(1) >= run.first)
        {
            self.runs.remove(&other.first);
            (run.first, run.first_time) =
                (run.first, run.first_time).min((other.first, other.first_time));
            (run.last, run.last_time) =
                (run.last, run.last_time).max((other.last, other.last_time));
        }
        self.runs.insert(run.first, run);
    }
}
