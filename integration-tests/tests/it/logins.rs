//! Logins and denials on real Kafka.

use std::io::{Read, Write};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use kafka_protocol::messages::*;
use kwitness_integration_tests::admin::{DESCRIBE, TOPIC, WRITE};
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::pki::{bearer, jwks, jwt, now};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, batch, framed, metadata, text};
use kwitness_integration_tests::*;
use serde_json::json;

#[test]
#[ignore = "needs real Kafka"]
fn the_log_the_topic_and_the_counters_agree_on_logins_and_denials() {
    let kafka = Kafka::shared();
    let (topic, audit_topic) = (kafka.topic("acl", 1), unique("audit"));
    kafka.allow("User:alice", WRITE, TOPIC, &topic.name);
    kafka.allow("User:mallory", DESCRIBE, TOPIC, &topic.name);
    let secured = format!(
        "{{security.protocol: SASL_PLAINTEXT, sasl.mechanism: SCRAM-SHA-512, sasl.username: admin, sasl.password: {}}}",
        password("admin")
    );
    let emitter = format!(
        "{{bootstrapServers: '{}', topic: {audit_topic}, partitions: 3, properties: {secured}}}",
        kafka.bootstrap(Sasl)
    );
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl))
        .set("instanceName", "edge-1")
        .set("audit.emitters", &format!("[log, metrics, {{kafka: {emitter}}}]"))
        .start();
    let counter = |event: &str| {
        format!("kwitness_audit_events_total{{event=\"{event}\",virtual_cluster=\"test\"}}")
    };
    assert_eq!(proxy.metric(&counter("OperationDenied")), 0.0);

    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        Rd::to(&proxy.address()).sasl(mechanism, "alice", &password("alice")).produce(
            &topic.name,
            1,
            10,
        );
        let wrong = Rd::to(&proxy.address()).sasl(mechanism, "bob", "guess");
        let _producer = wrong.producer();
        wait_until("the refusal", || {
            wrong.notes.errors.lock().iter().any(|error| error.contains("Authentication failed"))
        });
    }
    let mut mallory = Raw::connect(&proxy.broker(kafka.leader(&topic))).logged_in("mallory");
    for _ in 0..3 {
        assert_eq!(
            mallory.call(9, &topic.produce(0, batch(0, 1, 1))).responses[0].partition_responses[0]
                .error_code,
            29
        );
    }
    assert_eq!(
        mallory.call(13, &topic.fetch(0, 0, 1000)).responses[0].partitions[0].error_code,
        29
    );
    assert_eq!(
        mallory.call(12, &topic.fetch(0, 0, 1000).with_replica_id(7.into())).responses[0]
            .partitions[0]
            .error_code,
        29
    );
    assert_eq!(
        mallory.call(12, &metadata(&["hidden"]).with_allow_auto_topic_creation(true)).topics[0]
            .error_code,
        29
    );
    mallory.call(12, &MetadataRequest::default().with_topics(None));
    drop(mallory);

    wait_until("every session to end", || {
        proxy.metric("kwitness_open_connections{virtual_cluster=\"test\"}") == 0.0
    });
    wait_until("the counters to agree with the log", || {
        let trail = proxy.trail().with("virtualCluster", "test");
        trail.of("ClientClose").len() == trail.of("ClientAccept").len()
            && trail
                .distinct("event")
                .iter()
                .all(|event| proxy.metric(&counter(event)) == trail.of(event).occurrences() as f64)
    });
    let trail = proxy.stop();
    let (on_topic, keys) = Rd::to(&kafka.bootstrap(Open)).audit_topic(&audit_topic);
    assert_eq!(on_topic, trail);
    assert_eq!(
        keys,
        trail
            .texts("sessionId")
            .iter()
            .map(|id| if id.is_empty() { "edge-1" } else { id })
            .collect::<Vec<_>>()
    );

    let failures = trail.of("ClientSaslAuthFailure").with("attemptedAuthorizedId", "bob");
    assert_eq!(
        (failures.distinct("mechanism").len(), failures.distinct("principal")),
        (3, vec![""])
    );
    assert_eq!(trail.of("ClientSaslAuthSuccess").distinct("authorizedId"), ["alice", "mallory"]);
    assert_eq!(trail.of("Write").distinct("principal"), ["User:alice"]);
    let denied = trail.of("OperationDenied").with("principal", "User:mallory");
    assert_eq!(denied.texts("op"), ["WRITE", "READ", "CLUSTER_ACTION", "DESCRIBE", "WRITE"]);
    assert_fields!(denied[0], {"resourceType": "Topic", "resourceName": topic.name, "decidedBy": "broker", "count": null});
    assert_fields!(denied[1], {"resourceName": topic.name});
    assert_fields!(denied[3], {"resourceName": "hidden", "possibleOps": ["DESCRIBE", "CREATE"]});
    assert_fields!(denied[4], {"count": 2});
    assert_eq!(trail.of("OperationAllowed").with("principal", "User:mallory").len(), 0);
}

