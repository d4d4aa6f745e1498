//! `AdminChange`: one event for each resource that a request asks to change.
//!
//! `asked` makes the events from the request, and `outcome` finds each one's answer in the response.
//! Two requests serve both an administrator and a consumer's routine, and only the first is a change:
//! leaving a group (see [`Memberships`]) and committing offsets from outside it (see [`Commits`]).

mod asked;
mod commits;
mod config_snapshot;
mod outcome;
mod subject;

use kwitness_events::{Action, AdminChange, Body, ChangeOutcome};
use kwitness_protocol::{Field, View, code, key};

use self::asked::{Asked, changes_asked};
use self::commits::Commits;
pub use self::config_snapshot::ConfigSnapshot;
use self::outcome::{Answers, conclude, each_resource};
use self::subject::subject;
use crate::call::Call;
use crate::context::Context;
use crate::denials::Denials;
use crate::membership::{Member, Memberships};

pub struct ChangeAuditor {
    memberships: Memberships,
    commits: Commits,
}

impl ChangeAuditor {
    pub fn new(memberships: Memberships) -> Self {
        Self { memberships, commits: Commits::default() }
    }

    /// Without a response the outcome is unknown, except for what the policy took out.
    pub fn record(
        &mut self,
        cx: &mut Context,
        call: Call,
        (request, response): (View, Option<View>),
        denials: Option<&Denials>,
        snapshot: Option<&ConfigSnapshot>,
    ) {
        let asked = changes_asked(cx, call, request);
        if asked.is_empty() || self.is_own_departure(cx, call, request) {
            return;
        }
        let answers = response.map(|response| Answers::new(call, response, &cx.names));
        for asked in asked {
            let denial = asked.denial(call, denials);
            let Asked { change, index, entry, mut event } = asked;
            let answer = answers.as_ref().map(|answers| {
                answers.to(change, index, entry, &subject(&cx.names, change, entry))
            });
            let answer = answer.as_deref().unwrap_or_default();
            if let Some(top_code) = answers.as_ref().map(|answers| answers.top_code).or(denial) {
                conclude(&mut event, top_code, answer);
            }
            if let Some(snapshot) = snapshot {
                snapshot.describe(entry, &mut event);
            }
            // A consumer that never got into its group says goodbye all the same.
            if call.api.proves_membership && event.outcome != ChangeOutcome::Success {
                continue;
            }
            if call.key() == key::OFFSET_COMMIT {
                let is_refused =
                    matches!(event.outcome, ChangeOutcome::Denied | ChangeOutcome::Failure);
                let is_progress = self.commits.is_progress(request, is_refused);
                self.commits.note(request, is_refused);
                if is_progress {
                    return cx.recorder.routine_commit(cx.now, call.cause(), event);
                }
            }
            for event in each_resource(event, answer) {
                cx.record(call, Body::AdminChange(Box::new(event)));
            }
        }
    }

    /// The changes that are about to reach the broker. Nobody resets offsets by moving them on, and a
    /// member that leaves removes nobody, so those two are left out.
    pub fn to_announce(
        &self,
        cx: &Context,
        call: Call,
        request: View,
        denials: Option<&Denials>,
    ) -> Vec<AdminChange> {
        let mut asked = changes_asked(cx, call, request);
        asked.retain(|asked| !asked.event.validate_only && asked.denial(call, denials).is_none());
        let is_routine = || match call.key() {
            key::OFFSET_COMMIT => self.commits.is_progress(request, true),
            _ => self.is_own_departure(cx, call, request),
        };
        match asked.is_empty() || is_routine() {
            true => Vec::new(),
            false => asked.into_iter().map(|asked| asked.event).collect(),
        }
    }

    /// Notes a join or a heartbeat that the coordinator has accepted.
    pub fn note_membership(&mut self, cx: &Context, call: Call, request: View, response: View) {
        // The coordinator also accepts a departure, from anyone who knows the member's id.
        if call.api.proves_membership
            && response.error_code() == code::NONE
            && request.int(Field::MemberEpoch).is_none_or(|epoch| epoch >= 0)
            && let Some(id) = response
                .text(Field::MemberId)
                .filter(|id| !id.is_empty())
                .or(request.text(Field::MemberId))
        {
            self.memberships.confirm(&member(cx, request, id));
        }
    }

    /// Whether the request takes nobody out of a group but the client itself.
    fn is_own_departure(&self, cx: &Context, call: Call, request: View) -> bool {
        let is_own = |entry: View| {
            let id = entry.text(Field::MemberId).unwrap_or_default();
            self.memberships.is_confirmed(&member(cx, request, id))
        };
        call.api.changes.iter().any(|change| change.action == Action::RemoveMembers)
            && match request.layout().has(Field::Members) {
                true => request.each(Field::Members).all(is_own),
                false => is_own(request),
            }
    }
}

fn member<'a>(cx: &'a Context, request: View<'a>, member_id: &'a str) -> Member<'a> {
    let session = cx.recorder.session();
    Member {
        group_id: request.text(Field::GroupId).unwrap_or_default(),
        member_id,
        principal: session.principal.as_deref(),
        client_id: session.client_id.as_deref(),
        peer: cx.recorder.peer(),
    }
}
