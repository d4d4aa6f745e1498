//! Lists the members of a cluster's groups, of every protocol.

use anyhow::ensure;
use bytes::Buf;
use kwitness_protocol::{Draft, Field, Value, View, code, key};
use kwitness_trail::reconcile::Member;

use super::Admin;

/// A member, with the topics that it subscribes to if its coordinator tells them.
pub type Subscriber = (Member, Option<Vec<String>>);

impl Admin {
    /// Also returns why some groups could not be described. Call it after [`Self::topics`], which
    /// finds the brokers.
    pub async fn members(&mut self) -> (Vec<Subscriber>, Vec<String>) {
        let (mut members, mut failures) = (Vec::new(), Vec::new());
        for (node_id, _) in self.cluster.topology.brokers(|_| true) {
            if let Err(error) = self.members_at(node_id, &mut members, &mut failures).await {
                failures.push(format!("the groups of broker {node_id}: {error:#}"));
            }
        }
        (members, failures)
    }

    /// A broker lists the groups that it coordinates.
    async fn members_at(
        &mut self,
        node_id: i32,
        members: &mut Vec<Subscriber>,
        failures: &mut Vec<String>,
    ) -> anyhow::Result<()> {
        let (_, listing) = self.call(Some(node_id), (key::LIST_GROUPS, 0..=5), Draft::new).await?;
        let listing = listing.view()?;
        ensure!(listing.error_code() == code::NONE, code::name(listing.error_code()));
        for group in listing
            .each(Field::Groups)
            .filter(|group| group.text(Field::GroupState) != Some("Empty"))
        {
            let (api, field) =
                match group.text(Field::GroupType).unwrap_or_default().to_lowercase().as_str() {
                    "consumer" => ((key::CONSUMER_GROUP_DESCRIBE, 0..=1), Field::GroupIds),
                    "share" => ((key::SHARE_GROUP_DESCRIBE, 1..=1), Field::GroupIds),
                    "streams" => ((key::STREAMS_GROUP_DESCRIBE, 0..=0), Field::GroupIds),
                    _ => ((key::DESCRIBE_GROUPS, 0..=5), Field::Groups),
                };
            let name = group.text(Field::GroupId).unwrap_or_default();
            let request = |layout| Draft::new(layout).set_values(field, vec![Value::Text(name)]);
            let (_, answer) = self.call(Some(node_id), api, request).await?;
            for described in answer.view()?.each(Field::Groups) {
                match described.error_code() {
                    code::NONE | code::GROUP_ID_NOT_FOUND => {}
                    other => failures.push(format!("the group {name:?}: {}", code::name(other))),
                }
                members.extend(
                    described
                        .each(Field::Members)
                        .map(|member| subscriber(name, described, member)),
                );
            }
        }
        Ok(())
    }
}

fn subscriber(name: &str, group: View, member: View) -> Subscriber {
    let text = |field| member.text(field).unwrap_or_default();
    // Java prints an address as `name/address`.
    let host = text(Field::ClientHost).rsplit('/').next().unwrap_or_default().into();
    let topics = match group.text(Field::ProtocolType) {
        Some("consumer") => classic_subscription(member.bytes(Field::MemberMetadata)),
        Some(_) => Some(Vec::new()),
        None if !text(Field::SubscribedTopicRegex).is_empty() => None,
        None => member.layout().has(Field::SubscribedTopicNames).then(|| {
            member
                .get(Field::SubscribedTopicNames)
                .items()
                .filter_map(Value::text)
                .map(Into::into)
                .collect()
        }),
    };
    (
        Member {
            group: name.into(),
            client_id: text(Field::ClientId).into(),
            host,
            id: text(Field::MemberId).into(),
        },
        topics,
    )
}

/// A version, and then a list of names. The member wrote these bytes.
fn classic_subscription(mut bytes: &[u8]) -> Option<Vec<String>> {
    let (_version, count) = (bytes.try_get_i16().ok()?, bytes.try_get_u32().ok()?);
    let topic = |_| {
        let length = bytes.try_get_u16().ok()?;
        Some(String::from_utf8_lossy(bytes.split_off(..usize::from(length))?).into())
    };
    (0..count).map(topic).collect()
}