#[test]
#[ignore = "needs real Kafka"]
fn success_is_recorded_only_once_the_broker_has_accepted() {
    let kafka = Kafka::shared();
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    let start = |name: &str, version, mechanism| {
        let mut client = Raw::connect(&proxy.address()).named(name);
        assert_eq!(client.handshake(version, mechanism), if mechanism == "NOPE" { 33 } else { 0 });
        client
    };
    let token = |user: &str, expiry: i64| {
        bearer(&jwt(None, &json!({"sub": user, "exp": now() + expiry, "scope": "kafka"})))
    };

    let mut second_try = start("second-try", 1, "OAUTHBEARER");
    let refusal = second_try.token(&token("admin", -600));
    assert!(refusal.error_code == 0 && !refusal.auth_bytes.is_empty());
    assert!(second_try.token(&token("bob", 600)).auth_bytes.is_empty());
    let mut gives_up = start("gives-up", 1, "OAUTHBEARER");
    gives_up.token(&token("admin", -600));
    assert_eq!(gives_up.token(&[1]).error_code, 58);
    assert_eq!(start("abandons", 1, "SCRAM-SHA-256").token(b"n,,n=admin,r=abcdef").error_code, 0);
    start("unknown", 1, "NOPE");

    // After handshake v0, tokens are bare frames and a refusal is only a close.
    let mut bare = start("bare", 0, "PLAIN");
    bare.write(&framed(format!("\0alice\0{}", password("alice")).as_bytes()));
    assert_eq!(bare.read().unwrap().len(), 0);
    assert_eq!(bare.call(12, &metadata(&["hidden"])).topics[0].error_code, 29);
    let mut bare_wrong = start("bare-wrong", 0, "PLAIN");
    bare_wrong.write(&framed(b"\0admin\0guess"));
    assert_eq!(bare_wrong.read(), None);

    // All at once: the request must be judged as the user whose login precedes it.
    let mut hasty = Raw::connect(&proxy.address()).named("hasty");
    let login = SaslAuthenticateRequest::default()
        .with_auth_bytes(format!("\0bob\0{}", password("bob")).into());
    let frames = [
        hasty.frame(1, &SaslHandshakeRequest::default().with_mechanism(text("PLAIN"))),
        hasty.frame(2, &login),
        hasty.frame(12, &metadata(&["hidden"])),
    ];
    hasty.write(&frames.concat());
    (0..3).for_each(|_| assert!(hasty.read().is_some()));

    proxy.wait_for("ClientSaslAuthFailure", 5);
    let trail = proxy.stop();
    let logins = |client: &str| {
        let of_login =
            |event: &&serde_json::Value| event["event"].as_str().unwrap().starts_with("ClientSasl");
        let summary = |event: &serde_json::Value| {
            json!([event["authorizedId"], event["attemptedAuthorizedId"], event["reason"]])
        };
        json!(
            trail.with("clientId", client).iter().filter(of_login).map(summary).collect::<Vec<_>>()
        )
    };
    assert_eq!(
        logins("second-try"),
        json!([[null, "admin", "the broker rejected the token"], ["bob", null, null]])
    );
    assert_eq!(logins("gives-up"), json!([[null, "admin", "the broker rejected the token"]]));
    assert_eq!(logins("abandons"), json!([[null, "admin", "the client abandoned the login"]]));
    assert_eq!(
        logins("unknown"),
        json!([[null, null, "the broker refused the handshake: UNSUPPORTED_SASL_MECHANISM"]])
    );
    assert_eq!(logins("bare"), json!([["alice", null, null]]));
    assert_eq!(
        logins("bare-wrong"),
        json!([[null, "admin", "the broker closed the connection without an answer"]])
    );
    assert_eq!(trail.of("OperationDenied").texts("principal"), ["User:alice", "User:bob"]);
    assert_eq!(trail.with("principal", "User:admin").len(), 0);
}

