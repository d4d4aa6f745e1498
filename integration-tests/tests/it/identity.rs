//! For every way to log in, the principal is the one that the broker sees without the proxy.

use kwitness_integration_tests::admin::{DESCRIBE, TOPIC};
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::pki::{self, CA, Identity};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;
use rdkafka::producer::Producer;

const OAUTH_MODULE: &str = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule";

fn java(address: &str, mechanism: &str, user: &str, is_good: bool) -> Java {
    let scope = if is_good { "kafka" } else { "nothing" };
    match mechanism {
        "OAUTHBEARER" => Java::to(address)
            .jaas(mechanism, &format!("{OAUTH_MODULE} required unsecuredLoginStringClaim_sub={user:?} unsecuredLoginListClaim_scope=\"|{scope}\";")),
        _ => Java::to(address).sasl(mechanism, user, &password(if is_good { user } else { "wrong" })),
    }
}

fn librdkafka(address: &str, mechanism: &str, user: &str, is_good: bool) -> Rd {
    let rd = Rd::to(address).sasl(mechanism, user, &password(if is_good { user } else { "wrong" }));
    let claims = format!("principal={user} scope={}", if is_good { "kafka" } else { "nothing" });
    rd.set("enable.sasl.oauthbearer.unsecure.jwt", "true").set("sasl.oauthbearer.config", &claims)
}

fn describe(rd: &Rd, topic: &str) {
    rd.producer().client().fetch_metadata(Some(topic), PATIENCE).unwrap();
}

/// Returns how many times the client was refused.
fn get_refused(rd: Rd) -> usize {
    let rd = rd.set("reconnect.backoff.ms", "600000").set("reconnect.backoff.max.ms", "600000");
    let _producer = rd.producer();
    let refusals = || {
        rd.notes
            .errors
            .lock()
            .iter()
            .filter(|error| error.contains("SASL") || error.contains("SSL"))
            .count()
    };
    wait_for("the refusal", || Some(refusals()).filter(|count| *count > 0))
}

#[track_caller]
fn assert_one_outcome_for_each_session(trail: &Trail, events: [&str; 2]) {
    let outcomes = Trail(events.iter().flat_map(|event| trail.of(event).0).collect());
    assert_eq!(outcomes.distinct("sessionId").len(), outcomes.len());
}

