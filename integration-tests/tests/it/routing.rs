//! Clients are told only the proxy's addresses, and each address leads to the right broker.

use std::sync::Arc;

use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::*, NODE_IDS, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, batch, metadata, text};
use kwitness_integration_tests::scripted::{self, listing};
use kwitness_integration_tests::*;
use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};

fn addresses(response: &MetadataResponse) -> Vec<(i32, String)> {
    let mut all: Vec<_> = response
        .brokers
        .iter()
        .map(|broker| (broker.node_id.0, format!("{}:{}", broker.host, broker.port)))
        .collect();
    all.sort();
    all
}

type Brokers = Arc<Mutex<Vec<(i32, &'static str, u16)>>>;

/// A broker that gives its label as the cluster id, and lists whatever `brokers` holds.
fn labelled(host: &str, label: &'static str, brokers: &Brokers) -> u16 {
    let brokers = brokers.clone();
    scripted::serve_on(host, move |mut call| {
        call.answer(&listing(&brokers.lock()).with_cluster_id(Some(text(label))))
    })
}

fn label_at(address: &str) -> Option<String> {
    Some(Raw::connect(address).try_call(12, &metadata(&[]))?.cluster_id?.to_string())
}

#[test]
#[ignore = "needs real Kafka"]
fn every_address_that_clients_route_by_is_rewritten() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("routing", 1);
    let proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let mut client = Raw::connect(&proxy.address());
    for version in 0..=12 {
        let request = metadata(&[&topic.name]).with_allow_auto_topic_creation(true);
        assert_eq!(
            addresses(&client.call(version, &request)),
            NODE_IDS.map(|id| (id, proxy.broker(id)))
        );
    }
    let check = |id: BrokerId, host: &str, port: i32| {
        assert_eq!(format!("{host}:{port}"), proxy.broker(id.0))
    };
    let described = client.call(1, &DescribeClusterRequest::default()).brokers;
    assert_eq!(described.len(), 3);
    described.iter().for_each(|broker| check(broker.broker_id, &broker.host, broker.port));
    let old = wait_for("a coordinator", || {
        Some(client.call(3, &FindCoordinatorRequest::default().with_key(text("g"))))
            .filter(|found| found.error_code == 0)
    });
    check(old.node_id, &old.host, old.port);
    let new = client
        .call(4, &FindCoordinatorRequest::default().with_coordinator_keys(vec![text("g")]))
        .coordinators
        .remove(0);
    check(new.node_id, &new.host, new.port);

    let leader = kafka.leader(&topic);
    let mut astray =
        Raw::connect(&proxy.broker(NODE_IDS.into_iter().find(|id| *id != leader).unwrap()));
    let hint = astray.call(10, &topic.produce(0, batch(0, 1, 1))).node_endpoints.remove(0);
    assert_eq!(hint.node_id, leader);
    check(hint.node_id, &hint.host, hint.port);
}

