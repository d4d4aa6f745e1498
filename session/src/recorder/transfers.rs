//! Coalesces the reads and writes of each partition into few events, without losing an offset.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::map::Entry;
use kwitness_events::{Body, Offsets, Read, Topic, Write, WriteOutcome};

use super::cause::Cause;
use super::sink::Sink;
use super::window::Window;
use crate::time::Now;

/// An event with this many ranges is emitted early, which keeps every line short.
const MAX_RANGES: usize = 128;

/// What makes two movements of records the same, for coalescing.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Transfer {
    pub topic: Topic,
    pub partition: i32,
    /// `None` for a read.
    pub outcome: Option<WriteOutcome>,
    /// The share group of a read, or the transactional id of a write.
    pub on_behalf_of: Option<Arc<str>>,
    pub producer_id: Option<i64>,
}

#[derive(Default)]
pub struct Moved {
    pub offsets: Offsets,
    pub partial: Offsets,
    pub acquired: Offsets,
    pub records: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Transfers(Window<(&'static str, Transfer), Moved>);

impl Transfers {
    pub fn due(&self) -> Option<Instant> {
        self.0.due
    }

    pub fn add(
        &mut self,
        sink: &mut Sink,
        (now, length): (Now, Duration),
        cause: Cause,
        transfer: Transfer,
        add: impl FnOnce(&mut Moved),
    ) {
        if length.is_zero() {
            let mut moved = Moved::default();
            add(&mut moved);
            return sink.record(now, Some(cause), transfer_body(transfer, moved));
        }
        let window = &mut self.0;
        window.open(now, length);
        let mut entry = match window.entries.entry((cause.api, transfer)) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                let Transfer { topic, on_behalf_of, .. } = &entry.key().1;
                window.weight.add([topic.topic_name.as_deref(), on_behalf_of.as_deref()]);
                entry.insert_entry(Default::default())
            }
        };
        let (tally, moved) = entry.get_mut();
        tally.add(now.wall, cause.correlation_id);
        add(moved);
        if [&moved.offsets, &moved.partial, &moved.acquired]
            .iter()
            .any(|list| list.ranges().len() >= MAX_RANGES)
        {
            let ((api, transfer), (tally, moved)) = entry.swap_remove_entry();
            sink.emit_tally(api, tally, transfer_body(transfer, moved));
        } else if window.weight.is_too_much() {
            self.flush(sink);
        }
    }

    pub fn flush(&mut self, sink: &mut Sink) {
        for ((api, transfer), (tally, moved)) in std::mem::take(&mut self.0).entries {
            sink.emit_tally(api, tally, transfer_body(transfer, moved));
        }
    }
}

fn transfer_body(transfer: Transfer, moved: Moved) -> Body {
    let Transfer { topic, partition, outcome, on_behalf_of, producer_id } = transfer;
    let Moved { offsets, partial, acquired, records, bytes } = moved;
    match outcome {
        Some(outcome) => Body::Write(Write {
            topic,
            partition,
            offsets,
            records,
            bytes,
            transactional_id: on_behalf_of,
            producer_id,
            outcome,
        }),
        None => Body::Read(Read {
            topic,
            partition,
            offsets,
            partial_offsets: partial,
            records,
            bytes,
            group_id: on_behalf_of,
            acquired_offsets: acquired,
        }),
    }
}
