//! `OperationRequested`: in strict delivery, the trail shows a write or a change before the broker
//! gets it.

use kwitness_events::{AdminChange, Op, Requested, ResourceType};
use kwitness_protocol::{Field, TopicRef, key};

use super::changes::ChangeAuditor;
use crate::context::Context;
use crate::in_flight::{Relayed, RequestKind};

pub fn announce(cx: &mut Context, changes: &ChangeAuditor, relayed: &Relayed) {
    let (call, denials) = (relayed.call, relayed.denials.as_deref());
    let on_topic = |op, topic| {
        let topic = cx.names.topic(topic);
        Requested {
            op: Some(op),
            action: None,
            resource_type: ResourceType::Topic,
            resource_name: topic.topic_name,
            topic_id: topic.topic_id,
        }
    };
    let of_change = |change: AdminChange| Requested {
        op: change.op,
        action: Some(change.action),
        resource_type: change.resource_type,
        resource_name: change.resource_name.map(Into::into),
        topic_id: change.topic_id,
    };
    let requested: Vec<_> = match (&relayed.kind, relayed.request()) {
        (RequestKind::Produce(produced), _) => {
            produced.topics().map(|topic| on_topic(Op::Write, topic)).collect()
        }
        (_, Some(request)) if call.key() == key::DELETE_RECORDS => request
            .each(Field::Topics)
            .filter_map(|topic| topic.text(Field::Name).map(TopicRef::Name))
            .filter(|topic| denials.is_none_or(|denials| !denials.has_topic(*topic)))
            .map(|topic| on_topic(Op::Delete, topic))
            .collect(),
        (_, Some(request)) => {
            changes.to_announce(cx, call, request, denials).into_iter().map(of_change).collect()
        }
        (_, None) => Vec::new(),
    };
    for requested in requested {
        cx.recorder.announce(cx.now, call.cause(), requested);
    }
}
