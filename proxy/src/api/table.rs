//! One row for each API that a broker offers to clients.

use kwitness_events::Op::{self, *};
use kwitness_events::ResourceType::{self, *};

use super::Api;
use super::check::{Check, Path, Scope};
use crate::wire::{Message, View};

pub(super) fn rows() -> Vec<Api> {
    let api = Api::named;
    let mut rows = vec![
        api("Produce")
            .check(each(Write, Topic, "topicData", "responses"))
            .addresses("nodeEndpoints"),
        api("Fetch")
            .check(whole(ClusterAction, Cluster).when(is_from_replica).denied_with(29))
            .check(
                each(Read, Topic, "topics", "responses").when(|request| !is_from_replica(request)),
            )
            .addresses("nodeEndpoints"),
        api("Metadata")
            .check(each(Describe, Topic, "topics", "topics").ambiguous(may_create))
            .addresses("brokers"),
        api("DeleteRecords").check(each(Delete, Topic, "topics", "topics")),
        api("ShareFetch")
            .check(whole(Read, Group))
            .check(each(Read, Topic, "topics", "responses"))
            .addresses("nodeEndpoints"),
        api("ShareAcknowledge").addresses("nodeEndpoints"),
        api("FindCoordinator").addresses("coordinators"),
        api("DescribeCluster").addresses("brokers"),
    ];
    for message in Message::all() {
        if rows.iter().all(|row| row.key() != message.key) {
            rows.push(api(message.name));
        }
    }
    rows
}

fn whole(op: Op, resource: ResourceType) -> Check {
    Check::new(op, resource, Scope::Whole(""))
}

fn each(op: Op, resource: ResourceType, asked: Path, answered: Path) -> Check {
    Check::new(op, resource, Scope::Each { asked, answered })
}

/// Any client may claim to be a follower, and is then checked on the cluster alone.
pub fn is_from_replica(fetch: &View) -> bool {
    let id = fetch.int("replicaId").or_else(|| fetch.each("replicaState").next()?.int("replicaId"));
    id.is_some_and(|id| id >= 0)
}

/// A topic that may not be described and one that may not be auto-created get the same answer.
fn may_create(metadata: &View) -> Option<Vec<Op>> {
    let is_allowed =
        metadata.flag("allowAutoTopicCreation") || !metadata.layout().has("allowAutoTopicCreation");
    is_allowed.then(|| vec![Describe, Create])
}
