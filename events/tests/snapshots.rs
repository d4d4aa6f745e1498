//! The JSON of every event, as users get it.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;

use kwitness_events::*;
use uuid::Uuid;

const NOON: Timestamp = Timestamp::from_micros(1_797_758_102_113_204);

fn example(kind: Kind) -> Body {
    let link = |reason: Option<&str>| BrokerLink {
        broker_address: Some("kafka-1:9092".into()),
        node_id: Some(1),
        reason: reason.map(Into::into),
    };
    let decision = Decision::by_broker(Op::Describe, ResourceType::Topic, Some("payments".into()));
    let lineage = Lineage { journal_id: Some(Uuid::from_u128(3)), run: Some(2) };
    match kind {
        Kind::ProxyStartup => Body::ProxyStartup(ProxyStartup {
            may_omit: Vec::new(),
            current_time_millis: NOON.millis(),
            host_name: "host-1".into(),
            version: "0.1.0".into(),
            config_digest: "9f86".into(),
            chain_version: 1,
            public_key: Some("3b6a".into()),
            lineage,
            previous_process_uuid: Some(Uuid::from_u128(4)),
            previous_last_seq: Some(77),
            previous_shutdown: Some(Ending::Crash),
        }),
        Kind::ProxyCleanShutdown => {
            Body::ProxyCleanShutdown(ProxyCleanShutdown { outcome: ShutdownOutcome::Drained })
        }
        Kind::EventsDropped => Body::EventsDropped(EventsDropped {
            emitter: "kafka".into(),
            first_seq: 5,
            last_seq: 9,
            dropped: 5,
            dropped_process_uuid: Uuid::from_u128(1),
            reason: DropReason::QueueFull,
            preceding_digest: Some("2c26".into()),
        }),
        Kind::ClientAccept => Body::ClientAccept(ClientAccept {
            local_address: "10.0.0.1:9192".into(),
            via_address: Some("10.0.0.2:40112".into()),
        }),
        Kind::ClientClose => Body::ClientClose(ClientClose {
            reason: "the client closed the connection".into(),
            initiator: Party::Client,
            bytes_in: 10,
            bytes_out: 20,
        }),
        Kind::BrokerConnect => Body::BrokerConnect(link(None)),
        Kind::BrokerConnectFailure => Body::BrokerConnectFailure(link(Some("Connection refused"))),
        Kind::BrokerClose => Body::BrokerClose(link(Some("the client closed the connection"))),
        Kind::ClientSaslAuthSuccess => Body::ClientSaslAuthSuccess(SaslSuccess {
            access_key_id: None,
            decided_by: Some(Decider::Broker),
            authorized_id: Some("alice".into()),
            mechanism: "PLAIN".into(),
            reauthentication: false,
            session_lifetime_ms: Some(3_600_000),
            token_id: None,
        }),
        Kind::ClientSaslAuthFailure => Body::ClientSaslAuthFailure(SaslFailure {
            decided_by: Some(Decider::Broker),
            attempted_authorized_id: Some("alice".into()),
            mechanism: Some("PLAIN".into()),
            reason: "the broker refused the login: SASL_AUTHENTICATION_FAILED".into(),
            reauthentication: true,
            peer_ip: Some("10.1.2.3".into()),
        }),
        Kind::ConfigReload => Body::ConfigReload(ConfigReload {
            may_omit: Vec::new(),
            outcome: ReloadOutcome::Success,
            path: Some("kwitness.yaml".into()),
            config_digest: Some("9f86".into()),
            changed: vec!["audit.rules".into()],
            needs_restart: vec!["limits".into()],
            reason: None,
        }),
        Kind::AdminChange => Body::AdminChange(Box::new(AdminChange {
            action: Action::AlterConfig,
            op: Some(Op::AlterConfigs),
            resource_type: ResourceType::Topic,
            resource_name: Some("payments".into()),
            topic_id: None,
            outcome: ChangeOutcome::Success,
            error: None,
            validate_only: false,
            admin_like: false,
            retention_ms: Some(60_000),
            request: Some(
                serde_json::json!({"configs": [{"name": "retention.ms", "configOperation": "SET", "value": "60000"}]}),
            ),
            response: Some(serde_json::json!({"errorCode": 0})),
            before: Some(serde_json::json!({"retention.ms": "604800000"})),
            after: Some(serde_json::json!({"retention.ms": "60000"})),
        })),
        Kind::Checkpoint => Body::Checkpoint(Checkpoint {
            first_seq: 800,
            last_seq: 811,
            digest: "2c26".into(),
            interval_micros: 10_000_000,
            lineage,
            public_key: "3b6a".into(),
            signature: Some("92a0".into()),
        }),
        Kind::OperationRequested => Body::OperationRequested(Requested {
            op: Some(Op::Write),
            action: None,
            resource_type: ResourceType::Topic,
            resource_name: Some("payments".into()),
            topic_id: None,
        }),
        Kind::ManagementRequest => Body::ManagementRequest(ManagementRequest {
            peer_address: "10.1.2.3:51544".into(),
            method: "GET".into(),
            path: "/admin".into(),
            status: 404,
            outcome: ManagementOutcome::NotFound,
            suppressed: None,
        }),
        Kind::ClientSessionExpired => Body::ClientSessionExpired(SessionExpired {}),
        Kind::ClientTlsHandshakeSuccess => Body::ClientTlsHandshakeSuccess(TlsSuccess {
            protocol: "TLSv1.3".into(),
            cipher: "TLS_AES_128_GCM_SHA256".into(),
            server_name: Some("kafka.example.com".into()),
            certificate: Some(Certificate {
                subject: "CN=alice".into(),
                issuer: "CN=ca".into(),
                serial: "0a".into(),
                fingerprint: "9f86".into(),
                sans: vec!["URI:spiffe://example.com/alice".into()],
            }),
        }),
        Kind::ClientTlsHandshakeFailure => Body::ClientTlsHandshakeFailure(TlsFailure {
            reason: "the client sent no certificate".into(),
            server_name: None,
            certificate: None,
        }),
        Kind::OperationAllowed => Body::OperationAllowed(decision),
        Kind::OperationDenied => Body::OperationDenied(Decision {
            possible_ops: Some(vec![Op::Describe, Op::Create]),
            ..decision
        }),
        Kind::Read => Body::Read(Read {
            topic: Topic::named("payments"),
            partition: 3,
            offsets: Offsets::from_iter([(100, 149)]),
            partial_offsets: Offsets::from_iter([(150, 159)]),
            records: 50,
            bytes: 9120,
            group_id: None,
            acquired_offsets: Offsets::default(),
        }),
        Kind::Write => Body::Write(Write {
            topic: Topic { topic_id: Some(Uuid::from_u128(5)), ..Topic::named("payments") },
            partition: 3,
            offsets: Offsets::from_iter([(100, 149)]),
            records: 50,
            bytes: 9120,
            transactional_id: Some("tx-1".into()),
            producer_id: Some(4000),
            outcome: WriteOutcome::Acknowledged,
        }),
        Kind::Delete => Body::Delete(Delete {
            topic_name: "payments".into(),
            topic_id: Some(Uuid::from_u128(5)),
            partition: 3,
            before_offset: 100,
            outcome: WriteOutcome::Acknowledged,
        }),
        Kind::TransactionEnd => Body::TransactionEnd(TransactionEnd {
            transactional_id: "tx-1".into(),
            producer_id: 4000,
            producer_epoch: 7,
            outcome: TransactionOutcome::Aborted,
        }),
        Kind::ResourcesListed => Body::ResourcesListed(ResourcesListed {
            resource_type: ResourceType::User,
            names: vec!["User:bob".into()],
            returned: 1,
        }),
        Kind::AccessSummary => Body::AccessSummary(Box::new(AccessSummary {
            virtual_cluster: Some("prod".into()),
            peer_address: Some("10.1.2.3".into()),
            principal: Some("User:alice".into()),
            client_id: Some("billing".into()),
            topic_name: Some("payments".into()),
            topic_id: None,
            op: Op::Read,
            records: 48_210,
            bytes: 9_731_554,
            partitions: 12,
            first_timestamp: Timestamp::from_micros(NOON.micros() - 299_113_200),
            first_seq: 17,
            last_seq: 812,
        })),
        Kind::Request => Body::Request(Box::new(RequestDetails {
            api_version: 4,
            error_code: Some(27),
            error: Some("REBALANCE_IN_PROGRESS".into()),
            request: Some(serde_json::json!({"groupId": "billing", "generationId": 3})),
            response: Some(serde_json::json!({"errorCode": 27})),
        })),
        Kind::ProtocolViolation => Body::ProtocolViolation(ProtocolViolation {
            reason: Violation::UnsupportedVersion,
            detail: "Produce v2 is too old: the lowest supported is v3".into(),
            sender: Party::Client,
        }),
    }
}

