//! The filter, in the terms of the columns.

use std::collections::HashMap;

use uuid::Uuid;

use crate::{Column, GroupEntry, Key, SeqSet};

pub type TextTest = Box<dyn Fn(&str) -> bool + Send + Sync>;

/// Which events to read. An event must pass every test that is set.
#[derive(Default)]
pub struct Wanted {
    pub event: Option<TextTest>,
    pub principal: Option<TextTest>,
    pub topic: Option<TextTest>,
    pub action: Option<TextTest>,
    pub session: Option<TextTest>,
    pub peer: Option<TextTest>,
    pub partition: Option<i64>,
    pub offset: Option<i64>,
    /// In microseconds since 1970. Both ends are included.
    pub since: Option<i64>,
    pub until: Option<i64>,
    /// Events that the caller has had already.
    pub except: HashMap<Uuid, SeqSet>,
}

/// The tests that the postings can answer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Posted {
    Action,
    Principal,
    Topic,
    Partition,
}

impl Wanted {
    pub(super) fn may_be_in(&self, group: &GroupEntry) -> bool {
        self.since.is_none_or(|since| group.times.1 >= since)
            && self.until.is_none_or(|until| group.began <= until)
            && self
                .event
                .as_ref()
                .is_none_or(|test| group.events.iter().any(|(name, _)| test(name)))
    }

    pub(super) fn posted_tests(&self) -> Vec<Posted> {
        let by_partition = self.partition.is_some() || self.offset.is_some();
        [
            (Posted::Action, self.action.is_some()),
            (Posted::Principal, self.principal.is_some()),
            (Posted::Topic, self.topic.is_some() && !by_partition),
            (Posted::Partition, by_partition),
        ]
        .into_iter()
        .filter_map(|(test, is_set)| is_set.then_some(test))
        .collect()
    }

    /// The test that the key passes.
    pub(super) fn test_of(&self, key: &Key) -> Option<Posted> {
        let passes =
            |test: &Option<TextTest>, text: &str| test.as_ref().is_none_or(|test| test(text));
        match key {
            Key::Action(name) => passes(&self.action, name).then_some(Posted::Action),
            Key::Principal(name) => passes(&self.principal, name).then_some(Posted::Principal),
            Key::Topic(name) => passes(&self.topic, name).then_some(Posted::Topic),
            Key::Partition(topic, partition) => {
                (self.partition.is_none_or(|wanted| *partition == Some(wanted))
                    && passes(&self.topic, topic))
                .then_some(Posted::Partition)
            }
        }
    }

    /// The tests on text. A row passes one if any of its columns does.
    pub(super) fn text_tests(&self) -> impl Iterator<Item = (&'static [Column], &TextTest)> {
        use Column::*;
        let tests: [(&[_], _); 6] = [
            (&[Principal], &self.principal),
            (&[SessionId], &self.session),
            (&[Event], &self.event),
            (&[Action], &self.action),
            (&[TopicName, ResourceName, TopicId], &self.topic),
            (&[PeerAddress], &self.peer),
        ];
        tests.into_iter().filter_map(|(columns, test)| Some((columns, test.as_ref()?)))
    }
}