#[test]
fn leader_hints_in_fetch_and_share_responses_are_rewritten_and_learned() {
    let new_broker = labelled("127.0.0.1", "seven", &Arc::default());
    let records = batch(0, 3, 5000);
    let sent = records.clone();
    let broker = scripted::serve(move |mut call| {
        macro_rules! hint {
            ($module:ident) => {
                vec![
                    $module::NodeEndpoint::default()
                        .with_node_id(7.into())
                        .with_host(text("127.0.0.1"))
                        .with_port(new_broker.into()),
                ]
            };
        }
        match call.key() {
            ApiKey::Fetch => call.answer(
                &scripted::deliver("", sent.clone()).with_node_endpoints(hint!(fetch_response)),
            ),
            ApiKey::ShareFetch => call.answer(
                &ShareFetchResponse::default().with_node_endpoints(hint!(share_fetch_response)),
            ),
            ApiKey::ShareAcknowledge => call.answer(
                &ShareAcknowledgeResponse::default()
                    .with_node_endpoints(hint!(share_acknowledge_response)),
            ),
            _ => {
                call.answer(&listing(&[(1, "127.0.0.1", call.stream.local_addr().unwrap().port())]))
            }
        }
    });
    let proxy = Launch::new(&broker).gateway("advertisedHost", "proxy.example.com").start();
    let mut client = Raw::connect(&proxy.address());
    // A hint is added to a list of brokers, which every client asks for first.
    client.call(12, &metadata(&[]));
    let fetched = client.call(16, &FetchRequest::default());
    assert_eq!(fetched.responses[0].partitions[0].records, Some(records));
    let (share, acknowledge) = (
        client.call(1, &ShareFetchRequest::default()),
        client.call(1, &ShareAcknowledgeRequest::default()),
    );
    let wanted = ("proxy.example.com", i32::from(proxy.port) + 8);
    assert_eq!((&*fetched.node_endpoints[0].host, fetched.node_endpoints[0].port), wanted);
    assert_eq!((&*share.node_endpoints[0].host, share.node_endpoints[0].port), wanted);
    assert_eq!((&*acknowledge.node_endpoints[0].host, acknowledge.node_endpoints[0].port), wanted);
    assert_eq!(label_at(&proxy.broker(7)).unwrap(), "seven");
}

#[test]
fn brokers_join_leave_and_move_and_ipv6_works_on_both_sides() {
    let brokers = Arc::default();
    let [first, second, moved] =
        ["first", "second", "moved"].map(|label| labelled("::1", label, &brokers));
    *brokers.lock() = vec![(1, "::1", first)];
    let launch = Launch::new(&format!("[::1]:{first}"));
    let (listen, port) = (format!("[::1]:{}", launch.port), launch.port);
    let mut proxy = launch.args(&["--listen", &listen]).start();
    let of = |id: u16| format!("[::1]:{}", port + 1 + id);
    assert_eq!(
        addresses(&Raw::connect(&listen).call(12, &metadata(&[]))),
        [(1, format!("::1:{}", port + 2))]
    );
    assert_eq!(label_at(&of(2)), None);

    brokers.lock().push((2, "::1", second));
    wait_until("the new broker", || label_at(&of(2)).is_some_and(|label| label == "second"));
    brokers.lock()[1].2 = moved;
    label_at(&listen);
    assert_eq!(label_at(&of(2)).unwrap(), "moved");
    brokers.lock().pop();
    label_at(&listen);
    assert_eq!(label_at(&of(2)), None);

    let trail = proxy.stop();
    assert_eq!(
        trail.of("BrokerConnectFailure").distinct("reason"),
        ["no live broker belongs to this address"]
    );
    assert!(
        trail.of("ClientAccept").texts("peerAddress").iter().all(|peer| peer.starts_with("[::1]:"))
    );
}

#[test]
fn brokers_that_share_a_port_are_refused_until_node_ids_are_listed() {
    let brokers = Arc::default();
    let [one, other] = ["one", "other"].map(|label| labelled("127.0.0.1", label, &brokers));
    *brokers.lock() =
        vec![(1, "127.0.0.1", one), (33, "127.0.0.1", other), (34, "127.0.0.1", other)];
    let launch = || Launch::new(&format!("127.0.0.1:{one}"));
    let checked = launch().command("check").output().unwrap();
    assert!(
        checked.status.code() == Some(1)
            && String::from_utf8_lossy(&checked.stderr)
                .contains("brokers 1 and 33 both fall on port")
    );
    let proxy = launch().start();
    assert_eq!(label_at(&proxy.broker(1)), None);
    assert!(
        proxy.wait_for("BrokerConnectFailure", 1).texts("reason")[0].contains("brokers 1 and 33")
    );

    let proxy = launch().gateway("nodeIds", "[33, 1]").start();
    let listed = addresses(&Raw::connect(&proxy.address()).call(12, &metadata(&[])));
    assert_eq!(listed, [(1, proxy.broker(1)), (33, proxy.broker(0))]);
    assert_eq!(
        [label_at(&listed[0].1).unwrap(), label_at(&listed[1].1).unwrap()],
        ["one", "other"]
    );
    proxy.wait_for_stderr("broker 34 is hidden");
}

