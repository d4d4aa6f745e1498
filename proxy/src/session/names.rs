//! Turns topic ids into names, asking the broker over the client's own connection when need be.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use kwitness_events::{Party, Topic};
use uuid::Uuid;

use super::exchange::{Answered, Exchange, Lookup, Resume};
use super::{Fault, Session};
use crate::api::{Api, METADATA};
use crate::clock::Now;
use crate::topology::Topology;
use crate::wire::{Draft, Layout, Outbox, RequestHeader, ResponseHeader, TopicRef, Value, View};

/// Answers are matched by order, so a client that uses the same id does no harm.
pub(super) const LOOKUP_ID: i32 = -0x6b77;
/// Every broker that takes topic ids takes them in this version of Metadata.
const BY_ID: i16 = 12;
/// Every broker since 0.11 takes this one.
const BROKERS_ONLY: i16 = 4;
const MAX_CACHED: usize = 4096;
/// Longer than any topic name.
const MAX_CACHED_LENGTH: usize = 255;

/// The session's own copy of the names it uses, so that a frame takes no shared lock.
pub(super) struct Names {
    topology: Arc<Topology>,
    by_id: RefCell<HashMap<Uuid, Arc<str>>>,
    interned: RefCell<HashSet<Arc<str>>>,
}

impl Names {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self { topology, by_id: RefCell::default(), interned: RefCell::default() }
    }

    pub fn knows(&self, id: Uuid) -> bool {
        self.by_id.borrow().contains_key(&id) || self.name_of(id).is_some()
    }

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

/// The proxy's own Metadata request: for the brokers, and for the topics with these ids.
pub struct MetadataRequest {
    pub frame: Outbox,
    pub version: i16,
}

pub fn metadata_request(mut ids: Vec<Uuid>) -> MetadataRequest {
    ids.sort_unstable();
    ids.dedup();
    let version = if ids.is_empty() { BROKERS_ONLY } else { BY_ID };
    let (layout, _) = layouts(version);
    let entry = |id| {
        Some(
            Draft::new(layout.child("topics")?)
                .set("topicId", Value::Uuid(id))
                .set("name", Value::Null),
        )
    };
    let request = Draft::new(layout)
        .set_structs("topics", ids.into_iter().filter_map(entry).collect())
        .set("allowAutoTopicCreation", Value::Bool(false));
    let mut frame = Outbox::default();
    request.send(
        &RequestHeader::own(METADATA, version, LOOKUP_ID, layout.is_flexible()),
        &Bytes::new(),
        &mut frame,
    );
    MetadataRequest { frame, version }
}

pub fn read_metadata(frame: &[u8], version: i16) -> Result<View<'_>, Fault> {
    let (_, layout) = layouts(version);
    let (_, body) = ResponseHeader::split(frame, layout.is_flexible())?;
    Ok(View::check(layout, body, usize::MAX)?)
}

fn layouts(version: i16) -> (&'static Layout, &'static Layout) {
    let message = Api::by_key(METADATA).map(|api| api.message);
    message
        .and_then(|message| message.request(version).zip(message.response(version)))
        .expect("the table has Metadata")
}

impl Session {
    pub(super) fn look_up(&mut self, ids: Vec<Uuid>, resumes: Resume) {
        let MetadataRequest { frame, version } = metadata_request(ids);
        self.to_broker.append(frame);
        self.awaiting.push_back(Exchange::Lookup { version, resumes });
    }

    pub(super) fn lookup_reply(
        &mut self,
        frame: &[u8],
        version: i16,
        resumes: Resume,
        now: Now,
    ) -> Result<(), Fault> {
        let topology = self.setup.topology.clone();
        topology.learn_metadata(read_metadata(frame, version)?, now.instant);
        if resumes == Resume::Response {
            if let Some(Answered::Relayed { lookup: lookup @ Lookup::Awaited, .. }) =
                self.answered.front_mut()
            {
                *lookup = Lookup::Done;
            }
            return Ok(());
        }
        let Some(parked) = self.parked.take() else { return Ok(()) };
        let is_astray = self.setup.unproven_route.take().is_some_and(|route| {
            !matches!(topology.brokers(&*route.is_wanted).as_slice(), [(_, only)] if *only == route.connected_to)
        });
        match is_astray {
            true => self.end(Party::Proxy, "this is not the broker that the client asked for; the brokers' addresses are now known for its next attempt", now.instant),
            false => self.judge(parked, false, now),
        }
        Ok(())
    }
}