#[test]
#[ignore = "needs real Kafka"]
fn an_escaped_scram_name_and_a_delegation_token() {
    use kafka_protocol::messages::alter_user_scram_credentials_request::ScramCredentialUpsertion;
    let kafka = Kafka::shared();
    let (user, mut salted) = ("o=d,d", [0; 32]);
    openssl::pkcs5::pbkdf2_hmac(
        b"pw",
        b"salt",
        4096,
        openssl::hash::MessageDigest::sha256(),
        &mut salted,
    )
    .unwrap();
    let credential = ScramCredentialUpsertion::default()
        .with_name(text(user))
        .with_mechanism(1)
        .with_iterations(4096);
    let credential =
        credential.with_salt("salt".into()).with_salted_password(salted.to_vec().into());
    kafka
        .direct(1001)
        .call(0, &AlterUserScramCredentialsRequest::default().with_upsertions(vec![credential]));
    let mut alice = Raw::connect(&kafka.address(1001, Sasl)).logged_in("alice");
    let token = alice.call(
        3,
        &CreateDelegationTokenRequest::default()
            .with_owner_principal_type(None)
            .with_owner_principal_name(None)
            .with_max_lifetime_ms(-1),
    );
    let (id, hmac) = (token.token_id.to_string(), BASE64_STANDARD.encode(&token.hmac));
    // Once every broker has this topic, it has the two earlier changes as well.
    let topic = kafka.topic("scram", 1);

    let mut proxy = Launch::new(&kafka.bootstrap(Sasl)).start();
    Java::to(&proxy.address())
        .sasl("SCRAM-SHA-256", user, "pw")
        .set("client.id", "odd")
        .attempt(&["Describe", &topic.name]);
    let jaas = format!(
        "org.apache.kafka.common.security.scram.ScramLoginModule required username={id:?} password={hmac:?} tokenauth=\"true\";"
    );
    Java::to(&proxy.address())
        .jaas("SCRAM-SHA-256", &jaas)
        .set("client.id", "token")
        .attempt(&["Describe", &topic.name]);

    let trail = proxy.stop();
    assert!(kafka.principals_on(&topic.name).contains(&format!("User:{user}")));
    assert_fields!(trail.of("ClientSaslAuthSuccess").with("clientId", "odd")[0], {"principal": format!("User:{user}")});
    assert_fields!(trail.of("ClientSaslAuthSuccess").with("clientId", "token")[0], {
        "principal": format!("DelegationToken:{id}"), "tokenId": id, "authorizedId": null,
    });
    assert!(!format!("{trail:?}").contains(&hmac));
}

