//! The entries that the policy took out of a request, each with the error code that the client gets.

use foldhash::HashMap;
use kwitness_events::ResourceType;
use kwitness_protocol::{TopicKey, Value};

use crate::api::{Check, Entry};

#[derive(Default)]
pub struct Denials {
    codes: HashMap<(ResourceType, TopicKey), i16>,
    /// Metadata only: topics are not created as the request asked.
    pub withholds_creation: bool,
}

impl Denials {
    pub fn deny(&mut self, resource: ResourceType, entry: Entry, code: i16) {
        self.codes.insert((resource, entry.into()), code);
    }

    pub fn has_entries(&self) -> bool {
        !self.codes.is_empty()
    }

    pub fn code_of(&self, check: &Check, asked: Value) -> Option<i16> {
        self.code(check.resource, check.entry(asked)?)
    }

    pub fn code(&self, resource: ResourceType, entry: Entry) -> Option<i16> {
        self.has_entries().then(|| self.codes.get(&(resource, entry.into())).copied())?
    }

    pub fn has_topic(&self, topic: Entry) -> bool {
        self.code(ResourceType::Topic, topic).is_some()
    }
}
