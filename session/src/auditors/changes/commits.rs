//! Tells a rewind from progress, for offset commits that come from outside a group.
//!
//! A tool that resets a group's offsets and a consumer that assigns its partitions itself send the
//! same request. The consumer sends it every few seconds, each time with later offsets.

use foldhash::HashMap;
use kwitness_events::ResourceType;

use crate::api;
use kwitness_protocol::{Field, TopicKey, Value, View};

/// Past this a session forgets its offsets, and the next commits count as first ones.
const MAX_PARTITIONS: usize = 20_000;
/// A longer name is not remembered, so its commits are never routine.
const MAX_NAME: usize = 255;

/// The offset that this session last sent for each group, topic and partition.
#[derive(Default)]
pub struct Commits {
    /// The flag says that the broker may have stored it.
    last: HashMap<(Box<str>, TopicKey, i64), (i64, bool)>,
}

impl Commits {
    /// Whether every offset is at or past the one that this session last committed. Where the
    /// broker has refused them all so far, only another refusal is routine.
    pub fn is_progress(&self, request: View, is_refused: bool) -> bool {
        offsets(request).all(|(key, offset)| {
            self.last
                .get(&key)
                .is_some_and(|(last, is_stored)| offset >= *last && (*is_stored || is_refused))
        })
    }

    pub fn note(&mut self, request: View, is_refused: bool) {
        for (key, offset) in offsets(request) {
            if self.last.len() >= MAX_PARTITIONS {
                self.last.clear();
            }
            let is_long = key.0.len() > MAX_NAME
                || matches!(&key.1, TopicKey::Name(name) if name.len() > MAX_NAME);
            if !is_long {
                let last = self.last.entry(key).or_insert((offset, false));
                if !is_refused || !last.1 {
                    *last = (offset, !is_refused);
                }
            }
        }
    }
}

fn offsets(request: View<'_>) -> impl Iterator<Item = ((Box<str>, TopicKey, i64), i64)> {
    let group = request.text(Field::GroupId).unwrap_or_default();
    request.each(Field::Topics).flat_map(move |topic| {
        let name = api::entry(ResourceType::Topic, Value::Struct(topic));
        topic.each(Field::Partitions).filter_map(move |partition| {
            let key = (group.into(), name?.into(), partition.int(Field::PartitionIndex)?);
            Some((key, partition.int(Field::CommittedOffset)?))
        })
    })
}
