//! Fills in a request of any API and version, field by field, from its layout.
//!
//! Most fields have a usual value, which lets the request get far into the broker, and some unusual
//! ones. Each request draws how often it takes an unusual one. The pools of names are small, so
//! duplicates come by themselves.
//!
//! No API and no version is left out. These values are, since they would take the broker down, lock
//! the users out, stall the run or remove its evidence:
//!
//! - The broker's own id in UnregisterBroker, UnregisterController and the Raft voter APIs.
//! - An empty listener name in AddRaftVoter, which ends the controller's process.
//! - A change of a feature's level.
//! - Changes to the ACLs, quotas and SCRAM credentials of the test's users. `nobody` gets them.
//! - Configuration other than a long retention, and log directories that exist.
//! - Kafka's internal topics, except in requests that only describe them.
//! - Long waits, large partition counts, and a JoinGroup that lists one protocol twice, which the
//!   broker never answers.
//!
//! Every host is a loopback address.

use fastrand::Rng;
use kwitness::internals::{Draft, Field, Layout, Value, View};
use serde_json::{Value as Json, json};
use uuid::Uuid;

use super::cluster::{NODE, Names, PARTITIONS, PREFIXES, USERS};
use super::memory::Memory;
use super::message::{Call, bytes, field, uuid};
use super::records::{self, Header, Label};

/// A broker wants the member id of a share session to be a UUID in Base64.
const MEMBERS: [&str; 2] = ["a3dpdG5lc3MtdGVzdHMtMA", "a3dpdG5lc3MtdGVzdHMtMQ"];
const NO_SUCH_NODE: i32 = 77;

pub struct Generator<'a> {
    rng: Rng,
    call: Call,
    names: &'a Names,
    memory: &'a Memory,
    /// The label of the last record made.
    label: Label,
    /// The chance that a field takes an unusual value.
    oddness: f64,
    /// What the usual values of one request agree on.
    group: String,
    member: (String, i64),
    transactional_id: Option<String>,
    fetch_session: (i64, i64),
}

/// One request, which `principal` will send with this correlation id.
pub fn generate(
    rng: &mut Rng,
    call: Call,
    (names, memory): (&Names, &Memory),
    (principal, correlation_id): (&str, i32),
) -> Json {
    let mut generator = Generator {
        oddness: rng.choice([0.0, 0.05, 0.15, 0.4]).unwrap(),
        rng: rng.fork(),
        call,
        names,
        memory,
        label: Label {
            request: correlation_id,
            serial: 0,
            principal: principal.into(),
            topic: String::new(),
            partition: 0,
        },
        group: String::new(),
        member: Default::default(),
        transactional_id: None,
        fetch_session: (0, -1),
    };
    generator.choose_subject();
    generator.structure(call.request_layout(), "")
}

