//! `gateways[].sasl`: logins that the proxy checks itself, and `kwitness user`.

use std::fs;
use std::sync::Arc;

use kafka_protocol::messages::*;
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::pki::{bearer, jwks, jwt, now};
use kwitness_integration_tests::process::{finish, run};
use kwitness_integration_tests::proxy::{Launch, Proxy, kwitness};
use kwitness_integration_tests::raw::{Raw, batch, framed, metadata};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;
use parking_lot::Mutex;
use serde_json::json;

fn checking(target: &str, more: &str) -> Launch {
    let mechanisms = "[PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER]";
    Launch::new(target)
        .users(&["carol", "d=a,ve"])
        .file("jwks.json", jwks(&[0]))
        .cluster("oauth", "{jwksFile: jwks.json, audience: kafka}")
        .cluster("authorization", "{allowRules: [{principals: 'User:*'}]}")
        .gateway("sasl", &format!("{{mechanisms: {mechanisms}, usersFile: users.yaml, {more}}}"))
}

fn attempt(proxy: &Proxy, mechanism: &str, token: &[u8]) -> (Raw, SaslAuthenticateResponse) {
    let mut client = Raw::connect(&proxy.address());
    assert_eq!(client.handshake(1, mechanism), 0);
    let answer = client.token(token);
    (client, answer)
}

#[test]
#[ignore = "needs real Kafka"]
fn real_clients_log_in_with_every_mechanism_and_reauthenticate() {
    let kafka = Kafka::shared();
    let (topic, url) = (kafka.topic("checked", 3), issuer::serve("erin", 600));
    let mut proxy = checking(&kafka.bootstrap(Open), "sessionLifetime: 2s").start();
    let (address, mut by_carol) = (proxy.address(), Vec::new());
    let produce =
        |java: Java, count| java.run(&["Produce", &topic.name, count, "4", "none"]).records();
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        by_carol.extend(Rd::to(&address).sasl(mechanism, "carol", "gate-carol").produce(
            &topic.name,
            3,
            9,
        ));
        // Debian's kcat has a librdkafka from before its SCRAM nonce was corrected.
        let mut kcat = std::process::Command::new("kcat");
        kcat.args([
            "-L",
            "-m",
            "60",
            "-b",
            &address,
            "-X",
            "security.protocol=SASL_PLAINTEXT",
            "-X",
            "sasl.username=carol",
        ]);
        run(kcat.args([
            "-X",
            "sasl.password=gate-carol",
            "-X",
            &format!("sasl.mechanism={mechanism}"),
        ]));
    }
    by_carol.extend(produce(
        Java::to(&address).version(kafka::OLDER).sasl("PLAIN", "carol", "gate-carol"),
        "3",
    ));
    let by_dave =
        produce(Java::to(&address).sasl("SCRAM-SHA-512", "d=a,ve", "gate-d=a,ve"), "1200");
    let jaas = format!(
        "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required clientId={:?} clientSecret={:?};",
        issuer::CLIENT_ID,
        issuer::CLIENT_SECRET
    );
    let with_token = Java::to(&address)
        .jaas("OAUTHBEARER", &jaas)
        .option(&format!("-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={url}"))
        .set("sasl.oauthbearer.token.endpoint.url", &url)
        .set(
            "sasl.login.callback.handler.class",
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginCallbackHandler",
        );
    let by_erin = produce(with_token, "3");
    let refused = Java::to(&address)
        .sasl("SCRAM-SHA-256", "carol", "guess")
        .attempt(&["Describe", &topic.name]);
    assert!(!refused.succeeded && refused.stderr.contains("invalid user name or password"));

    let trail = proxy.stop();
    trail.assert_well_formed();
    for (user, written) in [("carol", by_carol), ("d=a,ve", by_dave), ("erin", by_erin)] {
        assert_eq!(
            trail.with("principal", format!("User:{user}")).offsets("Write", &topic.name),
            offsets_of(&written)
        );
    }
    assert_eq!(trail.of("Write").distinct("brokerPrincipal"), ["User:ANONYMOUS"]);
    let successes = trail.of("ClientSaslAuthSuccess");
    assert_eq!(successes.distinct("decidedBy"), ["proxy"]);
    assert!(successes.with("principal", "User:d=a,ve").with("reauthentication", true).len() >= 2);
    assert!(!format!("{trail:?}{}", proxy.stderr()).contains("gate-"));
}

