//! Reads the broker's authorization decisions out of its answers, claiming no more than they prove.

use indexmap::IndexSet;
use kwitness_events::{Op, ResourceType};

use crate::api::{Alternative, Api, CREATE_TOPICS, Check, Entry, Scope, entries};
use crate::wire::{Value, View};

/// Codes that say nothing about a check, in any API: an unexpected exception, a batch that the
/// broker could not look into, a timeout on the way to the controller, a bad name, state, version or
/// request, the wrong node, an unknown topic id.
const SILENT: [i16; 9] = [-1, 2, 7, 17, 34, 35, 41, 42, 100];

pub struct Verdict<'a> {
    pub op: Op,
    pub resource: ResourceType,
    /// `None` when the answer does not say which resource was denied.
    pub entry: Option<Entry<'a>>,
    pub is_allowed: bool,
    pub possible_ops: Option<Vec<Op>>,
    pub or_cluster_op: Option<Op>,
}

/// Whether `code` shows that the checks before it passed, when nothing more is known of the API.
pub fn shows_passing(code: i16) -> bool {
    !SILENT.contains(&code)
}

pub fn verdicts<'a>(
    api: &'static Api,
    request: View<'a>,
    response: View<'a>,
    mut each: impl FnMut(Verdict<'a>),
) {
    let mut earlier_denials = Vec::new();
    for check in api.checks_for(&request).filter(|check| !check.is_deny_rule_only) {
        let mut report = |entry, is_allowed: bool| {
            let is_by_name = !matches!(entry, Some(Entry::Id(_)));
            let possible_ops =
                if !is_allowed && is_by_name { (check.ambiguity)(&request) } else { None };
            let or_cluster_op = match check.or {
                Some(Alternative::OnCluster(op)) if is_allowed => Some(op),
                _ => None,
            };
            each(Verdict {
                op: check.op,
                resource: check.resource,
                entry,
                is_allowed,
                possible_ops,
                or_cluster_op,
            });
        };
        let mut asked = IndexSet::new();
        if let Some(path) = check.asked() {
            entries(request, path, &mut |value| asked.extend(check.entry(value)));
        }
        match check.scope {
            Scope::Whole(_) if asked.is_empty() || is_own_token(check, response) => {}
            Scope::Whole(_) => {
                match outcome(check, &earlier_denials, response) {
                    Some(true) => asked.iter().for_each(|entry| report(Some(*entry), true)),
                    Some(false) => {
                        report(asked.first().copied().filter(|_| asked.len() == 1), false)
                    }
                    None => {}
                }
                earlier_denials.push(check.denial);
            }
            Scope::Each { answered, .. } => {
                // One resource, such as the cluster, can stand behind several entries.
                let mut decided = IndexSet::new();
                entries(response, answered, &mut |value| {
                    let (Value::Struct(answer), Some(entry)) = (value, check.entry(value)) else {
                        return;
                    };
                    // What a listing adds by itself was not asked for, so it is no decision.
                    let by_id =
                        || answer.uuid("topicId").is_some_and(|id| asked.contains(&Entry::Id(id)));
                    if asked.contains(&entry) || by_id() {
                        decided.extend(
                            outcome(check, &earlier_denials, answer)
                                .map(|is_allowed| (entry, is_allowed)),
                        );
                    }
                });
                decided.into_iter().for_each(|(entry, is_allowed)| report(Some(entry), is_allowed));
            }
            Scope::Embedded { answered, .. } => {
                if response.each(answered).any(|answer| answer.error_code() == check.denial) {
                    report(None, false);
                }
            }
            Scope::Listed(_) => {}
        }
    }
    // A new topic's configuration is withheld from a creator that may not describe it.
    for topic in response
        .each("topics")
        .filter(|topic| api.key() == CREATE_TOPICS && topic.int("topicConfigErrorCode") == Some(29))
    {
        let (op, resource, entry) =
            (Op::DescribeConfigs, ResourceType::Topic, topic.text("name").map(Entry::Name));
        each(Verdict {
            op,
            resource,
            entry,
            is_allowed: false,
            possible_ops: None,
            or_cluster_op: None,
        });
    }
}

/// Nothing is checked when a client makes a token for itself.
fn is_own_token(check: &Check, response: View) -> bool {
    check.op == Op::CreateTokens
        && response.error_code() == 0
        && response.text("principalType") == response.text("tokenRequesterPrincipalType")
        && response.text("principalName") == response.text("tokenRequesterPrincipalName")
}

/// Whether the answer shows the check to have passed or failed, if it shows either.
fn outcome(check: &Check, earlier_denials: &[i16], answer: View) -> Option<bool> {
    let (mut is_denied, mut has_passed) = (false, false);
    let mut weigh = |code: i16| {
        is_denied |= code == check.denial;
        has_passed |= match check.proof {
            Some(codes) => codes.contains(&code),
            None => {
                shows_passing(code)
                    && !check.before.contains(&code)
                    && !earlier_denials.contains(&code)
            }
        };
    };
    match answer.layout().has("errorCode") {
        true => weigh(answer.error_code()),
        false => answer.error_codes(&mut weigh),
    }
    if is_denied { Some(false) } else { has_passed.then_some(true) }
}