impl Generator<'_> {
    fn choose_subject(&mut self) {
        let api = self.call.api();
        self.group = self.group_name();
        let fresh = if api == "JoinGroup" { "" } else { self.pick(&MEMBERS) };
        let is_in_share_session = matches!(api, "ShareFetch" | "ShareAcknowledge");
        let known = self.memory.members.get(&self.group);
        self.member = match known.filter(|_| self.rng.u8(..4) > 0 && !is_in_share_session) {
            Some(member) => member.clone(),
            None => (fresh.into(), if api.ends_with("Commit") { -1 } else { 0 }),
        };
        let may_go_without = matches!(api, "Produce" | "InitProducerId");
        if !may_go_without || self.rng.u8(..3) == 0 {
            let known: Vec<_> = self.memory.producers.keys().flatten().cloned().collect();
            self.transactional_id = Some(match known.is_empty() || self.rng.u8(..3) == 0 {
                true => self.name("txn"),
                false => self.pick(&known),
            });
        }
        self.fetch_session = match self.memory.fetch_sessions.last() {
            Some(session) if self.rng.bool() => *session,
            _ => (0, self.pick(&[0, 0, -1])),
        };
    }

    fn structure(&mut self, layout: &'static Layout, parent: &str) -> Json {
        let mut fields = json!({});
        for name in layout.names().map(Field::name) {
            fields[name] = match (
                layout.lists().map(Field::name).any(|list| list == name),
                layout.child(field(name)),
            ) {
                (true, _) => self.list(layout, name, parent),
                (false, Some(_)) if name != "topologyDescription" && self.is_absent(name) => {
                    // A tagged struct that is absent must not be written at all.
                    continue;
                }
                (false, Some(inner)) => self.structure(inner, name),
                (false, None) => self.value(layout, name, parent, &fields),
            };
            // The records further in say where they were sent.
            match name {
                "name" | "topicId" => self.label.topic = fields[name].as_str().unwrap_or("").into(),
                "index" => self.label.partition = fields[name].as_i64().unwrap(),
                _ => {}
            }
        }
        if layout.has(field("name")) && layout.has(field("topicId")) {
            self.name_and_id(&mut fields);
        }
        fields
    }

    /// Where an entry can hold both, it gets one, or both of one topic, or keeps two that differ.
    fn name_and_id(&mut self, entry: &mut Json) {
        match self.rng.u8(..5) {
            0 => entry["topicId"] = uuid(Uuid::nil()),
            1 => entry["name"] = Json::Null,
            2 => {
                let topic = self.pick(&self.names.topics);
                (entry["name"], entry["topicId"]) = (topic.name.into(), uuid(topic.id));
            }
            _ => {}
        }
    }

    /// Whether to leave out a list or struct. Some are usually absent.
    fn is_absent(&mut self, name: &str) -> bool {
        let is_joining = self.member.1 == 0;
        let is_usually_absent = match name {
            "cursor" | "replicaState" | "forgottenTopicsData" | "acknowledgementBatches" => {
                self.call.api() != "ShareAcknowledge"
            }
            "assignments" => self.call.api() != "SyncGroup",
            "topicPartitions" => self.call.api() != "ElectLeaders",
            "topology" => !is_joining,
            "activeTasks"
            | "standbyTasks"
            | "warmupTasks"
            | "taskOffsets"
            | "taskEndOffsets"
            | "sourceTopicRegex"
            | "copartitionGroups"
            | "repartitionSinkTopics"
            | "repartitionSourceTopics"
            | "topicConfigs"
            | "statesFilter"
            | "typesFilter"
            | "stateFilters"
            | "producerIdFilters"
            | "globalStores" => true,
            "configs" => self.call.api() == "CreateTopics",
            _ => false,
        };
        is_usually_absent != self.is_odd()
    }

    fn list(&mut self, layout: &'static Layout, name: &str, parent: &str) -> Json {
        let api = self.call.api();
        let can_ask_for_all = name == "topics"
            && (api.starts_with("Describe")
                || api.starts_with("List")
                || matches!(api, "Metadata" | "OffsetFetch" | "Fetch"));
        if self.is_absent(name) || can_ask_for_all && self.rng.u8(..6) == 0 {
            // A list that cannot be null is written as empty.
            let must_be_empty = self.member.1 == 0 && api.ends_with("GroupHeartbeat");
            return if must_be_empty || self.rng.bool() { json!([]) } else { Json::Null };
        }
        let mut list: Vec<_> = (0..self.pick(&[1, 1, 1, 2, 2, 3]))
            .map(|_| match layout.child(field(name)) {
                Some(inner) => self.structure(inner, name),
                None => self.element(name, parent),
            })
            .collect();
        if name == "protocols" {
            return json!([list[0]]);
        }
        // Two records never have one label, so Produce gets its duplicates only by chance.
        if self.is_odd() && api != "Produce" {
            list.push(list[0].clone());
        }
        list.into()
    }

    /// One element of a list of plain values.
    fn element(&mut self, list: &str, parent: &str) -> Json {
        match list {
            _ if parent == "copartitionGroups" => 0.into(),
            "partitions" | "partitionIndexes" => self.partition(),
            "topicNames" | "subscribedTopicNames" | "sourceTopics" | "repartitionSinkTopics" => {
                self.topic_name().into()
            }
            "groups" | "groupIds" | "groupsNames" => self.group_name().into(),
            "transactionalIds" => self.name("txn").into(),
            "coordinatorKeys" => self.coordinator_key(),
            "brokerIds" | "replicas" => self.usually(NODE, json!([NO_SUCH_NODE, -1])),
            "resourceTypes" => self.any(json!([2, 2, 4, 8, 16, 32, 0])),
            "acknowledgeTypes" => self.usually(2, json!([0, 1, 3, 4, 9])),
            "producerIdFilters" => self.producer().0.into(),
            "configurationKeys" => "retention.ms".into(),
            _ => self.any(json!(["Stable", "Empty", "x"])),
        }
    }

    fn value(&mut self, layout: &'static Layout, name: &str, parent: &str, before: &Json) -> Json {
        self.data_value(name, parent)
            .or_else(|| self.coordinator_value(name))
            .or_else(|| self.administration_value(name, parent, before))
            .unwrap_or_else(|| self.value_by_type(layout, name))
    }

    fn data_value(&mut self, name: &str, parent: &str) -> Option<Json> {
        Some(match name {
            "name" if parent.to_lowercase().contains("topic") => self.topic_name().into(),
            "topic" | "topicName" => self.topic_name().into(),
            "topicId" => self.topic_id(),
            "index" | "partition" | "partitionIndex" => self.partition(),
            "records" => self.records(),
            "acks" => self.usually(-1, json!([0, 0, 1, 2])),
            "timeoutMs" => self.usually(2000, json!([0, -1])),
            "maxWaitMs" => self.usually(20, json!([0, -1])),
            "minBytes" => self.usually(1, json!([0, -1, 1 << 20])),
            "maxBytes" | "partitionMaxBytes" => self.usually(1 << 20, json!([0, 1, 400, 450, -1])),
            "maxRecords" | "batchSize" => self.usually(4, json!([0, 1, 500, -1])),
            "responsePartitionLimit" => self.usually(100, json!([0, 1, 3])),
            "replicaId" if parent == "replicaState" => self.any(json!([-1, -2, -3, 0, NODE])),
            "replicaId" => self.usually(-1, json!([-2, -3, 0, NODE, NO_SUCH_NODE])),
            "sessionId" => self.usually(self.fetch_session.0, json!([0, 12345])),
            "sessionEpoch" => self.usually(self.fetch_session.1, json!([-1, 0, 1, -2])),
            "shareSessionEpoch" => {
                let key = (self.group.clone(), self.member.0.clone());
                let next = self.memory.share_sessions.get(&key).copied().unwrap_or(0);
                self.usually(next, json!([-1, 0, 1, -2]))
            }
            "fetchOffset" | "offset" | "committedOffset" | "startOffset" | "firstOffset" => {
                let offset = self.pick(&[0, 0, 1, 4, 6]);
                self.usually(offset, json!([-1, -2, 1000]))
            }
            "lastOffset" => self.usually(6, json!([0, 2, -1])),
            "timestamp" => self.any(json!([-1, -2, -3, -4, -9, 0])),
            "isRenewAck" | "validateOnly" | "shutdownApplication" => self.is_odd().into(),
            "clusterId" => self.usually(Json::Null, json!(["a3dpdG5lc3MtdGVzdHMtMA", "other"])),
            "clientSoftwareName" | "clientSoftwareVersion" => self.usually("x", json!(["", "a b"])),
            "mechanism" if parent.is_empty() => self.any(json!(["PLAIN", "GSSAPI", "x", ""])),
            _ => return None,
        })
    }

    fn coordinator_value(&mut self, name: &str) -> Option<Json> {
        let api = self.call.api();
        Some(match name {
            "groupId" if matches!(api, "OffsetFetch" | "DescribeShareGroupOffsets") => {
                self.group_name().into()
            }
            "groupId" => self.usually(self.group.clone(), json!(["", null])),
            "memberId" => self.usually(self.member.0.clone(), json!(["", "stranger", null])),
            "memberEpoch" if api == "OffsetFetch" => self.usually(-1, json!([0, 1])),
            "memberEpoch" | "generationId" | "generationIdOrMemberEpoch" => {
                self.usually(self.member.1, json!([-1, -2, 0, 9]))
            }
            "groupInstanceId" | "instanceId" => self.usually(Json::Null, json!(["static", ""])),
            "sessionTimeoutMs" | "rebalanceTimeoutMs" => self.usually(100, json!([0, -1])),
            "protocolType" => self.usually("consumer", json!(["", "connect", null])),
            "protocolName" => self.usually("x", json!(["other", null])),
            "reason" => self.any(json!([null, "maintenance", "admin"])),
            "subscribedTopicRegex" | "transactionalIdPattern" => {
                self.usually(Json::Null, json!([".*", "s.*", "(", ""]))
            }
            "key" if api == "FindCoordinator" => self.coordinator_key(),
            "keyType" => self.any(json!([0, 0, 1, 1, 2, 3, -1])),
            "transactionalId" | "v3AndBelowTransactionalId" => {
                let other = self.name("txn");
                self.usually(self.transactional_id.clone(), json!([other, "", null]))
            }
            "transactionTimeoutMs" => self.usually(10_000, json!([0, -1])),
            "producerId" | "producerEpoch" if api == "InitProducerId" => {
                self.usually(-1, json!([0]))
            }
            "producerId" | "v3AndBelowProducerId" => {
                self.usually(self.producer().0, json!([-1, 999_999]))
            }
            "producerEpoch" | "v3AndBelowProducerEpoch" => {
                self.usually(self.producer().1, json!([-1, 9]))
            }
            "processId" => "x".into(),
            "partitions" | "replicationFactor" if api == "StreamsGroupHeartbeat" => {
                self.usually(0, json!([1, -1]))
            }
            _ => return None,
        })
    }

    fn administration_value(&mut self, name: &str, parent: &str, before: &Json) -> Option<Json> {
        let is_about_acls = self.call.api().ends_with("Acls");
        Some(match name {
            "numPartitions" | "replicationFactor" => self.usually(1, json!([-1, 0, 2])),
            "count" => self.usually(PARTITIONS + 1, json!([0, 1, -1])),
            "resourceType" | "resourceTypeFilter" if is_about_acls => {
                self.usually(2, json!([0, 1, 3, 4, 5, 99]))
            }
            "resourceType" => self.any(json!([2, 2, 2, 2, 32, 32, 4, 4, 8, 16, 0, 99])),
            "resourceName" | "resourceNameFilter" => match before["resourceType"].as_i64() {
                Some(4 | 8) => self.usually(NODE.to_string(), json!(["", "77", "x"])),
                Some(32) => self.group_name().into(),
                Some(16) => self.usually("metrics", json!([""])),
                _ => self.topic_name().into(),
            },
            "resourcePatternType" | "patternTypeFilter" | "operation" | "permissionType" => {
                self.usually(3, json!([0, 1, 2, 4, 99]))
            }
            "principal" | "principalFilter" => self.usually("User:nobody", json!(["nobody"])),
            "host" | "hostFilter" => "127.0.0.1".into(),
            "name" if parent == "configs" => {
                self.any(json!(["retention.ms", "retention.ms", "log.retention.ms", "no.such.key"]))
            }
            "value" if parent == "ops" => self.usually(1e9, json!([-1.0])),
            "value" => self.usually("86400000", json!(["x", null])),
            "configOperation" => self.usually(0, json!([1, 2, 9])),
            "name" if parent == "listeners" => self.usually("CONTROLLER", json!(["x"])),
            "path" => "/no/such/directory".into(),
            "name" if parent == "users" => self.pick(&USERS).into(),
            "name" if matches!(parent, "deletions" | "upsertions") => {
                self.usually("nobody", json!([""]))
            }
            "mechanism" => self.usually(1, json!([0, 2, 9])),
            "iterations" => self.usually(4096, json!([0])),
            "entityType" => self.usually("user", json!(["client-id", "x"])),
            "entityName" | "match" => "nobody".into(),
            "key" if parent == "ops" => self.usually("producer_byte_rate", json!(["x"])),
            "ownerPrincipalType" | "principalType" => {
                self.usually("User", json!(["Group", "", null]))
            }
            "ownerPrincipalName" | "principalName" => {
                let user = self.pick(&USERS);
                self.usually(user, json!(["", null]))
            }
            "hmac" => self.usually(self.memory.token_hmac.clone(), json!([bytes("x")])),
            "feature" => self.usually("group.version", json!(["no.such.feature", ""])),
            "maxVersionLevel" => 1.into(),
            "brokerId" | "controllerId" | "voterId" => self.usually(NO_SUCH_NODE, json!([-1])),
            _ => return None,
        })
    }

    /// For any other field, the default or a small change of it.
    fn value_by_type(&mut self, layout: &'static Layout, name: &str) -> Json {
        let defaults = Draft::new(layout).to_bytes();
        match View::check(layout, &defaults, usize::MAX).unwrap().get(field(name)) {
            Value::Bool(_) => self.rng.bool().into(),
            Value::Int(default) => self.usually(default, json!([-1, 0, 1, 2])),
            Value::Text(_) => self.usually("x", json!(["", null])),
            Value::Bytes(_) => self.usually(bytes("x"), json!([bytes("")])),
            Value::Uuid(_) => self.usually(uuid(Uuid::nil()), json!([uuid(Uuid::from_u128(9))])),
            _ => self.usually(Json::Null, json!(["x", ""])),
        }
    }

    fn records(&mut self) -> Json {
        let has_producer = self.transactional_id.is_some() || self.rng.u8(..5) == 0;
        let header = Header {
            producer: has_producer.then(|| self.producer()),
            is_transactional: self.transactional_id.is_some() != self.is_odd(),
            is_control: self.is_odd() && self.is_odd(),
            base_offset: if self.is_odd() && self.rng.bool() { 5 } else { 0 },
            has_gaps: self.is_odd() && self.is_odd(),
        };
        let mut all = Vec::new();
        for _ in 0..1 + usize::from(self.is_odd() && self.is_odd()) {
            let labels: Vec<_> = (0..self.rng.u8(1..4))
                .map(|_| {
                    self.label.serial += 1;
                    self.label.clone()
                })
                .collect();
            all.extend(records::batch(header, &labels));
        }
        if self.is_odd() {
            records::spoil(&mut all, &mut self.rng);
        }
        if self.is_odd() && self.is_odd() { Json::Null } else { bytes(all) }
    }

    fn producer(&self) -> (i64, i16) {
        self.memory.producers.get(&self.transactional_id).copied().unwrap_or((500_000, 0))
    }

    fn partition(&mut self) -> Json {
        let index = self.rng.i64(0..PARTITIONS);
        self.usually(index, json!([-1, PARTITIONS, 99]))
    }

    fn name(&mut self, middle: &str) -> String {
        let prefix = if self.rng.u8(..3) == 0 { "open" } else { self.pick(&PREFIXES) };
        self.names.name(prefix, middle)
    }

    /// Each group protocol has groups of its own, and now and then meets those of another.
    fn group_name(&mut self) -> String {
        const KINDS: [&str; 4] = ["share", "streams", "consumer", "classic"];
        let api = self.call.api().to_lowercase();
        let own = KINDS.into_iter().find(|kind| api.contains(kind)).unwrap_or("classic");
        let kind = if self.is_odd() { self.pick(&KINDS) } else { own };
        self.name(kind)
    }

    fn coordinator_key(&mut self) -> Json {
        let (group, txn) = (self.group_name(), self.name("txn"));
        self.any(json!([group, txn, format!("{group}:{}:0", MEMBERS[0]), ""]))
    }

    fn topic_name(&mut self) -> String {
        let api = self.call.api();
        if !self.is_odd() {
            return match self.rng.u8(..if api == "CreateTopics" { 2 } else { 8 }) {
                0 => self.name("new"),
                _ => self.pick(&self.names.topics).name,
            };
        }
        let only_describes =
            api.starts_with("Describe") || matches!(api, "Metadata" | "ListOffsets");
        match self.rng.u8(..8) {
            0 => String::new(),
            1 => self.name("not a name"),
            2 => self.name(&"long".repeat(70)),
            3 => "__cluster_metadata".into(),
            4 if only_describes => "__consumer_offsets".into(),
            _ => self.name("new"),
        }
    }

    fn topic_id(&mut self) -> Json {
        // The id 1 is that of the cluster's metadata log.
        let mut unusual = vec![Uuid::nil(), Uuid::from_u128(1), Uuid::from_u128(0xbad)];
        unusual.extend(&self.memory.created_topics);
        uuid(if self.is_odd() { self.pick(&unusual) } else { self.pick(&self.names.topics).id })
    }

    fn is_odd(&mut self) -> bool {
        self.rng.f64() < self.oddness
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        self.rng.choice(choices).unwrap().clone()
    }

    fn any(&mut self, choices: Json) -> Json {
        self.pick(choices.as_array().unwrap())
    }

    fn usually(&mut self, usual: impl Into<Json>, unusual: Json) -> Json {
        if self.is_odd() { self.any(unusual) } else { usual.into() }
    }
}