#[track_caller]
fn assert_no_secret(proxy: &Proxy, metrics: &str, secrets: &[&str]) {
    let everything = format!("{:?}{metrics}{}", proxy.trail(), proxy.stderr());
    for secret in secrets {
        assert!(!everything.contains(secret), "{secret} shows");
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn every_sasl_mechanism_with_both_clients() {
    let kafka = Kafka::shared();
    let mut proxy =
        Launch::new(&kafka.bootstrap(Sasl)).tls("").variable("KWITNESS_LOG", "trace").start();
    let (address, mut cases) = (proxy.address(), Vec::new());
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] {
        let [direct, by_java, by_rd] = [(); 3].map(|()| unique("who"));
        describe(&librdkafka(&kafka.bootstrap(Sasl), mechanism, "alice", true), &direct);
        java(&kafka.bootstrap(Sasl), mechanism, "alice", true).attempt(&["Describe", &direct]);
        java(&address, mechanism, "alice", true).tls(None).attempt(&["Describe", &by_java]);
        describe(&librdkafka(&address, mechanism, "alice", true).tls(None), &by_rd);
        let refused = java(&address, mechanism, "bob", false)
            .tls(None)
            .set("client.id", "java")
            .attempt(&["Describe", "t"]);
        assert!(refused.stderr.contains("SaslAuthenticationException"), "{}", refused.stderr);
        let refusals = get_refused(librdkafka(&address, mechanism, "bob", false).tls(None));
        cases.push((
            mechanism,
            direct,
            [by_java, by_rd],
            refused.stderr.matches("failed authentication due to").count(),
            refusals,
        ));
    }
    let metrics = proxy.get("/metrics").1;
    let trail = proxy.stop();

    assert_one_outcome_for_each_session(&trail, ["ClientSaslAuthSuccess", "ClientSaslAuthFailure"]);
    assert_eq!(trail.of("ClientSaslAuthSuccess").distinct("principal"), ["User:alice"]);
    for (mechanism, direct, topics, java_refusals, rd_refusals) in cases {
        for topic in topics {
            let decisions = trail.with("resourceName", topic);
            assert_eq!(
                decisions.distinct("principal"),
                kafka.principals_on(&direct),
                "{mechanism}"
            );
            let login = trail
                .of("ClientSaslAuthSuccess")
                .with("sessionId", decisions[0]["sessionId"].clone());
            assert_fields!(login.only(), {"mechanism": mechanism, "authorizedId": "alice", "reauthentication": false});
        }
        let mut failures = trail
            .of("ClientSaslAuthFailure")
            .with("mechanism", mechanism)
            .with("attemptedAuthorizedId", "bob");
        assert_eq!(failures.distinct("principal"), [""]);
        // A client may start one more attempt while it exits.
        failures.0.retain(|failure| failure["reason"] != "the client abandoned the login");
        assert!(
            (java_refusals..=java_refusals + 1).contains(&failures.with("clientId", "java").len())
                && java_refusals > 0,
            "{failures:?}"
        );
        assert_eq!(failures.with("clientId", "rdkafka").len(), rd_refusals, "{mechanism}");
    }
    // "eyJ" starts every JWT, and ",p=" every SCRAM proof.
    let key = std::fs::read_to_string(proxy.path("gateway.pem")).unwrap();
    assert_no_secret(&proxy, &metrics, &["hunter2", "eyJ", ",p=", key.lines().nth(1).unwrap()]);
}

#[test]
#[ignore = "needs real Kafka"]
fn mutual_tls_with_both_clients() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("mtls", 1);
    kafka.allow("User:CN=proxy", DESCRIBE, TOPIC, &topic.name);
    let launch = Launch::new(&kafka.bootstrap(Mtls))
        .tls("clientCa: ca.pem")
        .variable("KWITNESS_LOG", "trace");
    let own = CA.client("proxy");
    own.write(&launch.path("proxy.pem"));
    let mut proxy =
        launch.set("virtualClusters.0.target.tls", "{ca: ca.pem, cert: proxy.pem}").start();
    let subjects: [&[(&str, &str)]; 3] = [
        &[("C", "DE"), ("O", "Acme, Inc."), ("CN", "web")],
        &[
            ("DC", "org"),
            ("UID", "u1"),
            ("emailAddress", "a@example.com"),
            ("serialNumber", "42"),
            ("CN", "Jürgen"),
        ],
        &[("ST", "#x"), ("street", "a+b=c"), ("L", " <y>; "), ("CN", "q\"\\z")],
    ];
    let mut cases = Vec::new();
    for subject in subjects {
        let identity = CA.issue(pki::ec_key(), subject, &[], pki::now() + 3600);
        let (direct, id) = (unique("who"), unique("client"));
        describe(&Rd::to(&kafka.bootstrap(Mtls)).tls(Some(&identity)), &direct);
        describe(&Rd::to(&proxy.address()).tls(Some(&identity)).set("client.id", &id), &topic.name);
        Java::to(&proxy.address())
            .tls(Some(&identity))
            .set("client.id", &id)
            .run(&["Describe", &topic.name]);
        cases.push((direct, id));
    }
    // Java offers a certificate only if the server names its issuer.
    let forged = Identity::ca("Test CA", None).client("admin");
    get_refused(Rd::to(&proxy.address()).tls(Some(&forged)));
    assert!(
        Java::to(&proxy.address())
            .tls(Some(&forged))
            .attempt(&["Describe", "t"])
            .stderr
            .contains("SslAuthenticationException")
    );
    let metrics = proxy.get("/metrics").1;
    let trail = proxy.stop();

    for (direct, id) in cases {
        let decisions = trail.of("OperationAllowed").with("clientId", id);
        assert_eq!(decisions.distinct("principal"), kafka.principals_on(&direct));
        assert!(!decisions.is_empty());
    }
    assert_one_outcome_for_each_session(
        &trail,
        ["ClientTlsHandshakeSuccess", "ClientTlsHandshakeFailure"],
    );
    let failures = trail.of("ClientTlsHandshakeFailure");
    assert!(
        failures
            .texts("reason")
            .iter()
            .filter(|reason| reason.starts_with("the client's certificate"))
            .count()
            >= 2,
        "{failures:?}"
    );
    assert_eq!(
        (failures.distinct("principal"), trail.with("principal", "User:CN=admin").len()),
        (vec![""], 0)
    );
    assert!(!proxy.stderr().contains("lends the proxy's identity"));
    assert_no_secret(&proxy, &metrics, &[own.key_pem().lines().nth(1).unwrap()]);
}

#[test]
#[ignore = "needs real Kafka"]
fn kerberos_is_relayed_and_its_identity_marked_unknown() {
    let kdc = kerberos::Kdc::start(&[
        "kafka/127.0.0.1",
        "kafka/localhost",
        "other/127.0.0.1",
        "other/localhost",
        "admin",
    ]);
    let extra = format!(
        "#{}\nlistener.name.sasl.sasl.enabled.mechanisms=GSSAPI\nsasl.kerberos.service.name=kafka\nlistener.name.sasl.gssapi.sasl.jaas.config={}",
        kdc.jvm_option(),
        kdc.jaas("kafka/localhost@TEST")
    );
    let kafka = Kafka::start(&[1], &extra);
    let topic = kafka.topic("kerberos", 1);
    let mut proxy =
        Launch::new(&kafka.bootstrap(Sasl)).gateway("advertisedHost", "localhost").start();
    let client = |service| {
        let java = Java::to(&format!("localhost:{}", proxy.port))
            .option(&kdc.jvm_option())
            .jaas("GSSAPI", &kdc.jaas("admin@TEST"));
        java.set("sasl.kerberos.service.name", service).set("client.id", service)
    };
    let written = client("kafka").run(&["Produce", &topic.name, "5", "0", "none"]).records();
    assert!(!client("other").attempt(&["Describe", &topic.name]).succeeded);

    let trail = proxy.stop();
    assert_eq!(trail.offsets("Write", &topic.name), trail::offsets_of(&written));
    assert_eq!(trail.distinct("principal"), [""]);
    assert_fields!(trail.of("Write")[0], {"identityUnknown": true});
    assert_fields!(trail.of("ClientSaslAuthSuccess")[0], {"mechanism": "GSSAPI", "authorizedId": null});
    assert_eq!(trail.of("ClientSaslAuthSuccess").distinct("clientId"), ["kafka"]);
    assert_fields!(trail.of("ClientSaslAuthFailure").with("clientId", "other")[0], {"mechanism": "GSSAPI", "attemptedAuthorizedId": null});
}
