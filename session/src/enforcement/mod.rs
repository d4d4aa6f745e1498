//! Applies the proxy's own policy to one session.
//!
//! The aim is that a client cannot tell the policy from a broker's ACLs. So the enforcer makes the
//! checks that a broker makes, from the API table, and answers a denial as a broker would.
//! `filter_request` refuses a request whole or takes the denied entries out of it. `filter_response`
//! puts those entries back with their error codes, and hides what the client may not see.
//!
//! Invariants:
//! - Nothing that is denied reaches the broker, and no record of a denied topic reaches the client.
//! - A fetch is judged by what its response delivers, because a fetch session delivers topics that
//!   the request does not name.
//! - A topic id whose name is unknown is neither allowed nor denied. The client gets
//!   `UNKNOWN_TOPIC_ID`.

mod evaluator;
mod filter_request;
mod filter_response;
mod question;
mod refusal;
mod steps;
mod transcode;

use kwitness_protocol::{Field, OwnedView, View, code, key};
use uuid::Uuid;

use self::evaluator::{DecisionCache, PolicyEvaluator};
pub use self::filter_request::{Filtered, without_records};
pub use self::filter_response::{Withheld, with_denials, withhold_records};
use self::question::Question;
pub use self::transcode::{in_clients_version, send_trimmed};
use crate::api::{Entry, Scope, all_entries};
use crate::auditors::reads::Reader;
use crate::call::{Call, Response};
use crate::context::Context;
use crate::internal_request::InternalRequest;
use crate::recorder::Recorder;
use crate::topic_names::TopicNames;

pub struct Enforcer(DecisionCache);

/// A response without what the client may not see.
pub struct Concealed {
    pub body: OwnedView,
    /// Has the broker create the missing topics that the client may create, where the request as a
    /// whole was kept from creating any.
    pub auto_creation: Option<InternalRequest>,
}

impl Enforcer {
    /// `None` when the session's virtual cluster has no policy.
    pub fn of(recorder: &Recorder) -> Option<Box<Self>> {
        let policy =
            recorder.rules().policies.get(recorder.session().virtual_cluster.as_deref()?)?;
        Some(Box::new(Self(DecisionCache::new(policy.clone(), recorder.session().clone()))))
    }

    /// Call it before each use: the client may have logged in since the last.
    pub fn follow_identity(&mut self, cx: &Context, is_unsettled: bool) -> &mut Self {
        self.0.follow(cx.recorder.session(), is_unsettled);
        self
    }

    pub fn filter_request<'a>(
        &mut self,
        cx: &mut Context,
        call: Call,
        request: View<'a>,
    ) -> Filtered<'a> {
        filter_request::filter(request, &mut self.evaluator(cx, call))
    }

    /// The error code for a topic in a fetch response, unless the client may have it.
    pub fn fetch_denial(
        &mut self,
        cx: &mut Context,
        call: Call,
        reader: &Reader,
        topic: Entry,
    ) -> Option<i16> {
        let (is_from_replica, is_decided) =
            (matches!(reader, Reader::Replica), !matches!(reader, Reader::Consumer));
        filter_response::fetch_denial(
            topic,
            is_from_replica,
            is_decided,
            &mut self.evaluator(cx, call),
        )
    }

    /// `None` in a dry run, which hides nothing.
    pub fn conceal(
        &mut self,
        cx: &mut Context,
        call: Call,
        (request, response): (View, View),
        withholds_creation: bool,
    ) -> Option<Concealed> {
        if !self.0.policy.is_enforced {
            return None;
        }
        let mut policy = self.evaluator(cx, call);
        let body =
            filter_response::conceal(call.api, request, response, withholds_creation, &mut policy)
                .to_view();
        let creatable: Vec<_> = response
            .each(Field::Topics)
            .filter(|topic| {
                withholds_creation && topic.error_code() == code::UNKNOWN_TOPIC_OR_PARTITION
            })
            .filter_map(|topic| topic.text(Field::Name))
            .filter(|name| policy.peek(Question::may_create(Entry::Name(name))) == Some(true))
            .collect();
        let auto_creation =
            (!creatable.is_empty()).then(|| InternalRequest::auto_creation(creatable));
        Some(Concealed { body, auto_creation })
    }

    /// The topic ids in a listing that the policy cannot judge without their names.
    pub fn unknown_ids_listed(&self, names: &TopicNames, response: &Response) -> Vec<Uuid> {
        let mut ids = Vec::new();
        if !self.0.policy.is_enforced || response.call.key() == key::METADATA {
            return ids;
        }
        for check in &response.call.api.checks {
            if let Scope::Listed(path) = check.scope
                && let Ok(view) = response.view()
            {
                ids.extend(
                    all_entries(view, path)
                        .into_iter()
                        .filter_map(|value| names.unknown_id(check.entry(value)?)),
                );
            }
        }
        ids
    }

    fn evaluator<'s>(&'s mut self, cx: &'s mut Context, call: Call) -> PolicyEvaluator<'s> {
        PolicyEvaluator { cache: &mut self.0, cx, call }
    }
}
