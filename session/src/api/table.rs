//! One row for each API that a broker offers to clients. A row lists the authorization checks in the
//! order in which a broker makes them, and then what the API changes or lists.

use std::sync::LazyLock;

use kwitness_events::Action as Do;
use kwitness_events::Op::{self, *};
use kwitness_events::ResourceType::{self, *};
use kwitness_protocol::{Field, View, code, key};

use super::check::Alternative::{OnCluster, OnClusterForAll, WriteOnAnyTopic};
use super::check::{Check, Scope};
use super::path::{Path, WHOLE, path};
use super::row::Api;

/// Where a coordinator's error can overwrite a denial, only these show that the check passed.
const SUCCESS: &[i16] = &[code::NONE];
const STREAMS_TOPICS: Path = path![
    Topology.Subtopologies.SourceTopics
        | RepartitionSinkTopics
        | RepartitionSourceTopics
        | StateChangelogTopics
];

static APIS: LazyLock<Vec<Option<Api>>> = LazyLock::new(|| {
    let mut by_key = Vec::new();
    for api in rows() {
        let key = api.message.key as usize;
        by_key.resize_with(by_key.len().max(key + 1), || None);
        by_key[key] = Some(api);
    }
    by_key
});

impl Api {
    pub fn by_key(key: i16) -> Option<&'static Self> {
        APIS.get(usize::try_from(key).ok()?)?.as_ref()
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        APIS.iter().flatten()
    }
}

pub fn rows() -> Vec<Api> {
    [data(), groups(), transactions(), administration(), broker_paths(), connection()]
        .into_iter()
        .flatten()
        .collect()
}

fn data() -> Vec<Api> {
    let share = |key| {
        api(key)
            .check(whole(Read, Group))
            .check(each(Read, Topic, path![Topics], path![Responses]).proven_by(SUCCESS))
            .addresses(Field::NodeEndpoints)
    };
    vec![
        api(key::PRODUCE)
            .check(whole(Write, TransactionalId).when(is_transactional))
            .check(each(Write, Topic, path![TopicData], path![Responses]))
            .addresses(Field::NodeEndpoints),
        api(key::FETCH)
            .check(
                whole(ClusterAction, Cluster)
                    .when(is_from_replica)
                    .denied_with(code::TOPIC_AUTHORIZATION_FAILED),
            )
            .check(
                each(Read, Topic, path![Topics], path![Responses])
                    .when(|request| !is_from_replica(request)),
            )
            .addresses(Field::NodeEndpoints),
        share(key::SHARE_FETCH),
        share(key::SHARE_ACKNOWLEDGE),
        api(key::LIST_OFFSETS).check(topics(Describe)),
        // A topic that may not be described and one that may not be auto-created get the same answer.
        api(key::METADATA)
            .check(
                topics(Describe)
                    .ambiguous(|request| may_auto_create(request).then(|| vec![Describe, Create])),
            )
            .check(listed(Topic, path![Topics]))
            .lists_when(Topic, None, path![Topics], asks_for_all_topics)
            .addresses(Field::Brokers),
        api(key::DELETE_RECORDS).check(topics(Delete)),
        api(key::OFFSET_FOR_LEADER_EPOCH).check(topics(Describe).or(OnCluster(ClusterAction))),
        api(key::DESCRIBE_PRODUCERS).check(topics(Read)),
        api(key::DESCRIBE_TOPIC_PARTITIONS)
            .check(topics(Describe))
            .check(listed(Topic, path![Topics]))
            .lists_when(Topic, None, path![Topics], |request| {
                request.each(Field::Topics).next().is_none()
            }),
    ]
}

