//! Coalesces the rarer events that can repeat: transaction commits, listings, offset commits from
//! outside a group, and requests about an audit topic.
//!
//! Repeats are counted, and the latest of them is emitted with that count when its window ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use indexmap::map::Entry;
use kwitness_events::{Body, ChangeOutcome, ResourcesListed};
use serde_json::Value as Json;

use super::cause::Cause;
use super::sink::Sink;
use super::window::Tally;
use crate::time::Now;

/// With more different repeats than this, all are emitted early.
const MAX_REPEATS: usize = 64;

/// What makes two events repeats of each other.
#[derive(PartialEq, Eq, Hash)]
pub enum Key {
    Commit { transactional_id: Arc<str>, producer_id: i64 },
    Listing(ResourcesListed),
    OffsetCommit { group: Option<String>, outcome: ChangeOutcome, error: Option<String> },
    Request { error_code: Option<i16> },
}

struct Repeat {
    due: Instant,
    window: Duration,
    tally: Tally,
    latest: Option<Body>,
}

#[derive(Default)]
pub struct Repeats(IndexMap<(&'static str, Key), Repeat>);

impl Repeats {
    pub fn due(&self) -> Option<Instant> {
        self.0.values().map(|repeat| repeat.due).min()
    }

    /// Emits the first occurrence at once, and counts those after it.
    pub fn first_then_count(
        &mut self,
        sink: &mut Sink,
        (now, window): (Now, Duration),
        cause: Cause,
        key: Key,
        body: Body,
    ) {
        if window.is_zero() || !sink.rules.is_enabled() {
            return sink.record(now, Some(cause), body);
        }
        self.make_room(sink);
        match self.0.entry((cause.api, key)) {
            Entry::Occupied(mut seen) => seen.get_mut().add(now, cause, body),
            Entry::Vacant(first) => {
                first.insert(Repeat::new(now, window));
                sink.record(now, Some(cause), body);
            }
        }
    }

    pub fn count(
        &mut self,
        sink: &mut Sink,
        (now, window): (Now, Duration),
        cause: Cause,
        key: Key,
        body: Body,
    ) {
        self.make_room(sink);
        self.0
            .entry((cause.api, key))
            .or_insert_with(|| Repeat::new(now, window))
            .add(now, cause, body);
    }

    pub fn flush_one(&mut self, sink: &mut Sink, cause: Cause, key: Key) {
        if let Some(Repeat { tally, latest: Some(body), .. }) =
            self.0.shift_remove(&(cause.api, key))
        {
            sink.emit_tally(cause.api, tally, body);
        }
    }

    /// Emits what is due by `now`, or everything. What keeps repeating gets another window.
    pub fn flush(&mut self, sink: &mut Sink, now: Option<Now>) {
        self.0.retain(|(api, _), repeat| {
            if now.is_some_and(|now| now.instant < repeat.due) {
                return true;
            }
            let Some(body) = repeat.latest.take() else { return false };
            sink.emit_tally(api, repeat.tally, body);
            now.map(|now| *repeat = Repeat::new(now, repeat.window)).is_some()
        });
        self.0.shrink_to_fit();
    }

    fn make_room(&mut self, sink: &mut Sink) {
        if self.0.len() >= MAX_REPEATS {
            self.flush(sink, None);
        }
    }
}

impl Repeat {
    fn new(now: Now, window: Duration) -> Self {
        Self { due: now.instant + window, window, tally: Tally::default(), latest: None }
    }

    fn add(&mut self, now: Now, cause: Cause, mut body: Body) {
        if let (Some(Body::AdminChange(earlier)), Body::AdminChange(later)) =
            (self.latest.take(), &mut body)
            && let (Some(earlier), Some(later)) = (earlier.request, &mut later.request)
        {
            keep_earlier_offsets(earlier, later);
        }
        self.tally.add(now.wall, cause.correlation_id);
        self.latest = Some(body);
    }
}

/// Adds to an OffsetCommit request the partitions that only an earlier one has.
fn keep_earlier_offsets(mut earlier: Json, later: &mut Json) {
    let take = |json: &mut Json| json.as_array_mut().map(std::mem::take).unwrap_or_default();
    let mut topics = IndexMap::<String, (Json, IndexMap<Option<i64>, Json>)>::new();
    for mut topic in
        [take(&mut earlier["topics"]), take(&mut later["topics"])].into_iter().flatten()
    {
        let partitions = take(&mut topic["partitions"]).into_iter();
        let (_, known) = topics.entry(topic.to_string()).or_insert((topic, IndexMap::new()));
        known.extend(partitions.map(|partition| (partition["partitionIndex"].as_i64(), partition)));
    }
    let rebuild = |(mut topic, partitions): (Json, IndexMap<_, Json>)| {
        topic["partitions"] = partitions.into_values().collect();
        topic
    };
    later["topics"] = topics.into_values().map(rebuild).collect();
}
