//! One row for each API that a broker offers to clients.

use kwitness_events::Action as Do;
use kwitness_events::Op::{self, *};
use kwitness_events::ResourceType::{self, *};

use super::Api;
use super::check::Alternative::{OnCluster, OnClusterForAll, WriteOnAnyTopic};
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
            .lists_when(Topic, None, "topics", asks_for_all_topics)
            .addresses("brokers"),
        api("DeleteRecords").check(topics(Delete)),
        api("OffsetForLeaderEpoch").check(topics(Describe).or(OnCluster(ClusterAction))),
        api("DescribeProducers").check(topics(Read)),
        api("DescribeTopicPartitions")
            .check(topics(Describe))
            .check(listed(Topic, "topics"))
            .lists_when(Topic, None, "topics", |request| request.each("topics").next().is_none()),
    ]
}

fn groups() -> Vec<Api> {
    let member = |name| api(name).check(whole(Read, Group));
    // In the newer group protocols, a heartbeat with a negative epoch leaves the group.
    let heartbeat = |name| {
        let leaves = |request: &View| request.int("memberEpoch") < Some(0);
        member(name).proves_membership().changes_when(Do::RemoveMembers, Group, "", leaves)
    };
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
        member("JoinGroup").proves_membership(),
        member("Heartbeat").proves_membership(),
        member("LeaveGroup").changes(Do::RemoveMembers, Group, ""),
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
        api("ListGroups")
            .check(listed(Group, "groups").or(OnCluster(Describe)))
            .lists(Group, None, "groups"),
        api("DeleteGroups").check(each(Delete, Group, "groupsNames", "results")).changes(
            Do::DeleteGroup,
            Group,
            "groupsNames",
        ),
        // A regular expression subscribes to whatever matches, so the assignment is filtered.
        heartbeat("ConsumerGroupHeartbeat")
            .check(subscribed)
            .check(listed(Topic, "assignment.topicPartitions")),
        heartbeat("ShareGroupHeartbeat").check(subscribed),
        heartbeat("StreamsGroupHeartbeat")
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
            )
            .check(named(Write, Topic, "transactions.topics").beating(ClusterAction)),
        transactional("AddOffsetsToTxn").check(whole(Read, Group)),
        transactional("EndTxn"),
        transactional("TxnOffsetCommit")
            .check(whole(Read, Group))
            .check(topics(Read).proven_by(SUCCESS)),
        api("DescribeTransactions")
            .check(each(Describe, TransactionalId, "transactionalIds", "transactionStates"))
            .check(listed(Topic, "transactionStates.topics")),
        api("ListTransactions").check(listed(TransactionalId, "transactionStates")).lists(
            TransactionalId,
            None,
            "transactionStates",
        ),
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
        [Topic, Group, Broker, BrokerLogger, ClientMetrics].into_iter().fold(
            cluster("ListConfigResources", DescribeConfigs)
                .check(listed(Topic, "configResources").beating(DescribeConfigs))
                .check(listed(Group, "configResources").beating(DescribeConfigs)),
            |api, resource| api.lists(resource, None, "configResources"),
        ),
        api("DescribeAcls")
            .check(whole(Describe, Cluster).after(&[54]))
            .check(listed(Topic, "resources").beating(Describe))
            .lists(Acl, Some("resourceNameFilter"), "resources.acls"),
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
        cluster("AlterReplicaLogDirs", Alter)
            .check(named(Alter, Topic, "dirs.topics").beating(Alter))
            .entries("dirs.topics", "results")
            .changes(Do::MoveReplicas, Topic, "dirs.topics"),
        cluster("DescribeLogDirs", Describe)
            .check(listed(Topic, "results.topics").beating(Describe))
            .lists(Topic, Some("topics"), "results.topics"),
        api("CreateDelegationToken")
            .check(
                whole(CreateTokens, User)
                    .when(|request| request.text("ownerPrincipalName") > Some(""))
                    .proven_by(SUCCESS),
            )
            .changes(Do::CreateToken, DelegationToken, ""),
        api("RenewDelegationToken").changes(Do::RenewToken, DelegationToken, ""),
        api("ExpireDelegationToken").changes(Do::ExpireToken, DelegationToken, ""),
        api("DescribeDelegationToken").check(listed(DelegationToken, "tokens")).lists(
            DelegationToken,
            Some("owners.principalName"),
            "tokens",
        ),
        cluster("ElectLeaders", Alter)
            .check(
                Check { or: Some(OnClusterForAll(Alter)), ..whole(Alter, Topic).beating(Alter) }
                    .when(elects_everywhere),
            )
            .check(each(Alter, Topic, "topicPartitions", "replicaElectionResults").beating(Alter))
            .changes(Do::ElectLeaders, Topic, "topicPartitions")
            .changes_when(Do::ElectLeaders, Cluster, "", elects_everywhere),
        cluster("AlterPartitionReassignments", Alter)
            .check(each(Alter, Topic, "topics", "responses").beating(Alter))
            .changes(Do::ReassignPartitions, Topic, "topics"),
        cluster("ListPartitionReassignments", Describe)
            .check(listed(Topic, "topics").beating(Describe))
            .lists(Topic, Some("topics"), "topics"),
        cluster("DescribeClientQuotas", DescribeConfigs).lists(
            Quota,
            Some("components.match"),
            "entries",
        ),
        cluster("AlterClientQuotas", AlterConfigs).entries("entries", "entries").changes(
            Do::AlterQuota,
            Quota,
            "entries",
        ),
        cluster("DescribeUserScramCredentials", Describe).lists(User, Some("users"), "results"),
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
    let share_state = |name, op| {
        api(name)
            .check(whole(ClusterAction, Cluster))
            .check(whole(op, Group).beating(ClusterAction))
            .check(named(op, Topic, "topics").beating(ClusterAction))
            .entries("topics", "results")
    };
    vec![
        api("WriteTxnMarkers")
            .check(whole(Alter, Cluster).or(OnCluster(ClusterAction)))
            .check(named(Write, Topic, "markers.topics").beating(ClusterAction))
            .entries("markers", "markers")
            .changes(Do::WriteTransactionMarkers, Topic, "markers.topics"),
        share_state("InitializeShareGroupState", Read).changes(Do::AlterShareState, Group, ""),
        share_state("ReadShareGroupState", Describe),
        share_state("WriteShareGroupState", Read).changes(Do::AlterShareState, Group, ""),
        share_state("DeleteShareGroupState", Read).changes(Do::AlterShareState, Group, ""),
        share_state("ReadShareGroupStateSummary", Describe),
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
    named(op, resource, "")
}

fn named(op: Op, resource: ResourceType, asked: Path) -> Check {
    Check::new(op, resource, Scope::Whole(asked))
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

/// The type of the principal that a request names. Only a delegation token's owner can have another
/// than `User`, and the broker takes whatever the client says.
pub fn principal_type<'a>(request: &View<'a>) -> &'a str {
    request.text("ownerPrincipalType").unwrap_or("User")
}

pub fn may_auto_create(metadata: &View) -> bool {
    metadata.flag("allowAutoTopicCreation") || !metadata.layout().has("allowAutoTopicCreation")
}

fn is_from_non_member(commit: &View) -> bool {
    commit.int("generationIdOrMemberEpoch") < Some(0)
}

/// Version 0 has no null, and takes the empty list for it.
fn asks_for_all_topics(metadata: &View) -> bool {
    let topics = metadata.get("topics");
    topics.is_null() || !metadata.layout().is_nullable("topics") && topics.items().next().is_none()
}

fn elects_everywhere(election: &View) -> bool {
    election.get("topicPartitions").is_null()
}
