//! The in-memory list of the queue's segments, and of the processes that wrote them.

use std::collections::{BTreeMap, VecDeque};

use kwitness_events::{Kind, Stamp, chain};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The position of an event in the queue. `run` counts the processes that have used the queue, and
/// `seq` counts the events of one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub run: u64,
    pub seq: u64,
}

/// Events of one process that an emitter will never get. Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Gap {
    pub process: Uuid,
    pub first: u64,
    pub last: u64,
}

impl Gap {
    pub fn len(&self) -> u64 {
        self.last - self.first + 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Run {
    pub process: Uuid,
    pub next_seq: u64,
}

/// One file of frames, all of one run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Segment {
    pub start: Position,
    /// No event in the file has this `seq` or a higher one.
    pub end_seq: u64,
    /// The bytes that are synced. Readers go no further.
    pub length: u64,
}

impl Segment {
    pub(super) fn start_in(name: &str) -> Option<Position> {
        let (run, seq) = name.strip_suffix(".kwj")?.split_once('-')?;
        Some(Position { run: run.parse().ok()?, seq: seq.parse().ok()? })
    }

    pub fn name(&self) -> String {
        format!("{:010}-{:020}.kwj", self.start.run, self.start.seq)
    }

    pub fn end(&self) -> Position {
        Position { run: self.start.run, seq: self.end_seq }
    }
}

/// The last event in the queue, to which the next process chains its first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Tip {
    pub digest: String,
    /// Whether its process has emitted `ProxyCleanShutdown`.
    pub is_clean: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Index {
    pub tip: Option<Tip>,
    pub(super) segments: VecDeque<Segment>,
    pub(super) runs: BTreeMap<u64, Run>,
}

impl Tip {
    /// The tip that the last of `lines` makes. Only checkpoints can follow a `ProxyCleanShutdown`,
    /// and they are in the same frame, so the last few lines show whether there was one.
    pub(super) fn of(lines: &[u8]) -> Option<Self> {
        let mut last_first = lines.strip_suffix(b"\n")?.rsplit(|&byte| byte == b'\n').peekable();
        let digest = hex::encode(chain::digest(last_first.peek()?));
        let is_clean = last_first
            .take(3)
            .filter_map(Stamp::of)
            .any(|stamp| stamp.event == Kind::ProxyCleanShutdown.name());
        Some(Self { digest, is_clean })
    }
}

impl Index {
    /// The process that appended last, and the `seq` of its last event.
    pub fn last_process(&self) -> Option<(Uuid, u64)> {
        self.runs.values().next_back().map(|run| (run.process, run.next_seq - 1))
    }

    /// Forgets the runs that lie wholly before `position`, and of which nothing is left.
    pub fn forget_before(&mut self, position: Position) {
        let needed = self.oldest().map_or(position, |oldest| oldest.start.min(position));
        self.runs.retain(|run, _| *run >= needed.run);
    }

    pub fn count(&self, from: Position) -> u64 {
        self.between(from, self.end()).map(|gap| gap.len()).sum()
    }

    pub fn begin_run(&mut self, process: Uuid) {
        self.runs.insert(self.end().run + 1, Run { process, next_seq: 1 });
    }

    /// The position of the next event to be appended.
    pub fn end(&self) -> Position {
        let last = self.runs.last_key_value();
        last.map_or(Position { run: 0, seq: 1 }, |(&run, known)| Position {
            run,
            seq: known.next_seq,
        })
    }

    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.length).sum()
    }

    pub fn oldest(&self) -> Option<Segment> {
        self.segments.front().copied()
    }

    pub(super) fn first_after(&self, position: Position) -> Option<Segment> {
        self.segments
            .get(self.segments.partition_point(|segment| segment.end() <= position))
            .copied()
    }

    /// The events from `from` (inclusive) to `to` (exclusive), as one range for each process.
    pub fn between(&self, from: Position, to: Position) -> impl Iterator<Item = Gap> {
        self.runs.range(from.run..).take_while(move |(run, _)| **run <= to.run).filter_map(
            move |(&run, known)| {
                let first = if run == from.run { from.seq } else { 1 };
                let end = if run == to.run { to.seq } else { known.next_seq };
                (first < end).then(|| Gap { process: known.process, first, last: end - 1 })
            },
        )
    }

    pub(super) fn advance(&mut self, next_seq: u64, tip: Option<Tip>) {
        self.tip = tip;
        if let Some(mut run) = self.runs.last_entry() {
            run.get_mut().next_seq = next_seq;
        }
    }
}
