//! Notes whether the request being answered was about audit topics alone.

use kwitness_protocol::key;

use super::cause::{Cause, ClientRole};

#[derive(Default)]
pub struct RequestedTopics {
    has_audit_topic: bool,
    has_other_topic: bool,
    /// A fetch session's empty answer names no topic, so it counts as the fetch before it did.
    last_fetch_was_on_trail: bool,
}

impl RequestedTopics {
    pub fn note(&mut self, is_audit_topic: bool) {
        self.has_audit_topic |= is_audit_topic;
        self.has_other_topic |= !is_audit_topic;
    }

    pub fn forget(&mut self) {
        (self.has_audit_topic, self.has_other_topic) = (false, false);
    }

    /// Returns whether the request was about audit topics alone, and whether it is the routine of
    /// this proxy's own emitter.
    pub fn conclude(&mut self, cause: Cause, role: ClientRole) -> (bool, bool) {
        let is_fetch = matches!(cause.key, key::FETCH | key::SHARE_FETCH);
        let is_on_trail = match (self.has_audit_topic, self.has_other_topic) {
            (false, false) => is_fetch && self.last_fetch_was_on_trail,
            (_, has_other_topic) => !has_other_topic,
        };
        if is_fetch {
            self.last_fetch_was_on_trail = is_on_trail;
        }
        let is_own = role == ClientRole::OwnEmitter
            && !self.has_other_topic
            && matches!(cause.key, key::PRODUCE | key::METADATA);
        self.forget();
        (is_on_trail, is_own)
    }
}
