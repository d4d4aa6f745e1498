//! Makes a response look as it would if the broker had applied the policy itself.

use foldhash::HashMap;
use kwitness_events::{Op, ResourceType};
use kwitness_protocol::code::{TOPIC_AUTHORIZATION_FAILED, UNKNOWN_TOPIC_OR_PARTITION};
use kwitness_protocol::{Draft, Field, Layout, TopicKey, Value, View, key};

use super::evaluator::PolicyEvaluator;
use super::question::{Question, code_for};
use super::refusal;
use super::steps::{Step, descend, steps};
use crate::api::{self, Api, CLUSTER_NAME, Check, Entry, Path, Scope, all_entries, split};
use crate::denials::Denials;

/// The topics of a fetch response that the client may not have, each with its error code.
pub type Withheld = HashMap<TopicKey, i16>;

/// The operations of a bitmap, from bit 3 on.
const OP_BITS: [Op; 13] = {
    use Op::*;
    [
        Read,
        Write,
        Create,
        Delete,
        Alter,
        Describe,
        ClusterAction,
        DescribeConfigs,
        AlterConfigs,
        IdempotentWrite,
        CreateTokens,
        DescribeTokens,
        TwoPhaseCommit,
    ]
};

/// Puts the denied entries back among the broker's answers, in the order of the request.
pub fn with_denials<'a>(
    api: &'static Api,
    request: View<'a>,
    response: View<'a>,
    denials: &Denials,
) -> Draft<'a> {
    // An error of the whole request hides the entries, as it does on a broker.
    if response.error_code() != 0 {
        return response.into();
    }
    merge(request, Some(response), response.layout(), &steps(api, &request), denials)
}

pub fn only_denials<'a>(
    request: View<'a>,
    layout: &'static Layout,
    steps: &[Step],
    denials: &Denials,
) -> Draft<'a> {
    merge(request, None, layout, steps, denials)
}

fn merge<'a>(
    request: View<'a>,
    response: Option<View<'a>>,
    layout: &'static Layout,
    steps: &[Step],
    denials: &Denials,
) -> Draft<'a> {
    let draft = response.map_or(Draft::new(layout), Draft::from);
    let answered = steps
        .first()
        .and_then(|step| split(step.answered).0.find_map(|list| Some((list, layout.child(list)?))));
    let (Some((asked_list, here, deeper)), Some((list, inner))) =
        (descend(&request, steps), answered)
    else {
        return draft;
    };
    // Names are told apart by their type, and the entries of the cluster by their own names.
    let key = |value: Value<'a>| {
        let named =
            here.iter().find_map(|step| Some((step.check.resource, step.check.entry(value)?)));
        named.map(|named| {
            (
                named,
                value.structure().and_then(|view| {
                    view.text(Field::ResourceName)
                        .or(view.text(Field::Key))
                        .filter(|_| named.0 == ResourceType::Cluster)
                }),
            )
        })
    };
    let mut answers: Vec<_> =
        response.iter().flat_map(|response| response.each(list)).map(Some).collect();
    let mut places = HashMap::<_, Vec<usize>>::default();
    for (place, answer) in answers.iter().flatten().enumerate() {
        let by_id =
            answer.uuid(Field::TopicId).map(|id| ((ResourceType::Topic, Entry::Id(id)), None));
        [key(Value::Struct(*answer)), by_id]
            .into_iter()
            .flatten()
            .for_each(|key| places.entry(key).or_default().push(place));
    }
    let (mut merged, mut refused) = (Vec::new(), foldhash::HashSet::default());
    for asked in request.get(asked_list).items() {
        if let Some(code) = here.iter().find_map(|step| denials.code_of(step.check, asked)) {
            // A name that is asked for twice is answered once, unless it has partitions to answer.
            if !inner.has(Field::ErrorCode) || refused.insert((key(asked), asked.text())) {
                merged.push(refusal::entry(asked, inner, code));
            }
            continue;
        }
        for answer in key(asked)
            .and_then(|key| places.remove(&key))
            .into_iter()
            .flatten()
            .filter_map(|place| answers[place].take())
        {
            merged.push(asked.structure().map_or(answer.into(), |asked| {
                merge(asked, Some(answer), inner, &deeper, denials)
            }));
        }
    }
    merged.extend(answers.into_iter().flatten().map(Draft::from));
    draft.set_structs(list, merged)
}