fn groups() -> Vec<Api> {
    let member = |key| api(key).check(whole(Read, Group));
    // In the newer group protocols, a heartbeat with a negative epoch leaves the group.
    let heartbeat = |key| {
        let leaves = |request: &View| request.int(Field::MemberEpoch) < Some(0);
        member(key).proves_membership().changes_when(Do::RemoveMembers, Group, WHOLE, leaves)
    };
    let describe = |key, inside| {
        let topics =
            Check::new(Describe, Topic, Scope::Embedded { answered: path![Groups], inside });
        api(key).check(each(Describe, Group, path![GroupIds], path![Groups])).check(topics)
    };
    let coordinator = |op, resource, is_of_type| {
        [
            Scope::Whole(path![Key]),
            Scope::Each { asked: path![CoordinatorKeys], answered: path![Coordinators] },
        ]
        .map(|scope| Check::new(op, resource, scope).when(is_of_type))
    };
    let coordinators = [
        coordinator(
            Describe,
            Group,
            (|request| request.int(Field::KeyType).unwrap_or(0) == 0) as fn(&View) -> bool,
        ),
        coordinator(Describe, TransactionalId, |request| request.int(Field::KeyType) == Some(1)),
        coordinator(ClusterAction, Cluster, |request| request.int(Field::KeyType) > Some(1)),
    ];
    let offsets_of_groups = |api: Api| {
        api.check(each(Describe, Group, path![Groups], path![Groups]))
            .check(
                each(Describe, Topic, path![Groups.Topics], path![Groups.Topics])
                    .proven_by(SUCCESS),
            )
            .check(listed(Topic, path![Groups.Topics]))
    };
    let subscribed =
        Check::new(Describe, Topic, Scope::Whole(path![SubscribedTopicNames])).proven_by(SUCCESS);
    vec![
        coordinators
            .into_iter()
            .flatten()
            .fold(api(key::FIND_COORDINATOR), Api::check)
            .addresses(Field::Coordinators),
        member(key::JOIN_GROUP).proves_membership(),
        member(key::HEARTBEAT).proves_membership(),
        member(key::LEAVE_GROUP).changes(Do::RemoveMembers, Group, WHOLE),
        api(key::SYNC_GROUP).check(whole(Read, Group).after(&[code::INCONSISTENT_GROUP_PROTOCOL])),
        member(key::OFFSET_COMMIT).check(topics(Read).proven_by(SUCCESS)).changes_when(
            Do::ResetOffsets,
            Group,
            WHOLE,
            is_from_non_member,
        ),
        offsets_of_groups(
            api(key::OFFSET_FETCH)
                .check(whole(Describe, Group))
                .check(topics(Describe).proven_by(SUCCESS))
                .check(listed(Topic, path![Topics])),
        ),
        api(key::OFFSET_DELETE)
            .check(whole(Delete, Group))
            .check(topics(Read).proven_by(SUCCESS))
            .changes(Do::DeleteOffsets, Group, WHOLE),
        api(key::DESCRIBE_GROUPS).check(each(Describe, Group, path![Groups], path![Groups])),
        api(key::LIST_GROUPS).check(listed(Group, path![Groups]).or(OnCluster(Describe))).lists(
            Group,
            None,
            path![Groups],
        ),
        api(key::DELETE_GROUPS)
            .check(each(Delete, Group, path![GroupsNames], path![Results]))
            .changes(Do::DeleteGroup, Group, path![GroupsNames]),
        // A regular expression subscribes to whatever matches, so the assignment is filtered.
        heartbeat(key::CONSUMER_GROUP_HEARTBEAT)
            .check(subscribed)
            .check(listed(Topic, path![Assignment.TopicPartitions])),
        heartbeat(key::SHARE_GROUP_HEARTBEAT).check(subscribed),
        heartbeat(key::STREAMS_GROUP_HEARTBEAT)
            .check(Check::new(Describe, Topic, Scope::Whole(STREAMS_TOPICS)).proven_by(SUCCESS)),
        member(key::STREAMS_GROUP_TOPOLOGY_DESCRIPTION_UPDATE),
        describe(
            key::CONSUMER_GROUP_DESCRIBE,
            path![Members.Assignment | TargetAssignment.TopicPartitions],
        ),
        describe(key::SHARE_GROUP_DESCRIBE, path![Members.Assignment.TopicPartitions]),
        describe(key::STREAMS_GROUP_DESCRIBE, STREAMS_TOPICS),
        offsets_of_groups(api(key::DESCRIBE_SHARE_GROUP_OFFSETS)),
        member(key::ALTER_SHARE_GROUP_OFFSETS)
            .check(each(Read, Topic, path![Topics], path![Responses]).proven_by(SUCCESS))
            .changes(Do::ResetOffsets, Group, WHOLE),
        api(key::DELETE_SHARE_GROUP_OFFSETS)
            .check(whole(Delete, Group))
            .check(each(Read, Topic, path![Topics], path![Responses]).proven_by(SUCCESS))
            .changes(Do::DeleteOffsets, Group, WHOLE),
    ]
}