fn line(body: Body, client_id: &str) -> String {
    let mut event = Event::of_process(NOON, body);
    if event.body.kind().scope() == Scope::Session {
        event.session = Some(Arc::new(Session {
            session_id: Uuid::from_u128(2),
            virtual_cluster: Some("prod".into()),
            peer_address: "10.1.2.3:51544".into(),
            principal: Some("User:alice".into()),
            client_id: Some(client_id.into()),
            ..Session::default()
        }));
    }
    let api = match (event.body.kind(), event.body.op()) {
        (Kind::TransactionEnd, _) => Some("EndTxn"),
        (Kind::ResourcesListed, _) => Some("DescribeUserScramCredentials"),
        (Kind::Request, _) => Some("Heartbeat"),
        (Kind::AccessSummary, _) | (_, None) => None,
        (_, Some(Op::Read)) => Some("Fetch"),
        (_, Some(Op::Write)) => Some("Produce"),
        (_, Some(Op::Delete)) => Some("DeleteRecords"),
        (_, Some(Op::Describe)) => Some("Metadata"),
        (_, Some(_)) => Some("IncrementalAlterConfigs"),
    };
    event.request = api.map(|api| RequestRef { api: api.into(), correlation_id: 17 });
    if event.body.kind() == Kind::Read {
        event.coalesced = Some(Coalesced {
            count: 2,
            first_timestamp: Timestamp::from_micros(NOON.micros() - 113_200),
        });
    }
    let mut out = Vec::new();
    let process =
        Process { process_uuid: Uuid::from_u128(1), instance_name: Some("edge-1".into()) };
    let prev = (event.body.kind() != Kind::AccessSummary).then_some([0xab; 32]);
    LineWriter::new(&process, prev).write(&event, 812, 5_120_331, None, &mut out);
    String::from_utf8(out).unwrap()
}