/// Takes out of a response what the client may not see.
pub fn conceal<'a>(
    api: &'static Api,
    request: View,
    response: View<'a>,
    withholds_creation: bool,
    policy: &mut PolicyEvaluator,
) -> Draft<'a> {
    let place = |check: &'static Check| match check.scope {
        Scope::Each { answered, .. }
        | Scope::Listed(answered)
        | Scope::Embedded { answered, .. } => Some((check, answered)),
        Scope::Whole(_) => None,
    };
    let places: Vec<_> = api.checks_for(&request).filter_map(place).collect();
    let mut concealer = Concealer { api, withholds_creation, policy };
    let draft = concealer.walk(response, &places);
    let cluster = |op| Question::new(op, ResourceType::Cluster, Entry::Name(CLUSTER_NAME));
    let may_describe = concealer.policy.peek(cluster(Op::Describe)) == Some(true);
    let draft =
        concealer.mask(response, draft, Field::ClusterAuthorizedOperations, |policy, op| {
            may_describe && policy.peek(cluster(op)) == Some(true)
        });
    concealer.hide_cursor(response, draft)
}

struct Concealer<'p, 's> {
    api: &'static Api,
    withholds_creation: bool,
    policy: &'p mut PolicyEvaluator<'s>,
}

impl Concealer<'_, '_> {
    fn walk<'a>(&mut self, view: View<'a>, places: &[(&'static Check, Path)]) -> Draft<'a> {
        let list_of = |path| split(path).0.find(|list| view.layout().has(*list));
        let Some(list) = places
            .iter()
            .find_map(|(_, path)| list_of(*path))
            .filter(|list| !view.get(*list).is_null())
        else {
            return view.into();
        };
        let onward = places
            .iter()
            .filter(|(_, path)| list_of(*path) == Some(list))
            .map(|(check, path)| (*check, split(path).1));
        let (here, deeper): (Vec<_>, Vec<_>) = onward.partition(|(_, rest)| rest.is_empty());
        let shown = view.each(list).filter_map(|answer| {
            let draft = self.walk(answer, &deeper);
            here.iter().try_fold(draft, |draft, (check, _)| self.entry(check, answer, draft))
        });
        Draft::from(view).set_structs(list, shown.collect())
    }

    /// `None` hides the entry.
    fn entry<'a>(
        &mut self,
        check: &Check,
        answer: View<'a>,
        draft: Draft<'a>,
    ) -> Option<Draft<'a>> {
        if let Scope::Embedded { inside, .. } = check.scope {
            let mut topics =
                all_entries(answer, inside).into_iter().filter_map(|value| check.entry(value));
            let Some(hidden) =
                topics.find(|topic| self.policy.peek(Question::of(check, *topic)) != Some(true))
            else {
                return Some(draft);
            };
            self.policy.decide(Question::of(check, hidden));
            return Some(refusal::entry(answer.get(Field::GroupId), answer.layout(), check.denial));
        }
        let Some(entry) = check.entry(Value::Struct(answer)) else { return Some(draft) };
        let may = |policy: &mut PolicyEvaluator, op| {
            policy.peek(Question::new(op, check.resource, entry)) == Some(true)
        };
        if matches!(check.scope, Scope::Listed(_)) {
            // An id that the broker does not know has no name to hide.
            let is_nameless = matches!(entry, Entry::Id(_)) && answer.error_code() != 0;
            return (is_nameless
                || self.policy.peek(Question::of(check, entry)) == Some(true)
                || self.is_own_token(answer))
            .then_some(draft);
        }
        if self.withholds_creation
            && answer.error_code() == UNKNOWN_TOPIC_OR_PARTITION
            && self.policy.decide(Question::may_create(entry)) == Some(false)
        {
            return Some(draft.set_int(Field::ErrorCode, TOPIC_AUTHORIZATION_FAILED));
        }
        if self.api.key() == key::CREATE_TOPICS
            && answer.error_code() == 0
            && !may(self.policy, Op::DescribeConfigs)
        {
            self.policy.decide(Question::new(Op::DescribeConfigs, check.resource, entry));
            let draft =
                draft.set_int(Field::NumPartitions, -1).set_int(Field::ReplicationFactor, -1);
            return Some(
                draft
                    .set_structs(Field::Configs, Vec::new())
                    .set_int(Field::TopicConfigErrorCode, TOPIC_AUTHORIZATION_FAILED),
            );
        }
        let draft = self.mask(answer, draft, Field::TopicAuthorizedOperations, may);
        Some(self.mask(answer, draft, Field::AuthorizedOperations, may))
    }