fn transactions() -> Vec<Api> {
    let transactional = |key| api(key).check(whole(Write, TransactionalId));
    vec![
        // Success without an id may rest on WRITE for any topic, so it proves no one permission.
        transactional(key::INIT_PRODUCER_ID).check(
            whole(IdempotentWrite, Cluster)
                .when(|request| !is_transactional(request))
                .or(WriteOnAnyTopic)
                .proven_by(&[]),
        ),
        transactional(key::ADD_PARTITIONS_TO_TXN)
            .check(
                each(Write, Topic, path![V3AndBelowTopics], path![ResultsByTopicV3AndBelow])
                    .proven_by(&[
                        code::NONE,
                        code::UNKNOWN_TOPIC_OR_PARTITION,
                        code::OPERATION_NOT_ATTEMPTED,
                    ]),
            )
            .check(
                whole(ClusterAction, Cluster)
                    .when(|request| request.layout().has(Field::Transactions)),
            )
            .check(named(Write, Topic, path![Transactions.Topics]).beating(ClusterAction)),
        transactional(key::ADD_OFFSETS_TO_TXN).check(whole(Read, Group)),
        transactional(key::END_TXN),
        transactional(key::TXN_OFFSET_COMMIT)
            .check(whole(Read, Group))
            .check(topics(Read).proven_by(SUCCESS)),
        api(key::DESCRIBE_TRANSACTIONS)
            .check(each(
                Describe,
                TransactionalId,
                path![TransactionalIds],
                path![TransactionStates],
            ))
            .check(listed(Topic, path![TransactionStates.Topics])),
        api(key::LIST_TRANSACTIONS).check(listed(TransactionalId, path![TransactionStates])).lists(
            TransactionalId,
            None,
            path![TransactionStates],
        ),
    ]
}

