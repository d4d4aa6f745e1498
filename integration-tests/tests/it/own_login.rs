//! `target.sasl`, and OAUTHBEARER for the `kafka` emitter and for `kafka://` sources.

use kwitness_integration_tests::issuer::{self, CLIENT_ID, CLIENT_SECRET};
use kwitness_integration_tests::kafka::{Kafka, Listener::*, password};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::process::finish;
use kwitness_integration_tests::proxy::{Launch, kwitness};
use kwitness_integration_tests::raw::{Raw, batch, metadata};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

pub fn login(mechanism: &str, user: &str) -> String {
    format!("{{mechanism: {mechanism}, username: {user}, password: {}}}", password(user))
}

pub fn oauth_login(url: &str, secret: &str) -> String {
    format!(
        "{{mechanism: OAUTHBEARER, tokenUrl: '{url}', clientId: {CLIENT_ID}, clientSecret: {secret}, extensions: {{pool: a}}}}"
    )
}

#[test]
#[ignore = "needs real Kafka"]
fn check_lists_the_brokers_with_each_mechanism_and_names_a_failure_without_the_secret() {
    let (kafka, url) = (Kafka::shared(), issuer::serve("bob", 600));
    let check = |listener, login: &str| {
        Launch::new(&kafka.bootstrap(listener)).cluster("target.sasl", login).check(&[])
    };
    let logins = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
        .map(|mechanism| (Sasl, login(mechanism, "bob")));
    for (listener, login) in logins.into_iter().chain([(Brief, oauth_login(&url, CLIENT_SECRET))]) {
        let (has_passed, report) = check(listener, &login);
        assert!(has_passed && report.contains("brokers [1001, 1002, 5000]"), "{report}");
    }
    for (listener, login, cause) in [
        (Sasl, login("SCRAM-SHA-512", "nobody"), "SASL_AUTHENTICATION_FAILED"),
        (Brief, login("SCRAM-SHA-512", "bob"), "offers only"),
        (Open, login("PLAIN", "bob"), "takes no SASL login"),
        (Brief, oauth_login(&url, "wrong-hunter2"), "401 Unauthorized (invalid_client)"),
    ] {
        let (has_passed, report) = check(listener, &login);
        assert!(!has_passed && report.contains(cause) && !report.contains("hunter2"), "{report}");
    }
}

#[test]
#[ignore = "needs real Kafka"]
fn a_broker_port_works_at_the_first_try_and_the_login_is_not_lent() {
    let kafka = Kafka::start(
        &[1, 2],
        "#-Dorg.slf4j.simpleLogger.log.org.apache.kafka.common.network.Selector=info",
    );
    let topic = kafka.topic("first-try", 2);
    let partition =
        kafka.leaders(&topic.name).iter().position(|leader| *leader == 2).unwrap() as i32;
    let mut proxy = Launch::new(&kafka.address(1, Sasl))
        .cluster("target.sasl", &login("SCRAM-SHA-512", "admin"))
        .start();
    let written = Raw::connect(&proxy.broker(2))
        .logged_in("admin")
        .call(9, &topic.produce(partition, batch(0, 1, 1)));
    assert_eq!(written.responses[0].partition_responses[0].error_code, 0);
    let hidden =
        Raw::connect(&proxy.broker(2)).logged_in("mallory").call(12, &metadata(&[&topic.name]));
    assert_eq!((hidden.topics[0].error_code, hidden.topics[0].topic_id.is_nil()), (29, true));
    let has_logged_a_refusal =
        || kafka.log().lines().any(|line| line.contains("-SASL-") && line.contains("Selector"));
    assert!(!has_logged_a_refusal());

    assert!(Raw::connect(&proxy.address()).try_call(12, &metadata(&[])).is_none());
    wait_until("the broker to log that failure", has_logged_a_refusal);
    assert_eq!(proxy.stop().distinct("brokerPrincipal"), [""]);
}

#[test]
fn a_broker_that_does_not_know_the_password_is_not_trusted() {
    use kafka_protocol::messages::*;
    let broker = scripted::serve(|mut call| match call.key() {
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        ApiKey::SaslAuthenticate => {
            let token =
                String::from_utf8(call.request::<SaslAuthenticateRequest>().auth_bytes.into())
                    .unwrap();
            let reply = match token.strip_prefix("n,,n=bob,") {
                Some(nonce) => format!("{nonce}x,s=c2FsdA==,i=4096"),
                None => "v=AAAA".into(),
            };
            call.answer(&SaslAuthenticateResponse::default().with_auth_bytes(reply.into()))
        }
        _ => call.agree(),
    });
    let (has_passed, report) =
        Launch::new(&broker).cluster("target.sasl", &login("SCRAM-SHA-256", "bob")).check(&[]);
    assert!(!has_passed && report.contains("did not prove that it knows the password"), "{report}");
}

#[test]
#[ignore = "needs real Kafka"]
fn the_emitter_and_a_topic_source_log_in_with_oauth() {
    let kafka = Kafka::shared();
    let (audit, url) = (kafka.topic("oauth-audit", 1), issuer::serve("admin", 4));
    let properties = |secret: &str| {
        [
            "security.protocol=SASL_PLAINTEXT".into(),
            "sasl.mechanism=OAUTHBEARER".into(),
            "sasl.oauthbearer.method=oidc".into(),
            format!("sasl.oauthbearer.token.endpoint.url={url}"),
            format!("sasl.oauthbearer.client.id={CLIENT_ID}"),
            format!("sasl.oauthbearer.client.secret={secret}"),
        ]
    };
    let launch = |topic: &str, secret| {
        let keys =
            properties(secret).map(|property: String| property.replacen('=', ": ", 1)).join(", ");
        let emitter = format!(
            "{{bootstrapServers: '{}', topic: {topic}, properties: {{{keys}}}}}",
            kafka.bootstrap(Brief)
        );
        Launch::new(&kafka.bootstrap(Open))
            .set("audit.emitters", &format!("[log, {{kafka: {emitter}}}]"))
    };
    let (has_passed, report) = launch(&audit.name, "wrong-hunter2").check(&[]);
    assert!(
        !has_passed && report.contains("invalid_client") && !report.contains("hunter2"),
        "{report}"
    );
    assert!(
        launch(&unique("missing"), CLIENT_SECRET).check(&[]).1.contains("create it beforehand")
    );

    let (mut proxy, first_token_expiry) =
        (launch(&audit.name, CLIENT_SECRET).start(), pki::now() + 6);
    wait_until("a token to expire", || {
        Raw::connect(&proxy.address()).call(12, &metadata(&[]));
        pki::now() > first_token_expiry
    });
    let trail = proxy.stop();
    assert_eq!(Rd::to(&kafka.bootstrap(Open)).audit_topic(&audit.name).0, trail);

    let query = |secret| {
        let mut command = kwitness(&[
            "query",
            "--format",
            "json",
            &format!("kafka://{}/{}", kafka.bootstrap(Brief), audit.name),
        ]);
        finish(command.args(properties(secret).iter().flat_map(|property| ["-X", property])), "")
    };
    assert_eq!(
        Trail::parse(query(CLIENT_SECRET).stdout.lines().map(str::as_bytes)).len(),
        trail.len()
    );
    assert!(query("wrong").stderr.contains("invalid_client"));
}