#[test]
fn virtual_clusters_stay_apart_and_a_dead_bootstrap_server_is_skipped() {
    let [east, west] = ["east", "west"].map(|label| labelled("127.0.0.1", label, &Arc::default()));
    let (dead, second) = (free_ports(1), free_ports(2));
    let mut proxy = Launch::new(&format!("127.0.0.1:{dead}, PLAINTEXT://127.0.0.1:{east}"))
        .set("virtualClusters.1", &format!("{{name: west, target: {{bootstrapServers: ['localhost:{west}']}}, gateways: [{{listen: '127.0.0.1:{second}', nodeIds: 1}}]}}"))
        .start();
    assert_eq!(label_at(&proxy.address()).unwrap(), "east");
    assert_eq!(label_at(&format!("127.0.0.1:{second}")).unwrap(), "west");
    let trail = proxy.stop();
    assert_eq!(trail.of("ClientAccept").texts("virtualCluster"), ["test", "west"]);
    assert_fields!(trail.of("BrokerConnectFailure").only(), {"brokerAddress": format!("127.0.0.1:{dead}")});
}

#[test]
#[ignore = "needs real Kafka"]
fn after_a_restart_a_client_goes_straight_to_its_broker() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("straight", 3);
    let leaders = kafka.leaders(&topic.name);
    let code = |response: ProduceResponse| response.responses[0].partition_responses[0].error_code;
    for (partition, &leader) in leaders.iter().enumerate() {
        let produce = topic.produce(partition as i32, batch(0, 1, 1));
        let open = Launch::new(&kafka.address(1001, Open)).start();
        assert_eq!(code(Raw::connect(&open.broker(leader)).call(9, &produce)), 0);

        // Here the proxy can find the broker only once the client has logged in.
        let secured = Launch::new(&kafka.address(1001, Sasl)).start();
        let attempt = || {
            Raw::connect(&secured.broker(leader)).logged_in("admin").try_call(9, &produce).map(code)
        };
        assert_eq!(attempt(), (leader == 1001).then_some(0));
        assert_eq!(attempt(), Some(0));
    }

    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let rd = Rd::to(&proxy.address())
        .sasl("PLAIN", "admin", &password("admin"))
        .set("metadata.recovery.strategy", "none");
    let producer = rd.producer();
    rd.send(&producer, &topic.name, 3, 30);
    proxy.stop();
    proxy.restart();
    rd.send(&producer, &topic.name, 3, 30);
}

#[test]
#[ignore = "needs real Kafka"]
fn the_admin_client_reaches_the_controller_and_each_broker() {
    let proxy = Launch::new(&Kafka::shared().bootstrap(Open)).start();
    let admin: AdminClient<_> = Rd::to(&proxy.address()).config.create().unwrap();
    let (name, options) = (unique("admin"), AdminOptions::new().request_timeout(Some(PATIENCE)));
    let created = futures_executor::block_on(
        admin.create_topics([&NewTopic::new(&name, 2, TopicReplication::Fixed(1))], &options),
    );
    assert_eq!(created.unwrap(), [Ok(name.clone())]);
    for id in NODE_IDS {
        let configs = futures_executor::block_on(
            admin.describe_configs([&ResourceSpecifier::Broker(id)], &options),
        )
        .unwrap();
        assert_eq!(
            configs[0].as_ref().unwrap().get("node.id").unwrap().value,
            Some(id.to_string())
        );
    }
    assert_eq!(
        futures_executor::block_on(admin.delete_topics(&[&name], &options)).unwrap(),
        [Ok(name)]
    );
}
