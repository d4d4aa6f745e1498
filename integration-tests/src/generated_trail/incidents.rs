//! The rare things in a trail: failed logins, denials, and what operators do.

use fastrand::Rng;
use kwitness::events::*;
use serde_json::json;

use super::client::Client;
use super::cluster::Topic;
use super::random::Draw;

const OPERATORS: usize = 10;

#[derive(Clone, Copy)]
pub(super) enum Incident {
    FailedLogins,
    Denial,
    DeleteRecords,
    AlterConfig,
    DeniedDeleteTopic,
    DeleteTopic,
}

impl Incident {
    /// All that can happen more than once, each with its share.
    pub const RECURRING: [(Self, u32); 5] = [
        (Self::FailedLogins, 50),
        (Self::Denial, 35),
        (Self::DeleteRecords, 7),
        (Self::AlterConfig, 7),
        (Self::DeniedDeleteTopic, 1),
    ];

    pub fn any(rng: &mut Rng) -> Self {
        let mut shares =
            Self::RECURRING.iter().flat_map(|&(incident, share)| (0..share).map(move |_| incident));
        shares.nth(rng.usize(..100)).unwrap()
    }
}

pub(super) struct Operators(Vec<Client>);

impl Operators {
    pub fn new(rng: &mut Rng) -> Self {
        Self(
            (1..=OPERATORS).map(|number| Client::new(&format!("operator-{number}"), rng)).collect(),
        )
    }

    /// Emits the whole sessions of an incident that ends at `now`.
    pub fn cause(
        &self,
        incident: Incident,
        topic: &mut Topic,
        now: i64,
        rng: &mut Rng,
        out: &mut Vec<Event>,
    ) {
        let operator = &self.0[rng.usize(..OPERATORS)];
        let (api, op, is_allowed, body) = match incident {
            Incident::FailedLogins => return fail_to_log_in(operator.clone(), now, rng, out),
            Incident::Denial => ("Fetch", Op::Read, false, None),
            Incident::DeleteRecords => {
                ("DeleteRecords", Op::Delete, true, Some(delete_records(topic, rng)))
            }
            Incident::AlterConfig => {
                ("IncrementalAlterConfigs", Op::AlterConfigs, true, Some(alter_config(topic, rng)))
            }
            Incident::DeniedDeleteTopic => {
                ("DeleteTopics", Op::Delete, false, Some(delete_topic(topic, false)))
            }
            Incident::DeleteTopic => {
                ("DeleteTopics", Op::Delete, true, Some(delete_topic(topic, true)))
            }
        };
        let mut session = operator.log_in(None, now - rng.i64(2_000..9_000), rng, out);
        let decision = Decision::by_broker(op, ResourceType::Topic, Some(topic.name.clone()));
        let kind = if is_allowed { Body::OperationAllowed } else { Body::OperationDenied };
        let decided = session.request(now, api, kind(decision));
        let changed = body.map(|body| Event { body, ..decided.clone() });
        out.push(decided);
        out.extend(changed);
        session.close(now, Party::Client, out);
    }
}

/// Either a mistyped password, or guesses from one of a few addresses outside.
fn fail_to_log_in(mut client: Client, now: i64, rng: &mut Rng, out: &mut Vec<Event>) {
    if rng.chance(0.6) {
        client.ip = format!("203.0.113.{}", rng.log_uniform(1.0, 60.0) as u8);
    }
    for attempts_left in (0..rng.i64(1..=4)).rev() {
        client.fail_to_log_in(now - attempts_left * 20_000, rng, out);
    }
}

fn delete_records(topic: &mut Topic, rng: &mut Rng) -> Body {
    let index = rng.usize(..topic.partitions.len());
    let partition = &mut topic.partitions[index];
    partition.start += (partition.end - partition.start) / 4;
    Body::Delete(Delete {
        topic_name: topic.name.clone(),
        topic_id: Some(topic.id),
        partition: index as i32,
        before_offset: partition.start,
        outcome: WriteOutcome::Acknowledged,
    })
}

fn alter_config(topic: &Topic, rng: &mut Rng) -> Body {
    let retention_ms = rng.i64(1..=30) * 86_400_000;
    let entry = json!({"name": "retention.ms", "configOperation": "SET", "value": retention_ms.to_string()});
    Body::AdminChange(Box::new(AdminChange {
        retention_ms: Some(retention_ms),
        request: Some(json!({"configs": [entry]})),
        ..change(topic, Action::AlterConfig, Op::AlterConfigs)
    }))
}

fn delete_topic(topic: &mut Topic, is_allowed: bool) -> Body {
    topic.is_deleted |= is_allowed;
    Body::AdminChange(Box::new(AdminChange {
        topic_id: is_allowed.then_some(topic.id),
        outcome: if is_allowed { ChangeOutcome::Success } else { ChangeOutcome::Denied },
        error: (!is_allowed).then(|| "TOPIC_AUTHORIZATION_FAILED".into()),
        ..change(topic, Action::DeleteTopic, Op::Delete)
    }))
}

fn change(topic: &Topic, action: Action, op: Op) -> AdminChange {
    AdminChange {
        action,
        op: Some(op),
        resource_type: ResourceType::Topic,
        resource_name: Some(topic.name.to_string()),
        topic_id: None,
        outcome: ChangeOutcome::Success,
        error: None,
        validate_only: false,
        admin_like: false,
        retention_ms: None,
        request: None,
        response: None,
        before: None,
        after: None,
    }
}