fn administration() -> Vec<Api> {
    let cluster = |key, op| api(key).check(whole(op, Cluster));
    // A broker validates its own configuration before the controller checks the client.
    let configs = |key, op, answered| {
        let check = |resource| each(op, resource, path![Resources], answered);
        api(key).check(check(Topic)).check(check(Group)).check(check(Cluster).proven_by(SUCCESS))
    };
    vec![
        api(key::CREATE_TOPICS).check(topics(Create).or(OnCluster(Create))).changes(
            Do::CreateTopic,
            Topic,
            path![Topics],
        ),
        api(key::DELETE_TOPICS)
            .check(
                each(Delete, Topic, path![Topics | TopicNames], path![Responses])
                    .or(OnCluster(Delete))
                    .after(&[code::UNKNOWN_TOPIC_OR_PARTITION, code::TOPIC_DELETION_DISABLED])
                    .ambiguous(|_| Some(vec![Describe, Delete])),
            )
            .changes(Do::DeleteTopic, Topic, path![Topics | TopicNames]),
        api(key::CREATE_PARTITIONS)
            .check(each(Alter, Topic, path![Topics], path![Results]))
            .changes(Do::CreatePartitions, Topic, path![Topics]),
        configs(key::DESCRIBE_CONFIGS, DescribeConfigs, path![Results]),
        configs(key::ALTER_CONFIGS, AlterConfigs, path![Responses]).changes(
            Do::AlterConfig,
            Cluster,
            path![Resources],
        ),
        configs(key::INCREMENTAL_ALTER_CONFIGS, AlterConfigs, path![Responses]).changes(
            Do::AlterConfig,
            Cluster,
            path![Resources],
        ),
        [Topic, Group, Broker, BrokerLogger, ClientMetrics].into_iter().fold(
            cluster(key::LIST_CONFIG_RESOURCES, DescribeConfigs)
                .check(listed(Topic, path![ConfigResources]).beating(DescribeConfigs))
                .check(listed(Group, path![ConfigResources]).beating(DescribeConfigs)),
            |api, resource| api.lists(resource, None, path![ConfigResources]),
        ),
        api(key::DESCRIBE_ACLS)
            .check(whole(Describe, Cluster).after(&[code::SECURITY_DISABLED]))
            .check(listed(Topic, path![Resources]).beating(Describe))
            .lists(Acl, Some(path![ResourceNameFilter]), path![Resources.Acls]),
        cluster(key::CREATE_ACLS, Alter).entries(path![Creations], path![Results]).changes(
            Do::CreateAcl,
            Acl,
            path![Creations],
        ),
        cluster(key::DELETE_ACLS, Alter).entries(path![Filters], path![FilterResults]).changes(
            Do::DeleteAcl,
            Acl,
            path![Filters],
        ),
        cluster(key::ALTER_REPLICA_LOG_DIRS, Alter)
            .check(named(Alter, Topic, path![Dirs.Topics]).beating(Alter))
            .entries(path![Dirs.Topics], path![Results])
            .changes(Do::MoveReplicas, Topic, path![Dirs.Topics]),
        cluster(key::DESCRIBE_LOG_DIRS, Describe)
            .check(listed(Topic, path![Results.Topics]).beating(Describe))
            .lists(Topic, Some(path![Topics]), path![Results.Topics]),
        api(key::CREATE_DELEGATION_TOKEN)
            .check(
                whole(CreateTokens, User)
                    .when(|request| request.text(Field::OwnerPrincipalName) > Some(""))
                    .proven_by(SUCCESS),
            )
            .changes(Do::CreateToken, DelegationToken, WHOLE),
        api(key::RENEW_DELEGATION_TOKEN).changes(Do::RenewToken, DelegationToken, WHOLE),
        api(key::EXPIRE_DELEGATION_TOKEN).changes(Do::ExpireToken, DelegationToken, WHOLE),
        api(key::DESCRIBE_DELEGATION_TOKEN).check(listed(DelegationToken, path![Tokens])).lists(
            DelegationToken,
            Some(path![Owners.PrincipalName]),
            path![Tokens],
        ),
        cluster(key::ELECT_LEADERS, Alter)
            .check(
                Check { or: Some(OnClusterForAll(Alter)), ..whole(Alter, Topic).beating(Alter) }
                    .when(elects_everywhere),
            )
            .check(
                each(Alter, Topic, path![TopicPartitions], path![ReplicaElectionResults])
                    .beating(Alter),
            )
            .changes(Do::ElectLeaders, Topic, path![TopicPartitions])
            .changes_when(Do::ElectLeaders, Cluster, WHOLE, elects_everywhere),
        cluster(key::ALTER_PARTITION_REASSIGNMENTS, Alter)
            .check(each(Alter, Topic, path![Topics], path![Responses]).beating(Alter))
            .changes(Do::ReassignPartitions, Topic, path![Topics]),
        cluster(key::LIST_PARTITION_REASSIGNMENTS, Describe)
            .check(listed(Topic, path![Topics]).beating(Describe))
            .lists(Topic, Some(path![Topics]), path![Topics]),
        cluster(key::DESCRIBE_CLIENT_QUOTAS, DescribeConfigs).lists(
            Quota,
            Some(path![Components.Match]),
            path![Entries],
        ),
        cluster(key::ALTER_CLIENT_QUOTAS, AlterConfigs)
            .entries(path![Entries], path![Entries])
            .changes(Do::AlterQuota, Quota, path![Entries]),
        cluster(key::DESCRIBE_USER_SCRAM_CREDENTIALS, Describe).lists(
            User,
            Some(path![Users]),
            path![Results],
        ),
        cluster(key::ALTER_USER_SCRAM_CREDENTIALS, Alter)
            .entries(path![Deletions | Upsertions], path![Results])
            .changes(Do::DeleteCredential, User, path![Deletions])
            .changes(Do::SetCredential, User, path![Upsertions]),
        cluster(key::DESCRIBE_QUORUM, Describe),
        cluster(key::UPDATE_FEATURES, Alter)
            .entries(path![FeatureUpdates], path![Results])
            .changes(Do::UpdateFeature, Feature, path![FeatureUpdates]),
        cluster(key::UNREGISTER_BROKER, Alter).changes(Do::UnregisterNode, Broker, WHOLE),
        cluster(key::UNREGISTER_CONTROLLER, Alter).changes(Do::UnregisterNode, Broker, WHOLE),
        cluster(key::ADD_RAFT_VOTER, Alter).changes(Do::AddVoter, Broker, WHOLE),
        cluster(key::REMOVE_RAFT_VOTER, Alter).changes(Do::RemoveVoter, Broker, WHOLE),
    ]
}

