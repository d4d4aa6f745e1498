//! Holds a request against the policy, and takes out of it what is denied.

use foldhash::HashMap;
use kwitness_events::{Op, ResourceType};

use super::{Judge, Question, code_for, refusal};
use crate::api::{self, Api, Check, Entry, Path, Scope, all_entries, split};
use crate::wire::{Draft, Layout, TopicKey, Value, View};

const OPERATION_NOT_ATTEMPTED: i16 = 55;
const INTERNAL_STREAMS_TOPICS: Path =
    "topology.subtopologies.repartitionSourceTopics|stateChangelogTopics";

pub enum Screening<'a> {
    Pass,
    /// Nothing goes to the broker, and this is the answer.
    Refuse(Draft<'a>),
    /// This goes to the broker instead, and the answer is amended by the denials.
    Trim(Draft<'a>, Denials),
}

/// The entries that were taken out of a request, each with its error code.
#[derive(Default)]
pub struct Denials {
    codes: HashMap<(ResourceType, TopicKey), i16>,
    /// Metadata only: topics are not created as the request asked.
    pub withholds_creation: bool,
}

impl Denials {
    pub fn code_of(&self, check: &Check, asked: Value) -> Option<i16> {
        self.code(check.resource, check.entry(asked)?)
    }

    pub fn code(&self, resource: ResourceType, entry: Entry) -> Option<i16> {
        if self.codes.is_empty() {
            None
        } else {
            self.codes.get(&(resource, entry.into())).copied()
        }
    }
}

/// A check, and what is left of its paths at some depth of the request and the response.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub check: &'static Check,
    pub asked: Path,
    pub answered: Path,
}

/// The checks that are made entry by entry on this request.
pub(super) fn steps(api: &'static Api, request: &View) -> Vec<Step> {
    let step = |check: &'static Check| match check.scope {
        Scope::Each { asked, answered }
            if split(asked).0.any(|field| request.layout().has(field)) =>
        {
            Some(Step { check, asked, answered })
        }
        _ => None,
    };
    api.checks_for(request).filter_map(step).collect()
}

/// One level down: the list that the steps lead into, the steps that end there, and those that go on.
pub(super) fn descend(
    request: &View,
    steps: &[Step],
) -> Option<(&'static str, Vec<Step>, Vec<Step>)> {
    let list = split(steps.first()?.asked).0.find(|field| request.layout().has(field))?;
    let onward = steps.iter().map(|step| Step {
        asked: split(step.asked).1,
        answered: split(step.answered).1,
        ..*step
    });
    let (here, deeper) = onward.partition(|step| step.asked.is_empty());
    Some((list, here, deeper))
}

pub fn screen<'a>(
    api: &'static Api,
    request: View<'a>,
    response: &'static Layout,
    judge: &mut impl Judge,
) -> Screening<'a> {
    if let Some(code) = refusal_of_whole(api, request, judge) {
        return Screening::Refuse(refusal::whole(api, request, response, code));
    }
    // A fetch session outlives the request, and the connection. It is judged by what it delivers.
    if api.key() == api::FETCH {
        return Screening::Pass;
    }
    let (steps, mut denials) = (steps(api, &request), Denials::default());
    judge_entries(request, &steps, &mut denials, judge);
    if api.key() == api::ADD_PARTITIONS_TO_TXN && !denials.codes.is_empty() {
        for topic in request.each("v3AndBelowTopics").filter_map(|topic| topic.text("name")) {
            denials
                .codes
                .entry((ResourceType::Topic, Entry::Name(topic).into()))
                .or_insert(OPERATION_NOT_ATTEMPTED);
        }
    }
    denials.withholds_creation = api.key() == api::METADATA
        && api::may_auto_create(&request)
        && request.each("topics").filter_map(|topic| topic.text("name")).map(Entry::Name).any(
            |topic| {
                denials.code(ResourceType::Topic, topic).is_none()
                    && judge.peek(Question::may_create(topic)) != Some(true)
            },
        );
    if denials.codes.is_empty() && !denials.withholds_creation {
        return Screening::Pass;
    }
    let (trimmed, is_empty) = trim(request, &steps, &denials);
    // To some APIs an empty list means everything. These three have more to say than their entries.
    if is_empty && !matches!(api.key(), api::METADATA | api::SHARE_FETCH | api::SHARE_ACKNOWLEDGE) {
        return Screening::Refuse(super::amend::only_denials(request, response, &steps, &denials));
    }
    let allows_creation = api::may_auto_create(&request) && !denials.withholds_creation;
    Screening::Trim(trimmed.set("allowAutoTopicCreation", Value::Bool(allows_creation)), denials)
}

fn refusal_of_whole(api: &'static Api, request: View, judge: &mut impl Judge) -> Option<i16> {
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
                && matches!(entry, Entry::Name(owner) if judge.is_user(owner));
            if !is_own_token {
                refusal = refusal.or(code_for(judge.decide(question), check.denial));
            }
        }
        if refusal.is_some() {
            return refusal;
        }
    }
    // The broker creates a topology's internal topics by itself, for whoever it lets join.
    let internal = all_entries(request, INTERNAL_STREAMS_TOPICS)
        .into_iter()
        .filter(|_| api.key() == api::STREAMS_GROUP_HEARTBEAT);
    internal
        .filter_map(|topic| api::entry(ResourceType::Topic, topic))
        .find_map(|topic| code_for(judge.decide(Question::may_create(topic)), 29))
}

fn judge_entries(request: View, steps: &[Step], denials: &mut Denials, judge: &mut impl Judge) {
    let Some((list, here, deeper)) = descend(&request, steps) else { return };
    for item in request.get(list).items() {
        let denial = here.iter().find_map(|Step { check, .. }| {
            let entry = check.entry(item)?;
            Some((
                (check.resource, entry.into()),
                code_for(judge.decide(Question::of(check, entry)), check.denial)?,
            ))
        });
        match (denial, item) {
            (Some((key, code)), _) => drop(denials.codes.insert(key, code)),
            (None, Value::Struct(inner)) => judge_entries(inner, &deeper, denials, judge),
            _ => {}
        }
    }
}

/// Returns the request without its denied entries, and whether none is left.
fn trim<'a>(request: View<'a>, steps: &[Step], denials: &Denials) -> (Draft<'a>, bool) {
    let draft = Draft::from(request);
    let Some((list, here, deeper)) =
        descend(&request, steps).filter(|(list, ..)| !request.get(list).is_null())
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