#[test]
fn nothing_of_a_client_reaches_a_broker_before_its_login() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noted = seen.clone();
    let broker = scripted::serve(move |mut call| {
        noted
            .lock()
            .push((call.key(), call.header.client_id.clone().unwrap_or_default().to_string()));
        call.agree()
    });
    let mut proxy = checking(&broker, "").start();
    let write = raw::Topic::named("t").produce(0, batch(0, 1, 1));
    let (connect, wrong) = (|| Raw::connect(&proxy.address()), b"\0carol\0guess");

    let mut early = connect();
    assert!(
        early
            .call(3, &ApiVersionsRequest::default())
            .api_keys
            .iter()
            .any(|range| range.api_key == 36)
    );
    assert!(early.try_call(9, &write).is_none());
    let mut midway = connect();
    midway.handshake(1, "SCRAM-SHA-256");
    assert_eq!(midway.token(b"n,,n=carol,r=abc").error_code, 0);
    assert!(midway.try_call(9, &write).is_none());
    let mut hasty = connect();
    let frames = [
        hasty.frame(1, &SaslHandshakeRequest::default().with_mechanism("PLAIN".into())),
        hasty.frame(2, &SaslAuthenticateRequest::default().with_auth_bytes(wrong[..].into())),
        hasty.frame(9, &write),
    ];
    hasty.write(&frames.concat());
    assert_eq!(std::iter::from_fn(|| hasty.read()).count(), 2);
    assert_eq!(connect().handshake(1, "GSSAPI"), 33);
    assert_eq!(connect().token(b"\0carol\0gate-carol").error_code, 34);
    assert_eq!(attempt(&proxy, "PLAIN", b"admin\0carol\0gate-carol").1.error_code, 58);
    let claims = |audience| json!({"sub": "erin", "aud": audience, "exp": now() + 60});
    for token in [
        jwt(None, &claims("kafka")),
        jwt(Some(1), &claims("kafka")),
        jwt(Some(0), &claims("other")),
        "opaque".into(),
    ] {
        assert_eq!(attempt(&proxy, "OAUTHBEARER", &bearer(&token)).1.error_code, 58);
    }
    assert!(
        seen.lock().iter().all(|call| *call == (ApiKey::ApiVersions, "kwitness".into())),
        "{seen:?}"
    );

    // After handshake v0, tokens have no header, and a refusal is only a close.
    for (token, is_right) in [(&wrong[..], false), (b"\0carol\0gate-carol", true)] {
        let mut old = connect();
        assert_eq!(old.handshake(0, "PLAIN"), 0);
        old.write(&framed(token));
        assert_eq!(old.read().map(|reply| reply.len()), is_right.then_some(0));
        assert_eq!(old.try_call(9, &write).is_some(), is_right);
    }
    let trail = proxy.stop();
    assert_fields!(trail.of("Write").only(), {"principal": "User:carol"});
    assert_eq!(
        (
            trail.of("BrokerConnect").len(),
            trail.of("ClientSaslAuthFailure").with("decidedBy", "proxy").len()
        ),
        (1, 11)
    );
}

#[test]
fn an_unknown_user_looks_like_a_wrong_password_and_guessing_is_slowed() {
    let mut proxy = checking(&scripted::agreeable(), "").start();
    let challenge = |proxy: &Proxy, user: &str| {
        let (client, answer) =
            attempt(proxy, "SCRAM-SHA-512", format!("n,,n={user},r=abc").as_bytes());
        let text = String::from_utf8(answer.auth_bytes.into()).unwrap();
        let (nonce, salt) = text.split_once(',').unwrap();
        (client, nonce.to_owned(), salt.to_owned())
    };
    let guess = |user| {
        let (mut client, nonce, salt) = challenge(&proxy, user);
        let plain = attempt(&proxy, "PLAIN", format!("\0{user}\0guess").as_bytes()).1;
        (nonce.len(), salt.len(), client.token(format!("c=biws,{nonce},p=AAAA").as_bytes()), plain)
    };
    assert_eq!(guess("carol"), guess("nobody"));
    let salt = challenge(&proxy, "nobody").2;
    assert_ne!(salt, challenge(&proxy, "somebody").2);

    let began = std::time::Instant::now();
    std::thread::scope(|scope| {
        (0..3).for_each(|_| drop(scope.spawn(|| attempt(&proxy, "PLAIN", b"\0carol\0guess"))))
    });
    assert!(began.elapsed() >= std::time::Duration::from_secs(1));

    let failures = proxy.stop().of("ClientSaslAuthFailure").with("mechanism", "PLAIN");
    assert_fields!(failures[0], {"attemptedAuthorizedId": "carol", "principal": null, "reason": "the proxy refused the login: the password is wrong"});
    assert_fields!(failures[1], {"attemptedAuthorizedId": "nobody", "reason": "the proxy refused the login: the user is unknown"});
    proxy.restart();
    assert_eq!(challenge(&proxy, "nobody").2, salt);
}