/// Meant for brokers, but open to any client.
fn broker_paths() -> Vec<Api> {
    let share_state = |key, op| {
        api(key)
            .check(whole(ClusterAction, Cluster))
            .check(whole(op, Group).beating(ClusterAction))
            .check(named(op, Topic, path![Topics]).beating(ClusterAction))
            .entries(path![Topics], path![Results])
    };
    vec![
        api(key::WRITE_TXN_MARKERS)
            .check(whole(Alter, Cluster).or(OnCluster(ClusterAction)))
            .check(named(Write, Topic, path![Markers.Topics]).beating(ClusterAction))
            .entries(path![Markers], path![Markers])
            .changes(Do::WriteTransactionMarkers, Topic, path![Markers.Topics]),
        share_state(key::INITIALIZE_SHARE_GROUP_STATE, Read).changes(
            Do::AlterShareState,
            Group,
            WHOLE,
        ),
        share_state(key::READ_SHARE_GROUP_STATE, Describe),
        share_state(key::WRITE_SHARE_GROUP_STATE, Read).changes(Do::AlterShareState, Group, WHOLE),
        share_state(key::DELETE_SHARE_GROUP_STATE, Read).changes(Do::AlterShareState, Group, WHOLE),
        share_state(key::READ_SHARE_GROUP_STATE_SUMMARY, Describe),
    ]
}

fn connection() -> Vec<Api> {
    let mut rows =
        vec![api(key::DESCRIBE_CLUSTER).check(listed(Cluster, WHOLE)).addresses(Field::Brokers)];
    rows.extend(
        [
            key::API_VERSIONS,
            key::SASL_HANDSHAKE,
            key::SASL_AUTHENTICATE,
            key::GET_TELEMETRY_SUBSCRIPTIONS,
            key::PUSH_TELEMETRY,
        ]
        .map(api),
    );
    rows
}

fn api(key: i16) -> Api {
    Api::new(key)
}

fn whole(op: Op, resource: ResourceType) -> Check {
    named(op, resource, WHOLE)
}

fn named(op: Op, resource: ResourceType, asked: Path) -> Check {
    Check::new(op, resource, Scope::Whole(asked))
}

fn each(op: Op, resource: ResourceType, asked: Path, answered: Path) -> Check {
    Check::new(op, resource, Scope::Each { asked, answered })
}

fn topics(op: Op) -> Check {
    each(op, Topic, path![Topics], path![Topics])
}

fn listed(resource: ResourceType, answered: Path) -> Check {
    Check::new(Describe, resource, Scope::Listed(answered))
}

fn is_transactional(request: &View) -> bool {
    request.text(Field::TransactionalId).is_some()
}

/// Any client may claim to be a follower, and is then checked on the cluster alone.
pub fn is_from_replica(fetch: &View) -> bool {
    let id = fetch
        .int(Field::ReplicaId)
        .or_else(|| fetch.each(Field::ReplicaState).next()?.int(Field::ReplicaId));
    id.is_some_and(|id| id >= 0)
}

/// The type of the principal that a request names. Only a delegation token's owner can have another
/// than `User`, and the broker takes whatever the client says.
pub fn principal_type<'a>(request: &View<'a>) -> &'a str {
    request.text(Field::OwnerPrincipalType).unwrap_or("User")
}

pub fn may_auto_create(metadata: &View) -> bool {
    metadata.flag(Field::AllowAutoTopicCreation)
        || !metadata.layout().has(Field::AllowAutoTopicCreation)
}

fn is_from_non_member(commit: &View) -> bool {
    commit.int(Field::GenerationIdOrMemberEpoch) < Some(0)
}

/// Version 0 has no null, and takes the empty list for it.
fn asks_for_all_topics(metadata: &View) -> bool {
    let topics = metadata.get(Field::Topics);
    topics.is_null()
        || !metadata.layout().is_nullable(Field::Topics) && topics.items().next().is_none()
}

fn elects_everywhere(election: &View) -> bool {
    election.get(Field::TopicPartitions).is_null()
}
