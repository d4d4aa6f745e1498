//! A plausible request of any API and version, for sweeps over all of them.

use std::io::{Read, Write};

use bytes::Bytes;
use kwitness::internals::{Draft, Field, Layout, Message, Value, View};

use crate::raw::{Raw, Topic, framed};

pub struct Probe {
    pub message: &'static Message,
    pub version: i16,
    /// Selects between the meanings of one API: 0, 1 or 2.
    pub variant: i64,
}

impl Probe {
    pub fn all() -> Vec<Self> {
        let mut all = Vec::new();
        for message in Message::all() {
            let variants = match message.name {
                "SaslHandshake" | "SaslAuthenticate" | "ApiVersions" | "PushTelemetry" => 0,
                "FindCoordinator"
                | "DescribeConfigs"
                | "AlterConfigs"
                | "IncrementalAlterConfigs" => 3,
                "Fetch" | "InitProducerId" => 2,
                _ => 1,
            };
            all.extend(message.versions.clone().flat_map(|version| {
                (0..variants).map(move |variant| Self { message, version, variant })
            }));
        }
        all
    }

    pub fn label(&self) -> String {
        format!("{}-v{}-{}", self.message.name, self.version, self.variant)
    }

    /// Every name in it is the topic's, and its client id is its label.
    pub fn frame(&self, topic: &Topic) -> Vec<u8> {
        let (layout, label) = (self.message.request(self.version).unwrap(), self.label());
        let header = [self.message.key, self.version, 0, 7, label.len() as i16]
            .map(i16::to_be_bytes)
            .concat();
        let body = self.fill(layout, topic, &crate::raw::batch(0, 1, 1)).to_bytes();
        framed(
            &[&header, label.as_bytes(), &[0][..usize::from(layout.is_flexible())], &body].concat(),
        )
    }

    /// A plausible response, without its length and correlation id.
    pub fn answer(&self, topic: &Topic) -> Vec<u8> {
        let layout = self.message.response(self.version).unwrap();
        let has_tags = layout.is_flexible() && self.message.name != "ApiVersions";
        let body = self.fill(layout, topic, &crate::raw::batch(0, 1, 1)).to_bytes();
        [&[0][..usize::from(has_tags)], &body].concat()
    }

    /// Returns every error code in the answer, or `None` when the connection is closed.
    pub fn send(&self, client: &mut Raw<impl Read + Write>, topic: &Topic) -> Option<Vec<i16>> {
        client.write(&self.frame(topic));
        let (answer, layout, mut codes) =
            (client.read()?, self.message.response(self.version).unwrap(), Vec::new());
        View::check(layout, &answer[4 + usize::from(layout.is_flexible())..], usize::MAX)
            .unwrap()
            .error_codes(&mut |code| codes.push(code));
        Some(codes)
    }

    fn fill<'a>(&self, layout: &'static Layout, topic: &'a Topic, records: &'a Bytes) -> Draft<'a> {
        let (api, variant) = (self.message.name, self.variant);
        layout.names().fold(Draft::new(layout), |draft, name| match (name, layout.child(name)) {
            (
                Field::Cursor
                | Field::ClusterId
                | Field::SubscribedTopicRegex
                | Field::TransactionalIdPattern,
                _,
            ) => draft.set(name, Value::Null),
            (
                Field::Deletions
                | Field::ForgottenTopicsData
                | Field::Assignments
                | Field::AcknowledgementBatches,
                _,
            ) => draft,
            (_, Some(inner)) => draft.set_structs(name, vec![self.fill(inner, topic, records)]),
            (Field::TransactionalId, _)
                if api == "Produce" || api == "InitProducerId" && variant == 1 =>
            {
                draft.set(name, Value::Null)
            }
            (Field::TopicId, _) if !layout.has(Field::Name) => {
                draft.set(name, Value::Uuid(topic.id))
            }
            (Field::Records, _) => draft.set(name, Value::Bytes(records)),
            (Field::ReplicaId, _) => draft.set_int(name, variant * 8 - 1),
            (Field::KeyType, _) => draft.set_int(name, variant),
            (Field::ResourceType, _) if !layout.has(Field::Operation) => {
                draft.set_int(name, [2, 32, 16][variant as usize])
            }
            (
                Field::Acks
                | Field::EndpointType
                | Field::NumPartitions
                | Field::ReplicationFactor
                | Field::Count,
                _,
            ) => draft.set_int(name, 1),
            (
                Field::TimeoutMs
                | Field::MaxBytes
                | Field::PartitionMaxBytes
                | Field::ResponsePartitionLimit
                | Field::TransactionTimeoutMs,
                _,
            ) => draft.set_int(name, 9000),
            (Field::ProducerId | Field::ProducerEpoch, _) if api == "InitProducerId" => draft,
            (Field::MemberId, _) => draft.set(name, Value::Text("a3dpdG5lc3MtdGVzdHMtMA")),
            (Field::OwnerPrincipalType | Field::PrincipalType, _) => {
                draft.set(name, Value::Text("User"))
            }
            (
                Field::ResourceType
                | Field::ResourceTypeFilter
                | Field::Operation
                | Field::PermissionType
                | Field::ResourcePatternType
                | Field::PatternTypeFilter,
                _,
            ) => draft.set_int(name, 3),
            // A value of the wrong type is written as zero.
            _ => draft.set(name, Value::Text(&topic.name)),
        })
    }
}
