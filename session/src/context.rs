//! What every part of a session is handed: where events go, the topics' names, and the time.

use kwitness_events::{Body, Decision, Op, ResourceType, Topic};

use crate::api::Entry;
use crate::call::Call;
use crate::recorder::Recorder;
use crate::time::Now;
use crate::topic_names::TopicNames;

pub struct Context {
    pub recorder: Recorder,
    pub names: TopicNames,
    /// When the frame or the timer that is being handled came.
    pub now: Now,
}

impl Context {
    pub fn record(&mut self, call: Call, body: Body) {
        self.recorder.record(self.now, Some(call.cause()), body);
    }

    /// Records that the broker allowed or denied `op` on one resource.
    pub fn broker_decided(
        &mut self,
        call: Call,
        is_allowed: bool,
        op: Op,
        (resource, entry): (ResourceType, Entry),
    ) {
        let decision = self.decision(op, resource, Some(entry), "User");
        self.recorder.decision(self.now, call.cause(), is_allowed, decision);
    }

    /// A decision about `entry`, with a topic's id turned into its name. `principal_type` goes before
    /// the name of a `User` resource.
    pub fn decision(
        &self,
        op: Op,
        resource: ResourceType,
        entry: Option<Entry>,
        principal_type: &str,
    ) -> Decision {
        let (name, topic_id) = match entry.map(|entry| self.names.topic(entry)) {
            Some(Topic { topic_name: Some(user), .. }) if resource == ResourceType::User => {
                (Some(format!("{principal_type}:{user}").into()), None)
            }
            Some(Topic { topic_name, topic_id }) => (topic_name, topic_id),
            None => (None, None),
        };
        Decision { topic_id, ..Decision::by_broker(op, resource, name) }
    }
}
