//! Reads the broker's authorization decisions out of its answers, claiming no more than they prove.

use foldhash::HashSet;
use kwitness_events::Op;

use crate::api::{Api, Check, Entry, Scope, entries};
use crate::wire::{Value, View};

/// Codes that say nothing about a check, in any API: an unexpected exception, a timeout on the way
/// to the controller, a bad name, state, version or request, the wrong node, an unknown topic id.
const SILENT: [i16; 8] = [-1, 7, 17, 34, 35, 41, 42, 100];

pub struct Verdict<'a> {
    pub check: &'static Check,
    /// `None` when the answer does not say which resource was denied.
    pub entry: Option<Entry<'a>>,
    pub is_allowed: bool,
    pub possible_ops: Option<Vec<Op>>,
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
    for check in api.checks.iter().filter(|check| (check.applies)(&request)) {
        let mut report = |entry, is_allowed: bool| {
            let is_by_name = !matches!(entry, Some(Entry::Id(_)));
            let possible_ops =
                if !is_allowed && is_by_name { (check.ambiguity)(&request) } else { None };
            each(Verdict { check, entry, is_allowed, possible_ops });
        };
        let mut asked = Vec::new();
        if let Some(path) = check.asked() {
            entries(request, path, &mut |value| asked.extend(check.entry(value)));
        }
        match check.scope {
            Scope::Whole(_) => match (outcome(check, &earlier_denials, response), asked.as_slice())
            {
                (Some(true), all) => all.iter().for_each(|entry| report(Some(*entry), true)),
                (Some(false), [only]) => report(Some(*only), false),
                (Some(false), _) => report(None, false),
                (None, _) => {}
            },
            Scope::Each { answered, .. } => {
                // What a listing adds by itself was not asked for, so it is no decision.
                let asked: HashSet<_> = asked.into_iter().collect();
                entries(response, answered, &mut |value| {
                    let (Value::Struct(answer), Some(entry)) = (value, check.entry(value)) else {
                        return;
                    };
                    let by_id =
                        || answer.uuid("topicId").is_some_and(|id| asked.contains(&Entry::Id(id)));
                    if (asked.contains(&entry) || by_id())
                        && let Some(is_allowed) = outcome(check, &earlier_denials, answer)
                    {
                        report(Some(entry), is_allowed);
                    }
                });
            }
        }
        if !matches!(check.scope, Scope::Each { .. }) {
            earlier_denials.push(check.denial);
        }
    }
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
