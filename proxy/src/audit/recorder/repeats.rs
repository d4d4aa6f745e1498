//! Coalesces the rarer events that can repeat: transaction commits, listings, offset commits from
//! outside a group, and requests about an audit topic.
//!
//! Repeats are counted, and the latest of them is emitted with that count when its window ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use indexmap::map::Entry;
use kwitness_events::*;
use serde_json::Value as Json;

use super::{Cause, Recorder};
use crate::audit::window::Tally;
use crate::clock::Now;

/// With more different repeats than this, all are emitted early.
const MAX_REPEATS: usize = 64;

/// What makes two events repeats of each other.
#[derive(PartialEq, Eq, Hash)]
enum Key {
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
pub(super) struct Repeats(IndexMap<(&'static str, Key), Repeat>);

impl Repeats {
    pub fn due(&self) -> Option<Instant> {
        self.0.values().map(|repeat| repeat.due).min()
    }
}

impl Recorder {
    /// Commits are coalesced like writes. Anything else comes at once, after what led up to it.
    pub fn transaction_end(&mut self, now: Now, cause: Cause, end: TransactionEnd) {
        let (transactional_id, producer_id) = (end.transactional_id.clone(), end.producer_id);
        let key = Key::Commit { transactional_id, producer_id };
        let window = self.rules.offsets_window();
        if end.outcome == TransactionOutcome::Committed && !window.is_zero() {
            return self.count_repeat(now, cause, key, window, Body::TransactionEnd(end));
        }
        self.flush_transfers(0);
        if let Some(commits) =
            self.repeats.as_mut().and_then(|all| all.0.shift_remove(&(cause.api, key)))
        {
            self.emit_repeat(cause.api, commits.tally, commits.latest);
        }
        self.record(now, Some(cause), Body::TransactionEnd(end));
    }

    pub fn listed(&mut self, now: Now, cause: Cause, listed: ResourcesListed) {
        if !(cause.api == "Metadata" && self.standing == super::Standing::OwnEmitter) {
            let (key, window) = (Key::Listing(listed.clone()), self.rules.decisions_window());
            self.first_then_count(now, cause, key, window, Body::ResourcesListed(listed));
        }
    }

    /// For an offset commit from outside the group that only moves known partitions forward.
    pub fn routine_commit(&mut self, now: Now, cause: Cause, change: AdminChange) {
        let (group, error) = (change.resource_name.clone(), change.error.clone());
        let key = Key::OffsetCommit { group, outcome: change.outcome, error };
        let window = self.rules.trail_window();
        self.count_repeat(now, cause, key, window, Body::AdminChange(Box::new(change)));
    }

    /// A request about an audit topic would cause an event, and that event another request.
    pub fn request(&mut self, now: Now, cause: Cause, request: Box<RequestDetails>) {
        let (is_on_trail, is_own) = self.requested_topics.conclude(cause, self.standing);
        if is_own {
            return;
        }
        let (key, body) = (Key::Request { error_code: request.error_code }, Body::Request(request));
        match is_on_trail {
            true => self.first_then_count(now, cause, key, self.rules.trail_window(), body),
            false => self.record(now, Some(cause), body),
        }
    }

    fn first_then_count(&mut self, now: Now, cause: Cause, key: Key, window: Duration, body: Body) {
        if window.is_zero() || !self.rules.is_enabled() {
            return self.record(now, Some(cause), body);
        }
        match self.repeats_with_room().0.entry((cause.api, key)) {
            Entry::Occupied(mut seen) => seen.get_mut().add(now, cause, body),
            Entry::Vacant(first) => {
                first.insert(Repeat::new(now, window));
                self.record(now, Some(cause), body);
            }
        }
    }

    fn count_repeat(&mut self, now: Now, cause: Cause, key: Key, window: Duration, body: Body) {
        let repeat = self.repeats_with_room().0.entry((cause.api, key));
        repeat.or_insert_with(|| Repeat::new(now, window)).add(now, cause, body);
    }

    fn repeats_with_room(&mut self) -> &mut Repeats {
        if self.repeats.as_ref().is_some_and(|repeats| repeats.0.len() >= MAX_REPEATS) {
            self.flush_repeats(None);
        }
        self.repeats.get_or_insert_default()
    }

    /// Emits what is due by `now`, or everything. What keeps repeating gets another window.
    pub(super) fn flush_repeats(&mut self, now: Option<Now>) {
        let Some(mut repeats) = self.repeats.take() else { return };
        repeats.0.retain(|(api, _), repeat| {
            if now.is_some_and(|now| now.instant < repeat.due) {
                return true;
            }
            let has_repeated = repeat.latest.is_some();
            self.emit_repeat(api, repeat.tally, repeat.latest.take());
            now.filter(|_| has_repeated)
                .map(|now| *repeat = Repeat::new(now, repeat.window))
                .is_some()
        });
        self.repeats = Some(repeats).filter(|repeats| !repeats.0.is_empty());
    }

    fn emit_repeat(&mut self, api: &'static str, tally: Tally, latest: Option<Body>) {
        if let Some(body) = latest {
            self.emit_tally(api, tally, body);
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
