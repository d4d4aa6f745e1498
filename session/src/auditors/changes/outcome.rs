//! Finds the broker's answer to each change that was asked for, and says what came of it.

use foldhash::HashMap;
use kwitness_events::{Action, AdminChange, ChangeOutcome, ResourceType};
use kwitness_protocol::{Field, Value, View, code};
use serde_json::json;
use uuid::Uuid;

use super::subject::{Subject, acl_subject, subject};
use crate::api::{Change, all_entries, split};
use crate::auditors::message_json;
use crate::call::Call;
use crate::topic_names::TopicNames;

const DENIED: [i16; 6] = [
    code::TOPIC_AUTHORIZATION_FAILED,
    code::GROUP_AUTHORIZATION_FAILED,
    code::CLUSTER_AUTHORIZATION_FAILED,
    code::TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    code::DELEGATION_TOKEN_AUTHORIZATION_FAILED,
    code::DELEGATION_TOKEN_OWNER_MISMATCH,
];
/// An unexpected exception or a timeout can come after the controller has made the change.
const UNCERTAIN: [i16; 2] = [code::UNKNOWN_SERVER_ERROR, code::REQUEST_TIMED_OUT];

/// The entries of a response, ready to be found by what they answer.
pub struct Answers<'a> {
    pub top_code: i16,
    in_order: Vec<View<'a>>,
    by_subject: HashMap<Subject, Vec<View<'a>>>,
    by_id: HashMap<Uuid, Vec<View<'a>>>,
    whole: View<'a>,
}

impl<'a> Answers<'a> {
    pub fn new(call: Call, whole: View<'a>, names: &TopicNames) -> Self {
        let mut answers = Self {
            top_code: whole.error_code(),
            in_order: Vec::new(),
            by_subject: HashMap::default(),
            by_id: HashMap::default(),
            whole,
        };
        if let Some(change) = call.api.changes.iter().find(|change| !change.answered.is_empty()) {
            answers.in_order = all_entries(whole, change.answered)
                .into_iter()
                .filter_map(Value::structure)
                .collect();
            for answer in &answers.in_order {
                if let Some(id) = answer.uuid(Field::TopicId) {
                    answers.by_id.entry(id).or_default().push(*answer);
                }
                answers
                    .by_subject
                    .entry(subject(names, change, Value::Struct(*answer)))
                    .or_default()
                    .push(*answer);
            }
        }
        answers
    }

    /// Brokers reorder their answers, except those to ACLs, which have no names.
    pub fn to(
        &self,
        change: &Change,
        index: usize,
        entry: Value,
        subject: &Subject,
    ) -> Vec<View<'a>> {
        let id = entry.structure().and_then(|entry| entry.uuid(Field::TopicId));
        match change.resource {
            _ if !split(change.answered).0.any(|list| self.whole.layout().has(list)) => {
                vec![self.whole]
            }
            ResourceType::Acl => self.in_order.get(index).copied().into_iter().collect(),
            _ => id
                .and_then(|id| self.by_id.get(&id))
                .or(self.by_subject.get(subject))
                .cloned()
                .unwrap_or_default(),
        }
    }
}

pub fn conclude(event: &mut AdminChange, top_code: i16, answers: &[View]) {
    let mut codes = Vec::from_iter(Some(top_code).filter(|code| *code != 0));
    if codes.is_empty() {
        answers.iter().for_each(|answer| answer.error_codes(&mut |code| codes.push(code)));
        // A code of 0 above other codes says only that they were reached.
        if codes.len() > 1
            && answers
                .iter()
                .all(|answer| answer.layout().has(Field::ErrorCode) && answer.error_code() == 0)
        {
            let top = codes.iter().position(|code| *code == 0).unwrap_or(0);
            codes.remove(top);
        }
    }
    let error = codes.iter().copied().find(|code| *code != 0);
    event.error = error.map(code::name);
    event.outcome = match error {
        _ if codes.is_empty() || codes.iter().any(|code| UNCERTAIN.contains(code)) => {
            ChangeOutcome::Unknown
        }
        None => ChangeOutcome::Success,
        Some(_) if codes.contains(&0) => ChangeOutcome::Partial,
        Some(code) if DENIED.contains(&code) => ChangeOutcome::Denied,
        Some(_) => ChangeOutcome::Failure,
    };
    event.response = answers.first().map(|answer| {
        let mut response = message_json::of_struct(*answer).into();
        message_json::hide_messages(event.request.as_ref(), &mut response);
        response
    });
}

/// Some resources are named only by the answer: a new token, and the ACLs that a filter matched.
pub fn each_resource(mut event: AdminChange, answers: &[View]) -> Vec<AdminChange> {
    match (event.action, answers) {
        (Action::CreateToken, [answer]) if event.outcome == ChangeOutcome::Success => {
            event.resource_name = answer.text(Field::TokenId).map(Into::into)
        }
        (Action::CreateTopic | Action::DeleteTopic, [answer])
            if event.outcome == ChangeOutcome::Success && !event.validate_only =>
        {
            event.topic_id = answer.uuid(Field::TopicId).or(event.topic_id)
        }
        (Action::DeleteAcl, [answer]) if answer.error_code() == 0 => {
            let deleted = |acl: View| {
                let Subject { resource, name, .. } = acl_subject(acl);
                let mut one =
                    AdminChange { resource_type: resource, resource_name: name, ..event.clone() };
                conclude(&mut one, 0, &[acl]);
                let mut matched = message_json::of_struct(acl);
                matched.retain(|field, _| !field.starts_with("error"));
                one.request = Some(json!({"filter": event.request, "matched": matched}));
                one
            };
            return answer.each(Field::MatchingAcls).map(deleted).collect();
        }
        _ => {}
    }
    vec![event]
}
