//! `OperationRequested`: in strict delivery, the trail shows a write or a change before the broker gets it.

use kwitness_events::{Op, Requested, ResourceType};

use super::Session;
use super::exchange::{Memo, Relayed};
use crate::api::DELETE_RECORDS;
use crate::clock::Now;
use crate::wire::TopicRef;

impl Session {
    pub(super) fn announce(&mut self, relayed: &Relayed, now: Now) {
        let (call, denials) = (relayed.call, relayed.denials.as_deref());
        let on_topic = |op, topic| {
            let topic = self.names.topic(topic);
            Requested {
                op: Some(op),
                action: None,
                resource_type: ResourceType::Topic,
                resource_name: topic.topic_name,
                topic_id: topic.topic_id,
            }
        };
        let requested: Vec<_> = match (&relayed.memo, relayed.request()) {
            (Memo::Produce(produced), _) => {
                produced.topics().map(|topic| on_topic(Op::Write, topic)).collect()
            }
            (_, Some(request)) if call.api.key() == DELETE_RECORDS => {
                let topics = request
                    .each("topics")
                    .filter_map(|topic| topic.text("name"))
                    .map(TopicRef::Name);
                let forwarded = topics.filter(|topic| {
                    denials
                        .is_none_or(|denials| denials.code(ResourceType::Topic, *topic).is_none())
                });
                forwarded.map(|topic| on_topic(Op::Delete, topic)).collect()
            }
            (_, Some(request)) => {
                let mut asked = self.changes_asked(call, request);
                asked.retain(|asked| {
                    !asked.event.validate_only && asked.denial(call, denials).is_none()
                });
                // Nobody resets offsets by moving them on, and a member that leaves removes nobody.
                if !asked.is_empty() && self.is_routine(call, request) {
                    return;
                }
                let announce = |change: kwitness_events::AdminChange| Requested {
                    op: change.op,
                    action: Some(change.action),
                    resource_type: change.resource_type,
                    resource_name: change.resource_name.map(Into::into),
                    topic_id: change.topic_id,
                };
                asked.into_iter().map(|asked| announce(asked.event)).collect()
            }
            _ => Vec::new(),
        };
        requested
            .into_iter()
            .for_each(|requested| self.recorder.requested(now, call.cause(), requested));
    }
}
