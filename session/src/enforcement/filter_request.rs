//! Holds a request against the policy, and takes out of it what is denied.

use kwitness_events::{Op, ResourceType};
use kwitness_protocol::{Draft, Field, Value, View, code, key};

use super::evaluator::PolicyEvaluator;
use super::filter_response::only_denials;
use super::question::{Question, code_for};
use super::refusal;
use super::steps::{Step, descend, steps};
use crate::api::{self, Api, Entry, Path, Scope, all_entries, path};
use crate::denials::Denials;

const INTERNAL_STREAMS_TOPICS: Path =
    path![Topology.Subtopologies.RepartitionSourceTopics | StateChangelogTopics];

pub enum Filtered<'a> {
    Pass,
    /// Nothing goes to the broker, and this is the response.
    Refuse(Draft<'a>),
    /// This goes to the broker instead, and the denials are added to its response.
    Trim(Draft<'a>, Denials),
}

pub fn filter<'a>(request: View<'a>, policy: &mut PolicyEvaluator) -> Filtered<'a> {
    let (api, response) = (policy.call.api, policy.call.response_layout);
    if let Some(code) = refusal_of_whole(api, request, policy) {
        return Filtered::Refuse(refusal::whole(api, request, response, code));
    }
    // A fetch session outlives the request, and the connection. It is judged by what it delivers.
    if api.key() == key::FETCH {
        return Filtered::Pass;
    }
    let (steps, mut denials) = (steps(api, &request), Denials::default());
    decide_entries(request, &steps, &mut denials, policy);
    if api.key() == key::ADD_PARTITIONS_TO_TXN && denials.has_entries() {
        for topic in
            request.each(Field::V3AndBelowTopics).filter_map(|topic| topic.text(Field::Name))
        {
            if !denials.has_topic(Entry::Name(topic)) {
                denials.deny(
                    ResourceType::Topic,
                    Entry::Name(topic),
                    code::OPERATION_NOT_ATTEMPTED,
                );
            }
        }
    }
    denials.withholds_creation = api.key() == key::METADATA
        && api::may_auto_create(&request)
        && request
            .each(Field::Topics)
            .filter_map(|topic| topic.text(Field::Name))
            .map(Entry::Name)
            .any(|topic| {
                !denials.has_topic(topic) && policy.peek(Question::may_create(topic)) != Some(true)
            });
    if !denials.has_entries() && !denials.withholds_creation {
        return Filtered::Pass;
    }
    let (trimmed, is_empty) = trim(request, &steps, &denials);
    // To some APIs an empty list means everything. These three have more to say than their entries.
    if is_empty && !matches!(api.key(), key::METADATA | key::SHARE_FETCH | key::SHARE_ACKNOWLEDGE) {
        return Filtered::Refuse(only_denials(request, response, &steps, &denials));
    }
    let allows_creation = api::may_auto_create(&request) && !denials.withholds_creation;
    Filtered::Trim(
        trimmed.set(Field::AllowAutoTopicCreation, Value::Bool(allows_creation)),
        denials,
    )
}

fn refusal_of_whole(api: &'static Api, request: View, policy: &mut PolicyEvaluator) -> Option<i16> {
    for check in api.checks_for(&request) {
        let Scope::Whole(path) = check.scope else { continue };
        let mut refusal = None;
        for entry in all_entries(request, path).into_iter().filter_map(|value| check.entry(value)) {
            let question = Question {
                principal_type: api::principal_type(&request),
                ..Question::of(check, entry)
            };
            let is_own_token = check.op == Op::CreateTokens
                && question.principal_type == "User"
                && matches!(entry, Entry::Name(owner) if policy.is_user(owner));
            if !is_own_token {
                refusal = refusal.or(code_for(policy.decide(question), check.denial));
            }
        }
        if refusal.is_some() {
            return refusal;
        }
    }
    // The broker creates a topology's internal topics by itself, for whoever it lets join.
    let internal = all_entries(request, INTERNAL_STREAMS_TOPICS)
        .into_iter()
        .filter(|_| api.key() == key::STREAMS_GROUP_HEARTBEAT);
    internal.filter_map(|topic| api::entry(ResourceType::Topic, topic)).find_map(|topic| {
        code_for(policy.decide(Question::may_create(topic)), code::TOPIC_AUTHORIZATION_FAILED)
    })
}

fn decide_entries(
    request: View,
    steps: &[Step],
    denials: &mut Denials,
    policy: &mut PolicyEvaluator,
) {
    let Some((list, here, deeper)) = descend(&request, steps) else { return };
    for item in request.get(list).items() {
        let denial = here.iter().find_map(|Step { check, .. }| {
            let entry = check.entry(item)?;
            Some((
                (check.resource, entry),
                code_for(policy.decide(Question::of(check, entry)), check.denial)?,
            ))
        });
        match (denial, item) {
            (Some(((resource, entry), code)), _) => denials.deny(resource, entry, code),
            (None, Value::Struct(inner)) => decide_entries(inner, &deeper, denials, policy),
            _ => {}
        }
    }
}

/// Returns the request without its denied entries, and whether none is left.
fn trim<'a>(request: View<'a>, steps: &[Step], denials: &Denials) -> (Draft<'a>, bool) {
    let draft = Draft::from(request);
    let Some((list, here, deeper)) =
        descend(&request, steps).filter(|(list, ..)| !request.get(*list).is_null())
    else {
        return (draft, false);
    };
    let kept: Vec<_> = request
        .get(list)
        .items()
        .filter(|item| here.iter().all(|step| denials.code_of(step.check, *item).is_none()))
        .collect();
    let is_empty = kept.is_empty();
    let draft = match request.layout().child(list) {
        Some(_) => draft.set_structs(
            list,
            kept.into_iter()
                .filter_map(Value::structure)
                .map(|inner| trim(inner, &deeper, denials).0)
                .collect(),
        ),
        None => draft.set_values(list, kept),
    };
    (draft, is_empty)
}

/// A request as it is remembered until its response: a Produce request loses its records.
pub fn without_records(request: View) -> Draft {
    let topics = request.each(Field::TopicData).map(|topic| {
        let partitions = topic
            .each(Field::PartitionData)
            .map(|partition| Draft::from(partition).set(Field::Records, Value::Null));
        Draft::from(topic).set_structs(Field::PartitionData, partitions.collect())
    });
    Draft::from(request).set_structs(Field::TopicData, topics.collect())
}
