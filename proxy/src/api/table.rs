//! One row for each API that a broker offers to clients.

use kwitness_events::Action as Do;
use kwitness_events::Op::{self, *};
use kwitness_events::ResourceType::{self, *};

use super::Api;
use super::check::Alternative::{OnCluster, WriteOnAnyTopic};
use super::check::{Check, Scope};
use super::path::Path;
use crate::wire::View;

/// Where a coordinator's error can overwrite a denial, only these show that the check passed.
const SUCCESS: &[i16] = &[0];
const STREAMS_TOPICS: Path = "topology.subtopologies.sourceTopics|repartitionSinkTopics|repartitionSourceTopics|stateChangelogTopics";

pub(super) fn rows() -> Vec<Api> {
    [data(), groups(), transactions(), administration(), broker_paths(), connection()]
        .into_iter()
        .flatten()
        .collect()
}

fn data() -> Vec<Api> {
    let share = |name| {
        api(name)
            .check(whole(Read, Group))
            .check(each(Read, Topic, "topics", "responses").proven_by(SUCCESS))
            .addresses("nodeEndpoints")
    };
    vec![
        api("Produce")
            .check(whole(Write, TransactionalId).when(is_transactional))
            .check(each(Write, Topic, "topicData", "responses"))
            .addresses("nodeEndpoints"),
        api("Fetch")
            .check(whole(ClusterAction, Cluster).when(is_from_replica).denied_with(29))
            .check(
                each(Read, Topic, "topics", "responses").when(|request| !is_from_replica(request)),
            )
            .addresses("nodeEndpoints"),
        share("ShareFetch"),
        share("ShareAcknowledge"),
        api("ListOffsets").check(topics(Describe)),
        // A topic that may not be described and one that may not be auto-created get the same answer.
        api("Metadata")
            .check(
                topics(Describe)
                    .ambiguous(|request| may_auto_create(request).then(|| vec![Describe, Create])),
            )
            .check(listed(Topic, "topics"))
            .addresses("brokers"),
        api("DeleteRecords").check(topics(Delete)),
        api("OffsetForLeaderEpoch").check(topics(Describe).or(OnCluster(ClusterAction))),
        api("DescribeProducers").check(topics(Read)),
        api("DescribeTopicPartitions").check(topics(Describe)).check(listed(Topic, "topics")),
    ]
}

fn groups() -> Vec<Api> {
    let member = |name| api(name).check(whole(Read, Group));
    let describe = |name, inside| {
        let topics = Check::new(Describe, Topic, Scope::Embedded { answered: "groups", inside });
        api(name).check(each(Describe, Group, "groupIds", "groups")).check(topics)
    };
    let coordinator = |op, resource, is_of_type| {
        [Scope::Whole("key"), Scope::Each { asked: "coordinatorKeys", answered: "coordinators" }]
            .map(|scope| Check::new(op, resource, scope).when(is_of_type))
    };
    let coordinators = [
        coordinator(
            Describe,
            Group,
            (|request| request.int("keyType").unwrap_or(0) == 0) as fn(&View) -> bool,
        ),
        coordinator(Describe, TransactionalId, |request| request.int("keyType") == Some(1)),
        coordinator(ClusterAction, Cluster, |request| request.int("keyType") > Some(1)),
    ];
    let offsets_of_groups = |api: Api| {
        api.check(each(Describe, Group, "groups", "groups"))
            .check(each(Describe, Topic, "groups.topics", "groups.topics").proven_by(SUCCESS))
            .check(listed(Topic, "groups.topics"))
    };
    let subscribed =
        Check::new(Describe, Topic, Scope::Whole("subscribedTopicNames")).proven_by(SUCCESS);
    vec![
        coordinators
            .into_iter()
            .flatten()
            .fold(api("FindCoordinator"), Api::check)
            .addresses("coordinators"),
        member("JoinGroup"),
        member("Heartbeat"),
        member("LeaveGroup").changes_when(Do::RemoveMembers, Group, "", is_eviction),
        api("SyncGroup").check(whole(Read, Group).after(&[23])),
        member("OffsetCommit").check(topics(Read).proven_by(SUCCESS)).changes_when(
            Do::ResetOffsets,
            Group,
            "",
            is_from_non_member,
        ),
        offsets_of_groups(
            api("OffsetFetch")
                .check(whole(Describe, Group))
                .check(topics(Describe).proven_by(SUCCESS))
                .check(listed(Topic, "topics")),
        ),
        api("OffsetDelete")
            .check(whole(Delete, Group))
            .check(topics(Read).proven_by(SUCCESS))
            .changes(Do::DeleteOffsets, Group, ""),
        api("DescribeGroups").check(each(Describe, Group, "groups", "groups")),
        api("ListGroups").check(listed(Group, "groups").or(OnCluster(Describe))),
        api("DeleteGroups").check(each(Delete, Group, "groupsNames", "results")).changes(
            Do::DeleteGroup,
            Group,
            "groupsNames",
        ),
        // A regular expression subscribes to whatever matches, so the assignment is filtered.
        member("ConsumerGroupHeartbeat")
            .check(subscribed)
            .check(listed(Topic, "assignment.topicPartitions")),
        member("ShareGroupHeartbeat").check(subscribed),
        member("StreamsGroupHeartbeat")
            .check(Check::new(Describe, Topic, Scope::Whole(STREAMS_TOPICS)).proven_by(SUCCESS)),
        member("StreamsGroupTopologyDescriptionUpdate"),
        describe("ConsumerGroupDescribe", "members.assignment|targetAssignment.topicPartitions"),
        describe("ShareGroupDescribe", "members.assignment.topicPartitions"),
        describe("StreamsGroupDescribe", STREAMS_TOPICS),
        offsets_of_groups(api("DescribeShareGroupOffsets")),
        member("AlterShareGroupOffsets")
            .check(each(Read, Topic, "topics", "responses").proven_by(SUCCESS))
            .changes(Do::ResetOffsets, Group, ""),
        api("DeleteShareGroupOffsets")
            .check(whole(Delete, Group))
            .check(each(Read, Topic, "topics", "responses").proven_by(SUCCESS))
            .changes(Do::DeleteOffsets, Group, ""),
    ]
}

