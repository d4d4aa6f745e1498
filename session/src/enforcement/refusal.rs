//! Builds the answers that a broker would give to what it denies.

use super::transcode::transcode;
use kwitness_protocol::key::FETCH;
use kwitness_protocol::{Draft, Field, Layout, Value, View};

use crate::api::{Api, Scope, all_entries, split};

/// Fields that mean the same in a request and in its response.
const SAME: &[&[Field]] = &[
    &[Field::Name, Field::Topic, Field::TopicName, Field::User],
    &[Field::PartitionIndex, Field::Partition, Field::Index, Field::PartitionId],
    &[Field::GroupId],
    &[Field::TransactionalId],
    &[Field::Key],
    &[Field::TopicId],
    &[Field::ResourceType],
    &[Field::ResourceName],
];
/// Numbers that a broker sets to -1 beside an error.
const ABSENT: &[Field] = &[
    Field::BaseOffset,
    Field::HighWatermark,
    Field::LowWatermark,
    Field::CommittedOffset,
    Field::StartOffset,
    Field::NodeId,
    Field::Port,
];

/// The answer to a request that is denied as a whole.
pub fn whole<'a>(api: &Api, request: View<'a>, layout: &'static Layout, code: i16) -> Draft<'a> {
    // The code at the top of a Fetch response is for errors of the session only.
    let top = blank(layout).set_int(Field::ErrorCode, if api.key() == FETCH { 0 } else { code });
    // Where entries have checks of their own, a broker does not get as far as listing them.
    let is_by_entry = api
        .checks
        .iter()
        .any(|check| matches!(check.scope, Scope::Each { .. }) && !check.is_deny_rule_only);
    if layout.has(Field::ErrorCode) && is_by_entry && api.key() != FETCH {
        return top;
    }
    let answers = api.entries.and_then(|(asked, answered)| {
        let (answered, inner) =
            split(answered).0.find_map(|list| Some((list, layout.child(list)?)))?;
        Some((
            answered,
            all_entries(request, asked)
                .into_iter()
                .map(|asked| entry(asked, inner, code))
                .collect(),
        ))
    });
    answers.into_iter().fold(top, |draft, (answered, answers)| draft.set_structs(answered, answers))
}

/// The answer to one entry: the same name or index, with `code` on it or on each of its partitions.
pub fn entry<'a>(asked: Value<'a>, layout: &'static Layout, code: i16) -> Draft<'a> {
    let draft =
        blank(layout).set_int(Field::ErrorCode, code).set_int(Field::PartitionErrorCode, code);
    let Value::Struct(asked) = asked else {
        let is_index = asked.int().is_some();
        let fields =
            SAME.iter().copied().filter(|fields| (*fields == SAME[1]) == is_index).flatten();
        return fields
            .copied()
            .find(|field| layout.has(*field))
            .into_iter()
            .fold(draft, |draft, field| draft.set(field, asked));
    };
    let mut draft = SAME.iter().fold(draft, |draft, fields| {
        let value =
            fields.iter().find(|field| asked.layout().has(**field)).map(|field| asked.get(*field));
        value
            .into_iter()
            .flat_map(|value| fields.iter().map(move |field| (field, value)))
            .fold(draft, |draft, (field, value)| draft.set(*field, value))
    });
    if let Some(inner) = layout.child(Field::Entity) {
        draft = draft.set_structs(
            Field::Entity,
            asked.each(Field::Entity).map(|part| transcode(part, inner)).collect(),
        );
    }
    if asked.each(Field::AcknowledgementBatches).next().is_some() {
        draft = draft.set_int(Field::AcknowledgeErrorCode, code);
    }
    // An entry without a code of its own has one on each element of its first list.
    let lists = layout
        .lists()
        .next()
        .zip(asked.layout().lists().next())
        .filter(|_| !layout.has(Field::ErrorCode));
    match lists.and_then(|(own, theirs)| Some((own, layout.child(own)?, theirs))) {
        Some((own, inner, theirs)) => {
            let answers =
                asked.get(theirs).items().map(|asked| entry(asked, inner, code)).collect();
            draft.set(Field::ProducerId, asked.get(Field::ProducerId)).set_structs(own, answers)
        }
        None => draft,
    }
}

fn blank<'a>(layout: &'static Layout) -> Draft<'a> {
    ABSENT
        .iter()
        .fold(Draft::new(layout), |draft, field| draft.set_int(*field, -1))
        .set(Field::Records, Value::Bytes(&[]))
}