#[test]
#[ignore = "needs real Kafka"]
fn sessions_are_renewed_under_load_and_expire_otherwise() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("reauth", 3);
    let mut proxy = Launch::new(&kafka.bootstrap(Brief)).start();
    let mut idle = Raw::connect(&proxy.address()).logged_in("alice");
    let java = Java::to(&proxy.address()).sasl("PLAIN", "admin", &password("admin"));
    let written = java.run(&["Produce", &topic.name, "1500", "4", "none"]).records();
    assert!(idle.try_call(12, &metadata(&[])).is_none());

    let trail = proxy.stop();
    assert_eq!(trail.offsets("Write", &topic.name), trail::offsets_of(&written));
    assert_eq!(trail.of("Write").distinct("principal"), ["User:admin"]);
    let renewals = trail.of("ClientSaslAuthSuccess").with("reauthentication", true);
    assert!(
        renewals.len() >= 3 && renewals.iter().all(|login| login["sessionLifetimeMs"] == 2000),
        "{renewals:?}"
    );
    trail.of("ClientSessionExpired").with("principal", "User:alice").only();
}

#[test]
#[ignore = "needs real Kafka"]
fn with_a_jwks_the_proxy_verifies_tokens_and_follows_key_rotation() {
    let published = Arc::new(parking_lot::Mutex::new(jwks(&[0])));
    let (issuer, served) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), published.clone());
    let url = format!("http://{}/keys", issuer.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in issuer.incoming().flatten() {
            let (_, body) = (stream.read(&mut [0; 4096]), served.lock().clone());
            let _ = write!(
                stream,
                "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
        }
    });
    let oauth = format!("{{jwksUrl: '{url}', issuer: idp, audience: kafka, groupsClaim: groups}}");
    let kafka = Kafka::shared();
    let mut proxy =
        Launch::new(&kafka.bootstrap(Brief)).set("virtualClusters.0.oauth", &oauth).start();
    let login = |address: &str, key, audience: &str| {
        let claims = json!({"sub": "carol", "iss": "idp", "aud": audience, "iat": now(), "exp": now() + 600, "groups": ["ops"]});
        let mut client = Raw::connect(address);
        client.handshake(1, "OAUTHBEARER");
        let answer = client.token(&bearer(&jwt(key, &claims)));
        assert!(answer.auth_bytes.is_empty());
        assert_eq!(client.try_call(12, &metadata(&[])).is_some(), answer.error_code == 0);
        answer.error_code
    };
    let (direct, address) = (kafka.address(1001, Brief), proxy.address());
    assert_eq!([login(&direct, Some(1), "kafka"), login(&direct, Some(0), "other")], [0, 0]);
    assert_eq!(
        [
            login(&address, Some(0), "kafka"),
            login(&address, Some(1), "kafka"),
            login(&address, Some(0), "other"),
            login(&address, None, "kafka")
        ],
        [0, 58, 58, 58]
    );
    *published.lock() = jwks(&[1]);
    assert_eq!([login(&address, Some(1), "kafka"), login(&address, Some(0), "kafka")], [0, 58]);

    let trail = proxy.stop();
    assert_eq!(
        trail
            .of("ClientSaslAuthSuccess")
            .with("principal", "User:carol")
            .with("groups", json!(["ops"]))
            .len(),
        2
    );
    let unknown = "the token's key is not among the issuer's";
    let reasons = [
        unknown,
        "the token is for another audience",
        "the token is unsigned or malformed",
        unknown,
    ];
    assert_eq!(
        trail.of("ClientSaslAuthFailure").texts("reason"),
        reasons.map(|reason| format!("the proxy refused the login: {reason}"))
    );
}

#[test]
fn an_opaque_token_passes_with_the_identity_marked_unknown() {
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::SaslAuthenticate => call.answer(&SaslAuthenticateResponse::default()),
        _ => call.agree(),
    });
    let mut proxy = Launch::new(&broker).start();
    let mut client = Raw::connect(&proxy.address());
    client.handshake(1, "OAUTHBEARER");
    client.token(&bearer("2YotnFZFEjr1zCsicMWpAA"));
    client.call(9, &raw::Topic::named("t").produce(0, batch(0, 1, 1)));
    let trail = proxy.stop();
    assert_fields!(trail.of("ClientSaslAuthSuccess").only(), {"authorizedId": null, "identityUnknown": true});
    assert_fields!(trail.of("Write").only(), {"principal": null, "identityUnknown": true});
}
