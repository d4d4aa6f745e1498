//! One session's copy of the topic names that it uses, so that a frame takes no lock that other
//! sessions share.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use kwitness_events::Topic;
use uuid::Uuid;

use crate::topology::Topology;
use kwitness_protocol::TopicRef;

const MAX_CACHED: usize = 4096;
/// Longer than any topic name.
const MAX_CACHED_LENGTH: usize = 255;

pub struct TopicNames {
    topology: Arc<Topology>,
    by_id: RefCell<HashMap<Uuid, Arc<str>>>,
    interned: RefCell<HashSet<Arc<str>>>,
}

impl TopicNames {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self { topology, by_id: RefCell::default(), interned: RefCell::default() }
    }

    /// The id, if the broker must be asked for its name. No topic has the id of all zeros.
    pub fn unknown_id(&self, topic: TopicRef) -> Option<Uuid> {
        let TopicRef::Id(id) = topic else { return None };
        let is_known =
            id.is_nil() || self.by_id.borrow().contains_key(&id) || self.name_of(id).is_some();
        (!is_known).then_some(id)
    }

    /// The topic with its id too, if that is how it was named.
    pub fn topic_with_id(&self, topic: TopicRef) -> Topic {
        match topic {
            TopicRef::Name(_) => self.topic(topic),
            TopicRef::Id(id) => Topic { topic_name: self.name_of(id), topic_id: Some(id) },
        }
    }

    /// The topic by name, or else by id.
    pub fn topic(&self, topic: TopicRef) -> Topic {
        match topic {
            TopicRef::Name(name) => Topic::named(self.intern(name)),
            TopicRef::Id(id) => self.name_of(id).map_or(Topic::unnamed(id), Topic::named),
        }
    }

    pub fn intern(&self, name: &str) -> Arc<str> {
        let mut interned = self.interned.borrow_mut();
        if let Some(known) = interned.get(name) {
            return known.clone();
        }
        if interned.len() >= MAX_CACHED {
            interned.clear();
        }
        let name = Arc::<str>::from(name);
        if name.len() <= MAX_CACHED_LENGTH {
            interned.insert(name.clone());
        }
        name
    }

    fn name_of(&self, id: Uuid) -> Option<Arc<str>> {
        let mut by_id = self.by_id.borrow_mut();
        if let Some(name) = by_id.get(&id) {
            return Some(name.clone());
        }
        // A copy of its own keeps other threads off the reference count.
        let name = Arc::<str>::from(&*self.topology.name_of(id)?);
        if by_id.len() >= MAX_CACHED {
            by_id.clear();
        }
        by_id.insert(id, name.clone());
        Some(name)
    }
}
