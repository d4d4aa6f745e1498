//! What `audit` selects, leaves out and hides.

use kafka_protocol::messages::*;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

/// It lets anyone log in, and denies writes to the topic `closed`.
fn launch() -> Launch {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::SaslAuthenticate => call.answer(&SaslAuthenticateResponse::default()),
        _ => {
            let request: ProduceRequest = call.request();
            call.answer(&scripted::acknowledge(
                &request,
                if request.topic_data[0].name.as_str() == "closed" { 29 } else { 0 },
                0,
            ));
        }
    });
    Launch::new(&broker)
}

/// Alice and svc-1 each write to `open` and to `closed`.
fn trail_of(launch: Launch) -> Trail {
    let mut proxy = launch.start();
    for user in ["alice", "svc-1"] {
        let mut client =
            Raw::connect(&proxy.address()).named(&format!("app-{}", user.len())).logged_in(user);
        for (topic, code) in [("open", 0), ("closed", 29)] {
            assert_eq!(
                client.call(9, &Topic::named(topic).produce(0, batch(0, 1, 1))).responses[0]
                    .partition_responses[0]
                    .error_code,
                code
            );
        }
    }
    proxy.stop()
}

fn counts(trail: &Trail) -> [u64; 3] {
    ["OperationAllowed", "OperationDenied", "Write"].map(|event| trail.of(event).occurrences())
}

#[test]
fn each_key_of_a_rule_selects() {
    for (keys, wanted) in [
        ("events: Write", [2, 2, 0]),
        ("apis: fetch", [2, 2, 2]),
        ("apis: produce, ops: WRITE, resourceTypes: Topic, resourceNames: 'clo*'", [2, 0, 2]),
        ("principals: 'User:svc-*'", [1, 1, 1]),
        ("principalRegex: '^User:(alice|svc)', excludePrincipals: 'User:alice'", [1, 1, 1]),
        ("excludePrincipalRegex: 'User'", [2, 2, 2]),
        ("clientIds: 'app-?', peers: 127.0.0.0/8, virtualClusters: test", [0, 0, 0]),
        ("peers: 10.0.0.0/8", [2, 2, 2]),
        ("virtualClusters: other", [2, 2, 2]),
        ("clientIds: other", [2, 2, 2]),
    ] {
        assert_eq!(
            counts(&trail_of(
                launch().args(&["--audit-policy", &format!("{{{keys}, level: none}}")])
            )),
            wanted,
            "{keys}"
        );
    }
    let first_match_wins =
        launch().set("audit.rules", "[{events: OperationDenied, level: metadata}, {level: none}]");
    assert_eq!(
        trail_of(first_match_wins).names(),
        ["ProxyStartup", "OperationDenied", "OperationDenied", "ProxyCleanShutdown"]
    );
}

#[test]
fn the_condition_selects_decisions() {
    for (condition, wanted) in [
        ("NONE", [0, 0, 2]),
        ("ON_DENY", [0, 2, 2]),
        ("on_allow", [2, 0, 2]),
        ("ON_DENY_AND_ALLOW", [2, 2, 2]),
    ] {
        assert_eq!(counts(&trail_of(launch().set("audit.condition", condition))), wanted);
    }
}

#[test]
fn with_auditing_off_traffic_flows_and_nothing_is_emitted() {
    assert_eq!(trail_of(launch().set("audit.enabled", "false")).len(), 0);
}

#[test]
fn fields_are_omitted_and_names_and_addresses_replaced() {
    let hidden = |key: &str| {
        let launch = launch().file("key", key).set("audit.pseudonyms.keyFile", "key");
        trail_of(launch.set(
            "audit.rules",
            "[{events: Write, principals: 'User:alice', omit: [clientId, offsets.last]}]",
        ))
    };
    let trail = hidden("0123456789abcdef\n");
    let text = format!("{trail:?}");
    assert!(
        !text.contains("alice")
            && !text.contains("svc-1")
            && !trail.texts("peerAddress").concat().contains("127."),
        "{text}"
    );

    let key = openssl::pkey::PKey::hmac(b"0123456789abcdef").unwrap();
    let tag = openssl::sign::Signer::new(openssl::hash::MessageDigest::sha256(), &key)
        .unwrap()
        .sign_oneshot_to_vec(b"alice")
        .unwrap();
    let alice = trail.with("principal", format!("User:p-{}", hex::encode(&tag[..12])));
    assert_fields!(alice.of("Write").only(), {"clientId": null, "offsets": [{"first": 0}]});
    assert_fields!(alice.of("ClientSaslAuthSuccess").only(), {"clientId": "app-5", "authorizedId": format!("p-{}", hex::encode(&tag[..12]))});
    assert_ne!(
        hidden("fedcba9876543210").of("Write").distinct("principal"),
        trail.of("Write").distinct("principal")
    );
}

#[test]
fn audit_output_takes_the_place_of_stdout() {
    let folder = scratch();
    let path = folder.path().join("new/audit.jsonl");
    assert_eq!(trail_of(launch().args(&["--audit-output", path.to_str().unwrap()])).len(), 0);
    assert_eq!(counts(&Trail::read(&path)), [2, 2, 2]);
}