    fn is_own_token(&mut self, token: View) -> bool {
        let Some(owner) = token
            .text(Field::PrincipalName)
            .filter(|_| self.api.key() == key::DESCRIBE_DELEGATION_TOKEN)
        else {
            return false;
        };
        let renewers =
            token.each(Field::Renewers).filter_map(|renewer| renewer.text(Field::PrincipalName));
        renewers
            .chain([owner])
            .chain(token.text(Field::TokenRequesterPrincipalName))
            .any(|name| self.policy.is_user(name))
            || self.policy.peek(Question::new(
                Op::DescribeTokens,
                ResourceType::User,
                Entry::Name(owner),
            )) == Some(true)
    }

    /// A negative bitmap was not asked for.
    fn mask<'a>(
        &mut self,
        view: View,
        draft: Draft<'a>,
        field: Field,
        may: impl Fn(&mut PolicyEvaluator, Op) -> bool,
    ) -> Draft<'a> {
        let Some(bits) = view.int(field).filter(|bits| *bits > 0) else { return draft };
        let kept = OP_BITS
            .into_iter()
            .zip(3..)
            .filter(|(op, bit)| bits & 1 << bit != 0 && may(self.policy, *op));
        draft.set_int(field, kept.map(|(_, bit)| 1i64 << bit).sum::<i64>())
    }

    /// The next page may start at a hidden topic. It then starts right after the last one shown.
    fn hide_cursor<'a>(&mut self, response: View<'a>, draft: Draft<'a>) -> Draft<'a> {
        let mut is_shown = |name| {
            self.policy.peek(Question::new(Op::Describe, ResourceType::Topic, Entry::Name(name)))
                == Some(true)
        };
        let Some(cursor) = response
            .each(Field::NextCursor)
            .find(|cursor| !cursor.text(Field::TopicName).is_some_and(&mut is_shown))
        else {
            return draft;
        };
        match response
            .each(Field::Topics)
            .filter_map(|topic| topic.text(Field::Name))
            .filter(|name| is_shown(name))
            .last()
        {
            Some(last) => draft.set_structs(
                Field::NextCursor,
                vec![Draft::new(cursor.layout()).set_text(Field::TopicName, format!("{last}-"))],
            ),
            None => draft.set(Field::NextCursor, Value::Null),
        }
    }
}

/// Replaces each withheld topic of a Fetch or ShareFetch response with its error.
pub fn withhold_records<'a>(response: View<'a>, withheld: &Withheld) -> Draft<'a> {
    let topics = response.each(Field::Responses).map(|topic| {
        match api::entry(ResourceType::Topic, Value::Struct(topic))
            .and_then(|topic| withheld.get(&topic.into()).copied())
        {
            Some(code) => refusal::entry(Value::Struct(topic), topic.layout(), code),
            None => topic.into(),
        }
    });
    Draft::from(response).set_structs(Field::Responses, topics.collect())
}

/// The error code for a topic in a fetch response, unless the client may have it. A follower needs
/// no right to the topic, but a deny rule binds it too. `is_decided` keeps an allowed topic that
/// was already decided in the request from being recorded twice.
pub fn fetch_denial(
    topic: Entry,
    is_from_replica: bool,
    is_decided: bool,
    policy: &mut PolicyEvaluator,
) -> Option<i16> {
    let or = is_from_replica.then_some(api::Alternative::OnCluster(Op::ClusterAction));
    let question = Question { or, ..Question::new(Op::Read, ResourceType::Topic, topic) };
    if is_decided && policy.peek(question) == Some(true) {
        None
    } else {
        code_for(policy.decide(question), TOPIC_AUTHORIZATION_FAILED)
    }
}
