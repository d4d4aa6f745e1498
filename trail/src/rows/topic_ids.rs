//! Applies `--topic-id`, and notices when an answer mixes several topics that had the same name.
//!
//! A topic that is deleted and created again gets a new id and starts again at offset 0, so a name,
//! a partition and an offset can stand for several records. Events carry the id only if the request
//! or the response had it. For other events, a recorded deletion is the only sign.

use std::collections::{BTreeMap, BTreeSet};

use kwitness_events::Fields;
use memchr::memmem::Finder;
use uuid::Uuid;

const MAX_NOTES: usize = 10;

pub(super) struct TopicIds {
    /// From `--topic-id`.
    wanted: Vec<Uuid>,
    by_name: foldhash::HashMap<String, NameHistory>,
    /// The ids in `by_name`, as events spell them.
    known_ids: foldhash::HashSet<Vec<u8>>,
    id_field: Finder<'static>,
}

/// What has been seen under one topic name.
#[derive(Default)]
struct NameHistory {
    /// The ids in the answer.
    ids: BTreeSet<String>,
    /// The times of the answer's first and last event with offsets, and its virtual clusters.
    first: String,
    last: String,
    clusters: BTreeSet<String>,
    /// The time and virtual cluster of each successful deletion, whether in the answer or not.
    deletions: BTreeSet<(String, String)>,
    /// Events that `--topic-id` left out only because they have no id.
    without_id: u64,
}

impl TopicIds {
    pub fn new(wanted: Vec<Uuid>) -> Self {
        Self {
            wanted,
            by_name: Default::default(),
            known_ids: Default::default(),
            id_field: Finder::new("\"topicId\":\""),
        }
    }

    /// Whether [`Self::admit`] needs to see this line's fields, even if nothing else does.
    pub fn needs_fields(&self, line: &[u8]) -> bool {
        let id_at = |start| {
            line.get(start + self.id_field.needle().len()..)?.get(..uuid::fmt::Hyphenated::LENGTH)
        };
        !self.wanted.is_empty()
            || self
                .id_field
                .find(line)
                .and_then(id_at)
                .is_some_and(|id| !self.known_ids.contains(id))
    }

    /// Takes note of an `AdminChange`.
    pub fn see_change(&mut self, event: &Fields) {
        if let ("deleteTopic", "success", Some(name)) =
            (&*event.action, &*event.outcome, event.topic())
        {
            let deletion = (event.timestamp.to_string(), event.virtual_cluster.to_string());
            self.by_name.entry(name.into()).or_default().deletions.insert(deletion);
        }
    }

    /// Takes an event that passes every other filter. Returns whether it is in the answer.
    pub fn admit(&mut self, event: &Fields) -> bool {
        let Some(name) = event.topic() else { return self.wanted.is_empty() };
        let id = &*event.topic_id;
        let is_wanted =
            self.wanted.is_empty() || id.parse().is_ok_and(|id| self.wanted.contains(&id));
        if !is_wanted && !id.is_empty() {
            return false;
        }
        let history = match self.by_name.get_mut(name) {
            Some(history) => history,
            None => self.by_name.entry(name.into()).or_default(),
        };
        if !is_wanted {
            history.without_id += 1;
            return false;
        }
        if !id.is_empty() && !history.ids.contains(id) {
            history.ids.insert(id.into());
            // An event without the topic's name does not show which name the id belongs to.
            if name != id {
                self.known_ids.insert(id.into());
            }
        }
        if event.partition.is_some() {
            if history.first.is_empty() || *event.timestamp < *history.first {
                (*event.timestamp).clone_into(&mut history.first);
            }
            if *event.timestamp > *history.last {
                (*event.timestamp).clone_into(&mut history.last);
            }
            if !history.clusters.contains(&*event.virtual_cluster) {
                history.clusters.insert(event.virtual_cluster.to_string());
            }
        }
        true
    }

    pub fn notes(&self) -> Vec<String> {
        let by_name: BTreeMap<_, _> = self.by_name.iter().collect();
        let mut notes: Vec<_> =
            by_name.iter().flat_map(|(name, history)| history.notes(name)).flatten().collect();
        if notes.len() > MAX_NOTES {
            let more = notes.drain(MAX_NOTES..).count();
            notes.push(format!(
                "there are {more} more notes on topic names; --topic narrows the answer"
            ));
        }
        let without_id: u64 = by_name.values().map(|history| history.without_id).sum();
        if without_id > 0 && by_name.values().all(|history| history.ids.is_empty()) {
            notes.push(format!(
                "{without_id} events name their topic without its id, so --topic-id leaves them out; --topic finds them"
            ));
        }
        notes
    }
}

impl NameHistory {
    fn notes(&self, name: &str) -> [Option<String>; 2] {
        let deletion = self.deletions.iter().find(|(time, cluster)| {
            self.first < *time && *time < self.last && self.clusters.contains(cluster)
        });
        let spans = match (self.ids.len(), deletion) {
            (count @ 2.., _) => Some(format!(
                "the answer spans {count} topics named {name}, each with offsets of its own; --topic-id picks one of {}",
                Vec::from_iter(self.ids.iter().map(String::as_str)).join(", ")
            )),
            (_, Some((time, _))) => Some(format!(
                "the answer may span more than one topic named {name}, since one was deleted at {time}; --since or --until picks one"
            )),
            _ => None,
        };
        let left_out = (self.without_id > 0 && !self.ids.is_empty()).then(|| {
            format!(
                "{} events name the topic {name} without its id, so --topic-id leaves them out; --topic finds them",
                self.without_id
            )
        });
        [spans, left_out]
    }
}
