//! What earlier answers handed out, so that later requests can use it, on any connection.

use std::collections::BTreeMap;

use serde_json::Value as Json;
use uuid::Uuid;

use super::client::Exchange;
use super::message::{items, uuid_of};

#[derive(Default)]
pub struct Memory {
    /// The next epoch of each fetch session, by its id. The newest session is last.
    pub fetch_sessions: Vec<(i64, i64)>,
    /// The next epoch of each share session, by group and member.
    pub share_sessions: BTreeMap<(String, String), i64>,
    /// The id and epoch of a member, by group.
    pub members: BTreeMap<String, (String, i64)>,
    /// The producer id and epoch, by transactional id.
    pub producers: BTreeMap<Option<String>, (i64, i16)>,
    pub created_topics: Vec<Uuid>,
    pub token_hmac: Json,
}

impl Memory {
    pub fn learn(&mut self, exchange: &Exchange) {
        let (request, Some(response)) = (&exchange.request, &exchange.response) else { return };
        let text = |value: &Json| value.as_str().map(String::from);
        let group = text(&request["groupId"]).unwrap_or_default();
        let has_succeeded = response["errorCode"] == 0;
        match exchange.call.api() {
            "Fetch" if has_succeeded && response["sessionId"] != 0 => {
                let id = response["sessionId"].as_i64().unwrap();
                self.fetch_sessions.retain(|(other, _)| *other != id);
                self.fetch_sessions.push((id, request["sessionEpoch"].as_i64().unwrap() + 1));
            }
            "ShareFetch" | "ShareAcknowledge" => {
                let key = (group, text(&request["memberId"]).unwrap_or_default());
                let next = request["shareSessionEpoch"].as_i64().unwrap() + 1;
                self.share_sessions.insert(key, if has_succeeded { next } else { 0 });
            }
            "InitProducerId" | "EndTxn" if has_succeeded => {
                let producer =
                    response["producerId"].as_i64().zip(response["producerEpoch"].as_i64());
                let id = text(&request["transactionalId"]);
                self.producers
                    .extend(producer.map(|(producer, epoch)| (id, (producer, epoch as i16))));
            }
            "CreateTopics" => {
                let topics = items(&response["topics"]).iter();
                self.created_topics.extend(topics.filter_map(|topic| uuid_of(&topic["topicId"])));
            }
            "CreateDelegationToken" if has_succeeded => self.token_hmac = response["hmac"].clone(),
            _ => {
                let member = text(&response["memberId"]).filter(|member| !member.is_empty());
                let epoch = response["memberEpoch"].as_i64().or(response["generationId"].as_i64());
                self.members.extend(member.zip(epoch).map(|member| (group, member)));
            }
        }
    }
}
