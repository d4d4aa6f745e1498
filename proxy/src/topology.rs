//! What this process has learned of one real cluster: where its brokers are, and its topics' names.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use kwitness_config::Address;
use parking_lot::RwLock;
use uuid::Uuid;

use crate::wire::View;

/// Older knowledge is checked before a client is routed by it: addresses can change hands.
const FRESH_FOR: Duration = Duration::from_secs(30);
/// Past this the names are forgotten, and looked up again as they are needed.
const MAX_NAMES: usize = 1 << 20;

#[derive(Default)]
pub struct Topology {
    brokers: RwLock<Brokers>,
    names: RwLock<HashMap<Uuid, Arc<str>>>,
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

    /// Takes in a Metadata response, which lists every live broker.
    pub fn learn_metadata(&self, response: View, now: Instant) {
        let by_id: BTreeMap<_, _> = response.each("brokers").filter_map(broker).collect();
        if !by_id.is_empty() {
            *self.brokers.write() = Brokers { by_id, listed_at: Some(now) };
        }
        for topic in response.each("topics") {
            if let (Some(id), Some(name)) =
                (topic.uuid("topicId"), topic.text("name").filter(|name| !name.is_empty()))
                && !self.names.read().contains_key(&id)
            {
                let mut names = self.names.write();
                if names.len() >= MAX_NAMES {
                    names.clear();
                }
                names.insert(id, name.into());
            }
        }
    }

    /// Takes in one broker that some other response points to.
    pub fn learn_broker(&self, endpoint: View) {
        if let Some((id, address)) = broker(endpoint).filter(|_| !endpoint.flag("isFenced")) {
            self.brokers.write().by_id.insert(id, address);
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
    let id = endpoint.int("nodeId").or_else(|| endpoint.int("brokerId"))? as i32;
    let host = endpoint.text("host").filter(|host| !host.is_empty())?;
    Some((id, Address { host: host.into(), port: endpoint.int("port")?.try_into().ok()? }))
}
