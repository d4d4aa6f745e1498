//! What the sessions of one cluster share: where its brokers are, its topics' names, whether it
//! wants a login, and who is a member of which group.
//!
//! All of it is learned from traffic, and one session's lesson is used by all others. So a fact
//! enters only from a successful answer: an error answer echoes what the client sent. An answer is
//! dated by when its request went out, because a client can delay the moment at which it is read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use kwitness_config::Address;
use parking_lot::RwLock;
use uuid::Uuid;

use crate::membership::Members;
use kwitness_protocol::{Field, View};

/// Older knowledge is checked before a client is routed by it: addresses can change hands.
const FRESH_FOR: Duration = Duration::from_secs(30);
/// Past this each new name displaces one other, which is looked up again when it is needed.
const MAX_NAMES: usize = 1 << 20;

#[derive(Default)]
pub struct Topology {
    brokers: RwLock<Brokers>,
    names: RwLock<IndexMap<Uuid, Arc<str>>>,
    pub members: Arc<Members>,
    needs_login: AtomicBool,
}

#[derive(Default)]
struct Brokers {
    by_id: BTreeMap<i32, Address>,
    listed_at: Option<Instant>,
}

impl Topology {
    /// The brokers that `is_wanted` picks.
    pub fn brokers(&self, is_wanted: impl Fn(i32) -> bool) -> Vec<(i32, Address)> {
        let brokers = self.brokers.read();
        brokers
            .by_id
            .iter()
            .filter(|(id, _)| is_wanted(**id))
            .map(|(id, address)| (*id, address.clone()))
            .collect()
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.was_listed_since(now.checked_sub(FRESH_FOR))
    }

    pub fn was_listed_since(&self, moment: Option<Instant>) -> bool {
        self.brokers.read().listed_at.is_some_and(|listed| Some(listed) >= moment)
    }

    /// Takes in a Metadata response, which lists every live broker. `asked` is when its request
    /// was sent. Returns whether the broker served the request.
    pub fn learn_metadata(&self, response: View, asked: Instant) -> bool {
        let by_id: BTreeMap<_, _> = response.each(Field::Brokers).filter_map(broker).collect();
        let was_served = response.error_code() == 0 && !by_id.is_empty();
        if was_served {
            let mut brokers = self.brokers.write();
            if brokers.listed_at <= Some(asked) {
                *brokers = Brokers { by_id, listed_at: Some(asked) };
            }
        }
        self.learn_names(response.each(Field::Topics));
        was_served
    }

    /// Takes in the topics of an answer that gives each a name, an id and an error code.
    pub fn learn_names<'a>(&self, topics: impl Iterator<Item = View<'a>>) {
        for topic in topics.filter(|topic| topic.error_code() == 0) {
            if let (Some(id), Some(name)) = (
                topic.uuid(Field::TopicId),
                topic.text(Field::Name).filter(|name| !name.is_empty()),
            ) && !self.names.read().contains_key(&id)
            {
                let mut names = self.names.write();
                if names.len() >= MAX_NAMES {
                    // The controller draws ids at random, so no client picks what is displaced.
                    names.swap_remove_index(id.as_u128() as usize % MAX_NAMES);
                }
                names.insert(id, name.into());
            }
        }
    }

    /// Takes in one broker that some other response points to.
    pub fn learn_broker(&self, endpoint: View, asked: Instant) {
        let is_live = endpoint.error_code() == 0 && !endpoint.flag(Field::IsFenced);
        if let Some((id, address)) = broker(endpoint).filter(|_| is_live) {
            let mut brokers = self.brokers.write();
            if brokers.listed_at <= Some(asked) {
                brokers.by_id.insert(id, address);
            }
        }
    }

    /// Whether the brokers were last seen to take a SASL handshake, rather than serve without one.
    pub fn needs_login(&self) -> bool {
        self.needs_login.load(Ordering::Relaxed)
    }

    pub fn learn_login(&self, is_needed: bool) {
        self.needs_login.store(is_needed, Ordering::Relaxed);
    }

    /// An id is never reused, so its name never changes.
    pub fn name_of(&self, id: Uuid) -> Option<Arc<str>> {
        self.names.read().get(&id).cloned()
    }
}

/// The node id and address in a struct that holds one. An error leaves -1 and an empty host there.
pub fn broker(endpoint: View) -> Option<(i32, Address)> {
    let id = endpoint.int(Field::NodeId).or_else(|| endpoint.int(Field::BrokerId))? as i32;
    let host = endpoint.text(Field::Host).filter(|host| !host.is_empty())?;
    Some((id, Address { host: host.into(), port: endpoint.int(Field::Port)?.try_into().ok()? }))
}