fn transactions() -> Vec<Api> {
    let transactional = |name| api(name).check(whole(Write, TransactionalId));
    vec![
        // Success without an id may rest on WRITE for any topic, so it proves no one permission.
        transactional("InitProducerId").check(
            whole(IdempotentWrite, Cluster)
                .when(|request| !is_transactional(request))
                .or(WriteOnAnyTopic)
                .proven_by(&[]),
        ),
        transactional("AddPartitionsToTxn")
            .check(
                each(Write, Topic, "v3AndBelowTopics", "resultsByTopicV3AndBelow")
                    .proven_by(&[0, 3, 55]),
            )
            .check(
                whole(ClusterAction, Cluster).when(|request| request.layout().has("transactions")),
            ),
        transactional("AddOffsetsToTxn").check(whole(Read, Group)),
        transactional("EndTxn"),
        transactional("TxnOffsetCommit")
            .check(whole(Read, Group))
            .check(topics(Read).proven_by(SUCCESS)),
        api("DescribeTransactions")
            .check(each(Describe, TransactionalId, "transactionalIds", "transactionStates"))
            .check(listed(Topic, "transactionStates.topics")),
        api("ListTransactions").check(listed(TransactionalId, "transactionStates")),
    ]
}

fn administration() -> Vec<Api> {
    let cluster = |name, op| api(name).check(whole(op, Cluster));
    // A broker validates its own configuration before the controller checks the client.
    let configs = |name, op, answered| {
        let check = |resource| each(op, resource, "resources", answered);
        api(name).check(check(Topic)).check(check(Group)).check(check(Cluster).proven_by(SUCCESS))
    };
    vec![
        api("CreateTopics").check(topics(Create).or(OnCluster(Create))).changes(
            Do::CreateTopic,
            Topic,
            "topics",
        ),
        api("DeleteTopics")
            .check(
                each(Delete, Topic, "topics|topicNames", "responses")
                    .or(OnCluster(Delete))
                    .after(&[3, 73])
                    .ambiguous(|_| Some(vec![Describe, Delete])),
            )
            .changes(Do::DeleteTopic, Topic, "topics|topicNames"),
        api("CreatePartitions").check(each(Alter, Topic, "topics", "results")).changes(
            Do::CreatePartitions,
            Topic,
            "topics",
        ),
        configs("DescribeConfigs", DescribeConfigs, "results"),
        configs("AlterConfigs", AlterConfigs, "responses").changes(
            Do::AlterConfig,
            Cluster,
            "resources",
        ),
        configs("IncrementalAlterConfigs", AlterConfigs, "responses").changes(
            Do::AlterConfig,
            Cluster,
            "resources",
        ),
        cluster("ListConfigResources", DescribeConfigs),
        api("DescribeAcls").check(whole(Describe, Cluster).after(&[54])),
        cluster("CreateAcls", Alter).entries("creations", "results").changes(
            Do::CreateAcl,
            Acl,
            "creations",
        ),
        cluster("DeleteAcls", Alter).entries("filters", "filterResults").changes(
            Do::DeleteAcl,
            Acl,
            "filters",
        ),
        cluster("AlterReplicaLogDirs", Alter).entries("dirs.topics", "results").changes(
            Do::MoveReplicas,
            Topic,
            "dirs.topics",
        ),
        cluster("DescribeLogDirs", Describe),
        api("CreateDelegationToken")
            .check(
                whole(CreateTokens, User)
                    .when(|request| request.text("ownerPrincipalName") > Some(""))
                    .proven_by(SUCCESS),
            )
            .changes(Do::CreateToken, DelegationToken, ""),
        api("RenewDelegationToken").changes(Do::RenewToken, DelegationToken, ""),
        api("ExpireDelegationToken").changes(Do::ExpireToken, DelegationToken, ""),
        api("DescribeDelegationToken").check(listed(DelegationToken, "tokens")),
        cluster("ElectLeaders", Alter)
            .entries("topicPartitions", "replicaElectionResults")
            .changes(Do::ElectLeaders, Topic, "topicPartitions")
            .changes_when(Do::ElectLeaders, Cluster, "", |request| {
                request.get("topicPartitions").is_null()
            }),
        cluster("AlterPartitionReassignments", Alter).entries("topics", "responses").changes(
            Do::ReassignPartitions,
            Topic,
            "topics",
        ),
        cluster("ListPartitionReassignments", Describe),
        cluster("DescribeClientQuotas", DescribeConfigs),
        cluster("AlterClientQuotas", AlterConfigs).entries("entries", "entries").changes(
            Do::AlterQuota,
            Quota,
            "entries",
        ),
        cluster("DescribeUserScramCredentials", Describe),
        cluster("AlterUserScramCredentials", Alter)
            .entries("deletions|upsertions", "results")
            .changes(Do::DeleteCredential, User, "deletions")
            .changes(Do::SetCredential, User, "upsertions"),
        cluster("DescribeQuorum", Describe),
        cluster("UpdateFeatures", Alter).entries("featureUpdates", "results").changes(
            Do::UpdateFeature,
            Feature,
            "featureUpdates",
        ),
        cluster("UnregisterBroker", Alter).changes(Do::UnregisterNode, Broker, ""),
        cluster("UnregisterController", Alter).changes(Do::UnregisterNode, Broker, ""),
        cluster("AddRaftVoter", Alter).changes(Do::AddVoter, Broker, ""),
        cluster("RemoveRaftVoter", Alter).changes(Do::RemoveVoter, Broker, ""),
    ]
}

