//! Coalesces the reads and writes of each partition into few events, without losing an offset.
//!
//! In strict delivery every addition is also noted, so that a crash cannot lose it.

use std::time::{Duration, Instant};

use indexmap::IndexMap;
use kwitness_events::unfinished::{Entry, Flow, Moved, Tally};
use uuid::Uuid;

use super::cause::Cause;
use super::sink::Sink;
use super::window::Weight;
use crate::time::Now;

/// An event with this many ranges is emitted early, which keeps every line short.
const MAX_RANGES: usize = 128;

type Map<K, V> = IndexMap<K, V, foldhash::fast::RandomState>;

#[derive(Default)]
pub struct Transfers {
    due: Option<Instant>,
    /// In two levels, so that a topic's name is hashed once for all of its partitions.
    flows: Map<(&'static str, Flow), Partitions>,
    weight: Weight,
    /// Once something has been noted: the id of this window, and the number of its entries.
    noted: Option<(Uuid, u32)>,
}

struct Partitions {
    all: Map<i32, Partition>,
    /// The id of the window, if this flow is noted.
    window: Option<Uuid>,
}

#[derive(Default)]
struct Partition {
    tally: Tally,
    moved: Moved,
    entry: Option<Entry>,
}

/// How long transfers are coalesced, and whether they are noted meanwhile.
#[derive(Clone, Copy)]
pub struct Coalescing {
    pub window: Duration,
    pub is_noted: bool,
}

impl Transfers {
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn add(
        &mut self,
        sink: &mut Sink,
        (now, Coalescing { window, is_noted }): (Now, Coalescing),
        (cause, flow): (Cause, Flow),
        parts: impl Iterator<Item = (i32, Moved)>,
    ) {
        if window.is_zero() {
            return parts.for_each(|(index, moved)| {
                sink.record(now, Some(cause), flow.clone().body(index, moved))
            });
        }
        self.due.get_or_insert_with(|| now.instant + window);
        let slot = self.flows.entry((cause.api, flow.clone()));
        let number = slot.index() as u32;
        let partitions = slot.or_insert_with(|| {
            self.weight.add([flow.topic.topic_name.as_deref(), flow.on_behalf_of.as_deref()]);
            let example = is_noted
                .then(|| sink.if_recorded(now, cause, flow.clone().body(0, Moved::default())));
            let window = example.flatten().map(|example| {
                let (window, _) = *self.noted.get_or_insert_with(|| (sink.notes.begin(), 0));
                sink.notes.flow(window, number, &flow, example);
                window
            });
            Partitions { all: Map::default(), window }
        });
        if let Some(window) = partitions.window {
            sink.notes.request(window, now.wall, cause.correlation_id);
        }
        for (index, moved) in parts {
            let partition = partitions.all.entry(index).or_insert_with(|| {
                self.weight.add([]);
                Partition::default()
            });
            if let (Some(window), Some((_, entries))) = (partitions.window, &mut self.noted) {
                let entry = *partition.entry.get_or_insert_with(|| {
                    *entries += 1;
                    let entry = Entry { window, number: *entries };
                    sink.notes.entry(entry, number, index);
                    entry
                });
                sink.notes.add(entry, &moved);
            }
            partition.tally.add(now.wall, cause.correlation_id);
            partition.moved.add(&moved);
            let Moved { offsets, partial, acquired, .. } = &partition.moved;
            if [offsets, partial, acquired].iter().any(|list| list.ranges().len() >= MAX_RANGES) {
                std::mem::take(partition).emit(sink, (cause.api, &flow), index);
            }
        }
        if self.weight.is_too_much() {
            self.flush(sink);
        }
    }

    pub fn flush(&mut self, sink: &mut Sink) {
        let Self { flows, noted, .. } = std::mem::take(self);
        for ((api, flow), partitions) in flows {
            sink.events.reserve(partitions.all.len());
            for (index, partition) in
                partitions.all.into_iter().filter(|(_, partition)| partition.tally.count > 0)
            {
                partition.emit(sink, (api, &flow), index);
            }
        }
        sink.notes.ended.extend(noted.map(|(window, _)| window));
    }
}

impl Partition {
    fn emit(self, sink: &mut Sink, (api, flow): (&'static str, &Flow), index: i32) {
        // A flow is noted only if the rules record its events, so this one will be there.
        sink.notes.finished.extend(self.entry.map(|entry| (sink.events.len(), entry)));
        sink.emit_tally(api, self.tally, flow.clone().body(index, self.moved));
    }
}