#[test]
fn every_event_has_its_snapshot_and_reads_back() {
    for &kind in Kind::ALL {
        let line = line(example(kind), "billing");
        insta::with_settings!({omit_expression => true, prepend_module_to_snapshot => false}, {
            insta::assert_snapshot!(kind.name(), line);
        });
        let typed: Line = serde_json::from_str(&line).unwrap();
        let stamp = Stamp::of(line.trim_end().as_bytes()).unwrap();
        assert_eq!(
            (stamp.event, stamp.seq, stamp.process, stamp.age_micros),
            (kind.name(), 812, Uuid::from_u128(1), 5_120_331)
        );
        assert_eq!((typed.timestamp, &typed.body), (NOON, &example(kind)));
        assert_eq!(
            serde_json::json!(typed),
            serde_json::from_str::<serde_json::Value>(&line).unwrap()
        );
    }
}

#[test]
fn text_from_a_client_cannot_split_a_line_or_steer_a_terminal() {
    let hostile = "a\"}\n{\u{1b}[2J\u{9b}\u{7f}\u{2028}\u{202e}é";
    let line = line(example(Kind::Read), hostile);
    assert!(line.trim_end().chars().all(|c| c == 'é' || (' '..='~').contains(&c)), "{line}");
    assert_eq!(
        serde_json::from_str::<Line>(&line).unwrap().session.unwrap().client_id.unwrap(),
        hostile
    );
}

#[test]
fn every_event_has_its_line_of_text() {
    let mut text = Vec::new();
    for &kind in Kind::ALL {
        format::Format::write(
            &format::Text,
            line(example(kind), "billing\n\"x").trim_end().as_bytes(),
            &mut text,
        )
        .unwrap();
        text.push(b'\n');
    }
    insta::with_settings!({omit_expression => true, prepend_module_to_snapshot => false}, {
        insta::assert_snapshot!("text", String::from_utf8(text).unwrap());
    });
}

#[test]
fn ocsf_does_not_show_a_validation_as_a_change() {
    let Body::AdminChange(change) = example(Kind::AdminChange) else { unreachable!() };
    for action in [Action::AlterConfig, Action::CreateTopic, Action::AlterQuota] {
        let check = AdminChange { action, validate_only: true, ..*change.clone() };
        let mut ocsf = Vec::new();
        let line = line(Body::AdminChange(Box::new(check)), "admin");
        format::Format::write(&format::Ocsf, line.trim_end().as_bytes(), &mut ocsf).unwrap();
        let ocsf: serde_json::Value = serde_json::from_slice(&ocsf).unwrap();
        assert_eq!(
            (&ocsf["activity_id"], &ocsf["activity_name"]),
            (&99.into(), &"Validate".into())
        );
    }
}