/// Meant for brokers, but open to any client.
fn broker_paths() -> Vec<Api> {
    let share_state =
        |name| api(name).check(whole(ClusterAction, Cluster)).entries("topics", "results");
    vec![
        api("WriteTxnMarkers")
            .check(whole(Alter, Cluster).or(OnCluster(ClusterAction)))
            .entries("markers", "markers")
            .changes(Do::WriteTransactionMarkers, Topic, "markers.topics"),
        share_state("InitializeShareGroupState").changes(Do::AlterShareState, Group, ""),
        share_state("ReadShareGroupState"),
        share_state("WriteShareGroupState").changes(Do::AlterShareState, Group, ""),
        share_state("DeleteShareGroupState").changes(Do::AlterShareState, Group, ""),
        share_state("ReadShareGroupStateSummary"),
    ]
}

fn connection() -> Vec<Api> {
    let mut rows = vec![api("DescribeCluster").check(listed(Cluster, "")).addresses("brokers")];
    rows.extend(
        [
            "ApiVersions",
            "SaslHandshake",
            "SaslAuthenticate",
            "GetTelemetrySubscriptions",
            "PushTelemetry",
        ]
        .map(api),
    );
    rows
}

fn api(name: &str) -> Api {
    Api::named(name)
}

fn whole(op: Op, resource: ResourceType) -> Check {
    Check::new(op, resource, Scope::Whole(""))
}

fn each(op: Op, resource: ResourceType, asked: Path, answered: Path) -> Check {
    Check::new(op, resource, Scope::Each { asked, answered })
}

fn topics(op: Op) -> Check {
    each(op, Topic, "topics", "topics")
}

fn listed(resource: ResourceType, answered: Path) -> Check {
    Check::new(Describe, resource, Scope::Listed(answered))
}

fn is_transactional(request: &View) -> bool {
    request.text("transactionalId").is_some()
}

/// Any client may claim to be a follower, and is then checked on the cluster alone.
pub fn is_from_replica(fetch: &View) -> bool {
    let id = fetch.int("replicaId").or_else(|| fetch.each("replicaState").next()?.int("replicaId"));
    id.is_some_and(|id| id >= 0)
}

pub fn may_auto_create(metadata: &View) -> bool {
    metadata.flag("allowAutoTopicCreation") || !metadata.layout().has("allowAutoTopicCreation")
}

fn is_from_non_member(commit: &View) -> bool {
    commit.int("generationIdOrMemberEpoch") < Some(0)
}

/// A member that leaves gives its own id. An administrator names it by its instance, or says so.
fn is_eviction(leave: &View) -> bool {
    leave.each("members").any(|member| {
        member.text("memberId") == Some("")
            || member.text("reason").is_some_and(|reason| reason.contains("admin"))
    })
}