#[test]
fn a_session_ends_when_its_user_is_removed_its_login_expires_or_it_changes_its_name() {
    let mut proxy = checking(&scripted::agreeable(), "").start();
    let log_in = |user: &str| attempt(&proxy, "PLAIN", format!("\0{user}\0gate-{user}").as_bytes());
    let [mut carol, mut turncoat, mut dave] =
        ["carol", "carol", "d=a,ve"].map(|user| log_in(user).0);
    turncoat.handshake(1, "PLAIN");
    assert_eq!(turncoat.token(b"\0d=a,ve\0gate-d=a,ve").error_code, 58);
    assert!(turncoat.try_call(12, &metadata(&[])).is_none());

    let token = jwt(Some(0), &json!({"sub": "erin", "aud": "kafka", "exp": now() + 2}));
    let (mut erin, granted) = attempt(&proxy, "OAUTHBEARER", &bearer(&token));
    assert!((1..=2000).contains(&granted.session_lifetime_ms));
    wait_until("the expiry", || erin.try_call(12, &metadata(&[])).is_none());

    run(kwitness(&["user", "remove", "carol", "--file"]).arg(proxy.path("users.yaml")));
    assert!(carol.read().is_none());
    assert_eq!(log_in("carol").1.error_code, 58);
    fs::write(proxy.path("users.yaml"), "").unwrap();
    proxy.wait_for_stderr("the old users stay in use");
    dave.call(12, &metadata(&[]));

    let trail = proxy.stop();
    assert_fields!(trail.of("ClientSessionExpired").only(), {"principal": "User:erin"});
    assert_fields!(trail.of("ClientClose").with("reason", "the user was removed from the users file").only(), {"principal": "User:carol"});
    assert_fields!(trail.of("ClientSaslAuthFailure")[0], {"principal": "User:carol", "attemptedAuthorizedId": "d=a,ve", "reauthentication": true});
}

#[test]
fn check_warns_of_plain_without_tls_and_refuses_a_gateway_without_a_policy() {
    let launch = || {
        Launch::new("127.0.0.1:1")
            .users(&["carol"])
            .gateway("sasl", "{mechanisms: PLAIN, usersFile: users.yaml}")
    };
    let (has_passed, report) = launch().check(&["--offline"]);
    assert!(
        !has_passed && report.contains("every client would have the proxy's own rights"),
        "{report}"
    );
    let (has_passed, report) = launch().cluster("authorization", "{}").check(&["--offline"]);
    assert!(has_passed && report.contains("takes PLAIN without TLS"), "{report}");
}

#[test]
fn the_users_file_holds_no_password_and_one_of_version_1_opens() {
    use std::os::unix::fs::PermissionsExt;
    let launch = checking(&scripted::agreeable(), "");
    let path = launch.path("users.yaml");
    assert!(!fs::read_to_string(&path).unwrap().contains("gate-"));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let user = |args: &[&str], input| {
        finish(kwitness(&["user"]).args(args).arg("--file").arg(&path), input)
    };
    for (name, password) in
        [("x", "\n"), ("x", "a\nb\n"), ("User:x", "a"), ("x\u{1b}[2J", "a"), ("ANONYMOUS", "a")]
    {
        assert!(!user(&["add", name], password).succeeded);
    }
    assert!(
        user(&["add", "${x}: \"y\" #"], "a").succeeded && !user(&["remove", "x"], "").succeeded
    );
    assert_eq!(user(&["list"], "").stdout, "${x}: \"y\" #\ncarol\nd=a,ve\n");
    fs::write(&path, "version: 2\nother: 1\n").unwrap();
    assert!(user(&["add", "x"], "a").stderr.contains("reads version 1, not 2"));

    fs::copy(repository().join("integration-tests/tests/fixtures/users-1.yaml"), &path).unwrap();
    assert_eq!(attempt(&launch.start(), "PLAIN", b"\0carol\0gate-carol").1.error_code, 0);
}
