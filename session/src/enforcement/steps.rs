//! Walks a request and its response together, along the paths of the checks that are made entry by entry.

use kwitness_protocol::{Field, View};

use crate::api::{Api, Check, Path, Scope, split};

/// A check, and what is left of its paths at some depth of the request and the response.
#[derive(Clone, Copy)]
pub struct Step {
    pub check: &'static Check,
    pub asked: Path,
    pub answered: Path,
}

/// The checks that are made entry by entry on this request.
pub fn steps(api: &'static Api, request: &View) -> Vec<Step> {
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
pub fn descend(request: &View, steps: &[Step]) -> Option<(Field, Vec<Step>, Vec<Step>)> {
    let list = split(steps.first()?.asked).0.find(|field| request.layout().has(*field))?;
    let onward = steps.iter().map(|step| Step {
        asked: split(step.asked).1,
        answered: split(step.answered).1,
        ..*step
    });
    let (here, deeper) = onward.partition(|step| step.asked.is_empty());
    Some((list, here, deeper))
}
