//! Reads the broker's authorization decisions out of its answers, claiming no more than they prove.

use indexmap::IndexSet;
use kwitness_events::{Decision, Op, ResourceType};
use kwitness_protocol::{Field, Value, View, code, key};

use crate::api::{self, Alternative, Api, Check, Entry, Scope, entries};
use crate::call::Call;
use crate::context::Context;

/// Errors that a broker can raise before or after a check, in any API, and that so say nothing of it.
const SILENT: [i16; 9] = [
    code::UNKNOWN_SERVER_ERROR,
    code::CORRUPT_MESSAGE,
    code::REQUEST_TIMED_OUT,
    code::INVALID_TOPIC_EXCEPTION,
    code::ILLEGAL_SASL_STATE,
    code::UNSUPPORTED_VERSION,
    code::NOT_CONTROLLER,
    code::INVALID_REQUEST,
    code::UNKNOWN_TOPIC_ID,
];

struct Verdict<'a> {
    op: Op,
    resource: ResourceType,
    /// `None` when the answer does not say which resource was denied.
    entry: Option<Entry<'a>>,
    is_allowed: bool,
    possible_ops: Option<Vec<Op>>,
    or_cluster_op: Option<Op>,
}

/// For every API but Produce and the fetches, whose auditors find the decisions as they scan.
pub fn record(cx: &mut Context, call: Call, request: View, response: View) {
    verdicts(call.api, request, response, |verdict| {
        let Verdict { op, resource, entry, is_allowed, possible_ops, or_cluster_op } = verdict;
        let decision = Decision {
            possible_ops,
            or_cluster_op,
            ..cx.decision(op, resource, entry, api::principal_type(&request))
        };
        cx.recorder.decision(cx.now, call.cause(), is_allowed, decision);
    });
}

/// Whether `code` shows that the checks before it passed, when nothing more is known of the API.
pub fn shows_passing(code: i16) -> bool {
    !SILENT.contains(&code)
}

fn verdicts<'a>(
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
                    let by_id = || {
                        answer.uuid(Field::TopicId).is_some_and(|id| asked.contains(&Entry::Id(id)))
                    };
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
                if api::all_entries(response, answered)
                    .into_iter()
                    .filter_map(Value::structure)
                    .any(|answer| answer.error_code() == check.denial)
                {
                    report(None, false);
                }
            }
            Scope::Listed(_) => {}
        }
    }
    // A new topic's configuration is withheld from a creator that may not describe it.
    for topic in response.each(Field::Topics).filter(|topic| {
        api.key() == key::CREATE_TOPICS
            && topic.int(Field::TopicConfigErrorCode)
                == Some(code::TOPIC_AUTHORIZATION_FAILED.into())
    }) {
        let (op, resource, entry) =
            (Op::DescribeConfigs, ResourceType::Topic, topic.text(Field::Name).map(Entry::Name));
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
        && response.text(Field::PrincipalType) == response.text(Field::TokenRequesterPrincipalType)
        && response.text(Field::PrincipalName) == response.text(Field::TokenRequesterPrincipalName)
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
    match answer.layout().has(Field::ErrorCode) {
        true => weigh(answer.error_code()),
        false => answer.error_codes(&mut weigh),
    }
    if is_denied { Some(false) } else { has_passed.then_some(true) }
}
