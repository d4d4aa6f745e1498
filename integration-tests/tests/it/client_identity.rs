//! `target.clientIdentity`: who a client is at the broker. And revoked client certificates.

use std::fs;
use std::process::Command;

use kwitness_integration_tests::admin::{DESCRIBE, TOPIC, WRITE};
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::pki::{self, CA, Identity, ec_key, now};
use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, batch, metadata};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;

use crate::own_login::{login, oauth_login};

/// A gateway for the clients of `clients`, which the brokers do not trust. It issues from a CA under
/// the one that they do trust.
fn issuing(kafka: &Kafka, clients: &Identity, gateway_keys: &str, keys: &str) -> Launch {
    let issuer = Identity::ca("Issuer", Some(&CA));
    Launch::new(&kafka.bootstrap(Mtls))
        .file("clients.pem", clients.cert_pem())
        .tls(&format!("clientCa: clients.pem, {gateway_keys}"))
        .file("issuer.pem", issuer.cert_pem())
        .file("issuer.key", issuer.key_pem())
        .cluster("target.tls", "{ca: ca.pem}")
        .cluster(
            "target.clientIdentity",
            &format!("{{certificate: {{caCert: issuer.pem, caKey: issuer.key, {keys}}}}}"),
        )
}

/// The error code for describing `topic`, or `None` if the connection is closed.
fn describe(proxy: &Proxy, client: Option<&Identity>, topic: &str) -> Option<i16> {
    let mut connection = pki::connect(&proxy.address(), "localhost", client)?;
    Some(connection.try_call(12, &metadata(&[topic]))?.topics[0].error_code)
}

#[test]
#[ignore = "needs real Kafka"]
fn a_mutual_tls_client_gets_its_own_acls_at_the_broker() {
    let (kafka, clients) = (Kafka::shared(), Identity::ca("Clients", None));
    let topic = kafka.topic("issued", 3);
    let subject = [("C", "DE"), ("O", "Müller, Inc."), ("CN", "web")];
    let (web, other) =
        (clients.issue(ec_key(), &subject, &[], now() + 3600), clients.client("other"));
    let principal = r"User:CN=web,O=Müller\, Inc.,C=DE";
    kafka.allow(principal, WRITE, TOPIC, &topic.name);
    let launch = issuing(kafka, &clients, "", "lifetime: 2s");
    assert!(launch.check(&[]).1.contains("brokers [1001, 1002, 5000]"));
    let mut proxy = launch.start();

    let mut written = Java::to(&proxy.address())
        .tls(Some(&web))
        .run(&["Produce", &topic.name, "30", "0", "none"])
        .records();
    written.extend(Rd::to(&proxy.address()).tls(Some(&web)).produce(&topic.name, 3, 30));
    // In turns, so that a resumed TLS session would show, and until certificates have expired.
    let expired = now() + 4;
    wait_until("certificates to expire", || {
        assert_eq!(
            [&web, &other].map(|client| describe(&proxy, Some(client), &topic.name)),
            [Some(0), Some(29)]
        );
        now() > expired
    });

    let trail = proxy.stop();
    assert_eq!(
        trail.with("principal", principal).offsets("Write", &topic.name),
        offsets_of(&written)
    );
    assert_eq!(kafka.principals_on(&topic.name), ["User:ANONYMOUS", "User:CN=other", principal]);
    assert_eq!(trail.distinct("principal"), ["", "User:CN=other", principal]);
    assert_eq!(trail.distinct("brokerPrincipal"), [""]);
}

#[test]
#[ignore = "needs real Kafka"]
fn no_certificate_is_issued_without_a_proven_name_or_for_a_protected_one() {
    let (kafka, clients) = (Kafka::shared(), Identity::ca("Clients", None));
    let topic = kafka.topic("never", 1);
    let launch = issuing(
        kafka,
        &clients,
        "clientAuth: optional",
        "neverIssue: ['CN=broker-*', 'User:CN=root']",
    );
    CA.client("proxy").write(&launch.path("own.pem"));
    let mut proxy = launch.cluster("target.tls.cert", "own.pem").start();
    assert_eq!(describe(&proxy, Some(&clients.client("web")), &topic.name), Some(29));
    assert_eq!(describe(&proxy, None, &topic.name), None);
    let refused = [
        ("broker-1", "neverIssue has"),
        ("root", "neverIssue has"),
        ("proxy", "name of the proxy"),
        ("Issuer", "its CA"),
        ("server", "broker's own certificate"),
    ];
    for (name, _) in refused {
        assert_eq!(describe(&proxy, Some(&clients.client(name)), &topic.name), None);
    }
    let trail = proxy.stop();
    for (name, cause) in refused {
        let of_client = trail.with("principal", format!("User:CN={name}"));
        assert!(of_client.of("BrokerConnect").is_empty());
        assert!(of_client.of("BrokerConnectFailure").texts("reason")[0].contains(cause));
    }
    assert_eq!(kafka.principals_on(&topic.name), ["User:ANONYMOUS", "User:CN=web"]);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_checked_login_or_a_spiffe_id_becomes_the_common_name() {
    let (kafka, clients) = (Kafka::shared(), Identity::ca("Clients", None));
    let topic = kafka.topic("common-name", 1);
    let id = format!("spiffe://example.org/ns/{}/sa/web", "long".repeat(15));
    let mut proxy = issuing(kafka, &clients, "principalFrom: spiffe", "").start();
    let workload = clients.issue(ec_key(), &[("O", "SPIRE")], &[&id], now() + 3600);
    assert_eq!(describe(&proxy, Some(&workload), &topic.name), Some(29));
    assert_fields!(proxy.stop().of("BrokerConnect").only(), {"principal": format!("User:{id}"), "brokerPrincipal": format!("User:CN={id}")});

    kafka.allow("User:CN=carol", WRITE, TOPIC, &topic.name);
    let launch = issuing(kafka, &clients, "clientAuth: 'off'", "").users(&["carol"]);
    let mut proxy =
        launch.gateway("sasl", "{mechanisms: SCRAM-SHA-512, usersFile: users.yaml}").start();
    Rd::to(&proxy.address()).sasl("SCRAM-SHA-512", "carol", "gate-carol").tls(None).produce(
        &topic.name,
        1,
        1,
    );
    assert_fields!(proxy.stop().of("Write").only(), {"principal": "User:carol", "brokerPrincipal": "User:CN=carol"});
    assert_eq!(
        kafka.principals_on(&topic.name),
        ["User:ANONYMOUS".into(), "User:CN=carol".into(), format!("User:CN={id}")]
    );
}

#[test]
#[ignore = "needs real Kafka"]
fn each_principal_has_its_login_which_is_renewed_unnoticed_and_reloaded() {
    let kafka = Kafka::shared();
    let (topic, url) = (kafka.topic("credentials", 3), issuer::serve("bob", 4));
    kafka.allow("User:alice", WRITE, TOPIC, &topic.name);
    kafka.allow("User:bob", DESCRIBE, TOPIC, &topic.name);
    let entry = |name: &str, login: &str| format!("\"User:CN={name}\": {login}\n");
    let first =
        entry("web", &login("PLAIN", "alice")) + &entry("jobs", &oauth_login(&url, "'${SECRET}'"));
    let mut proxy = Launch::new(&kafka.bootstrap(Brief))
        .tls("clientCa: ca.pem")
        .file("logins.yaml", first)
        .variable("SECRET", issuer::CLIENT_SECRET)
        .cluster("target.sasl", &login("PLAIN", "admin"))
        .cluster("target.clientIdentity", "{credentials: {file: logins.yaml}}")
        .start();
    let [web, jobs, new] = ["web", "jobs", "new"].map(|name| CA.client(name));
    let mut idle = [&web, &jobs]
        .map(|client| pki::connect(&proxy.address(), "localhost", Some(client)).unwrap());
    let is_served = |connection: &mut pki::Tls| {
        connection.call(12, &metadata(&[&topic.name])).topics[0].error_code == 0
    };
    assert!(idle.iter_mut().all(is_served));
    assert_eq!(idle[0].handshake(1, "PLAIN"), 34);

    // Sessions last two seconds on this listener, and tokens four. This takes six.
    let written = Java::to(&proxy.address())
        .tls(Some(&web))
        .run(&["Produce", &topic.name, "1500", "4", "none"])
        .records();
    assert!(idle.iter_mut().all(is_served));
    assert_eq!(describe(&proxy, Some(&new), &topic.name), None);
    let so_far = proxy.wait_for("BrokerConnectFailure", 1);
    assert_fields!(so_far.only(), {"principal": "User:CN=new", "reason": "clientIdentity.credentials has no login for this principal"});

    fs::write(
        proxy.path("logins.yaml"),
        entry("new", &login("PLAIN", "mallory")) + &entry("web", &login("PLAIN", "nobody")),
    )
    .unwrap();
    assert!(idle[1].read().is_none());
    assert_eq!(describe(&proxy, Some(&new), &topic.name), Some(29));
    assert_eq!(describe(&proxy, Some(&web), &topic.name), None);

    let trail = proxy.stop();
    assert_eq!(
        trail.with("brokerPrincipal", "User:alice").offsets("Write", &topic.name),
        offsets_of(&written)
    );
    assert!(trail.of("ClientClose").with("initiator", "broker").is_empty());
    assert_fields!(trail.of("ClientClose").with("principal", "User:CN=jobs").only(), {"brokerPrincipal": "User:bob", "reason": "the principal was removed from clientIdentity.credentials"});
    assert_eq!(
        kafka.principals_on(&topic.name),
        ["User:ANONYMOUS", "User:alice", "User:bob", "User:mallory"]
    );
    assert!(!format!("{trail:?}{}", proxy.stderr()).contains("hunter2"));
}

#[test]
#[ignore = "needs real Kafka"]
fn a_shared_login_needs_a_policy_also_after_a_reload() {
    let kafka = Kafka::shared();
    let [open, closed] = ["shared-open", "shared-closed"].map(|name| kafka.topic(name, 1));
    let config = |policy: &str| {
        let identity = if policy.is_empty() { "" } else { ", clientIdentity: {shared: {}}" };
        format!(
            "virtualClusters:\n- name: test\n  target: {{bootstrapServers: '${{TARGET}}', sasl: {}{identity}}}\n  gateways: [{{listen: '127.0.0.1:${{PORT}}'}}]\n  {policy}",
            login("SCRAM-SHA-256", "admin")
        )
    };
    let launch = |policy| Launch::new(&kafka.bootstrap(Sasl)).config(&config(policy));
    for policy in ["oauth: {}", "authorization: {mode: dryRun}"] {
        let (has_passed, report) = launch(policy).check(&["--offline"]);
        assert!(
            !has_passed && report.contains("every client would have the proxy's own rights"),
            "{report}"
        );
    }
    let mut proxy =
        launch("authorization: {allowRules: [{resourceNames: 'shared-open*'}]}").start();
    fs::write(proxy.path("kwitness.yaml"), config("")).unwrap();
    proxy.signal(rustix::process::Signal::HUP);
    assert_fields!(proxy.wait_for("ConfigReload", 1)[0], {"outcome": "failure"});
    for (topic, code) in [(&open, 0), (&closed, 29)] {
        let answer = Raw::connect(&proxy.broker(kafka.leader(topic)))
            .call(9, &topic.produce(0, batch(0, 1, 1)));
        assert_eq!(answer.responses[0].partition_responses[0].error_code, code);
    }
    assert_fields!(proxy.stop().of("Write").only(), {"principal": "User:ANONYMOUS", "brokerPrincipal": "User:admin"});
    assert!(kafka.principals_on(&open.name).contains(&"User:admin".into()));
}

/// A revocation list in PEM, as `openssl ca` makes it.
fn revocation_list(issuer: &Identity, revoked: &[&Identity]) -> String {
    let folder = scratch();
    let serial = |one: &&Identity| {
        one.cert.serial_number().to_bn().unwrap().to_hex_str().unwrap().to_string()
    };
    let lines = revoked
        .iter()
        .map(|one| format!("R\t491231000000Z\t260101000000Z\t{}\tunknown\t/CN=x\n", serial(one)));
    fs::write(folder.path().join("index"), lines.collect::<String>()).unwrap();
    fs::write(
        folder.path().join("config"),
        "[ca]\ndefault_ca=a\n[a]\ndatabase=index\ndefault_md=sha256\n",
    )
    .unwrap();
    issuer.write(&folder.path().join("ca"));
    let arguments = "ca -gencrl -config config -cert ca -keyfile ca -crldays 1";
    run(Command::new("openssl").args(arguments.split(' ')).current_dir(folder.path()))
}

#[test]
fn a_revoked_certificate_is_refused_from_the_reload_on() {
    let team = Identity::ca("Team", Some(&CA));
    let [kept, lost, of_team] = [CA.client("kept"), CA.client("lost"), team.client("member")];
    let launch = Launch::new(&scripted::agreeable())
        .file("cas.pem", CA.cert_pem() + &team.cert_pem())
        .tls("clientCa: cas.pem, crl: crl.pem");
    // A list of another CA says nothing about this one's serial numbers.
    let other = revocation_list(&Identity::ca("Other", None), &[&kept]);
    let mut proxy = launch.file("crl.pem", &other).start();
    let is_served = |client| {
        let connection = pki::connect(&proxy.address(), "localhost", Some(client));
        connection.and_then(|mut connection| connection.try_call(12, &metadata(&[]))).is_some()
    };
    assert_eq!([&kept, &lost, &of_team].map(is_served), [true; 3]);
    fs::write(proxy.path("crl.new"), other + &revocation_list(&CA, &[&lost, &team])).unwrap();
    fs::rename(proxy.path("crl.new"), proxy.path("crl.pem")).unwrap();
    proxy.wait_for_stderr("the renewed certificates are in use");
    fs::write(proxy.path("crl.pem"), "not a list").unwrap();
    proxy.wait_for_stderr("holds no revocation list");
    assert_eq!([&kept, &lost, &of_team].map(is_served), [true, false, false]);
    let failures = proxy.stop().of("ClientTlsHandshakeFailure");
    assert!(
        failures.texts("reason").iter().any(|reason| reason.contains("is revoked")),
        "{failures:?}"
    );
}

#[test]
fn the_configurations_in_the_docs_are_valid() {
    let page = fs::read_to_string(repository().join("docs/clusters.md")).unwrap();
    let blocks = |language: &str| -> Vec<_> {
        page.split("```").filter_map(|block| block.strip_prefix(language)).collect()
    };
    let (clusters, logins): (Vec<_>, Vec<_>) =
        blocks("yaml\n").into_iter().partition(|block| block.starts_with("name:"));
    assert_eq!(clusters.len(), 7);
    for cluster in clusters {
        let key = [&b"\0\x01\0\x01R\0\x01k"[..], &[0; 10], &[17, 0, 16], &[7; 16]].concat();
        let launch = Launch::new("")
            .config(&format!("virtualClusters:\n- {}", cluster.replace('\n', "\n  ")))
            .variable("KAFKA_PASSWORD", "x")
            .users(&["alice"])
            .file("ca.pem", CA.cert_pem())
            .file("upstream-users.yaml", logins[0])
            .file("kafka.keytab", [&[5, 2][..], &raw::framed(&key)].concat());
        CA.server().write(&launch.path("gateway.pem"));
        run(Command::new("sh").args(["-c", blocks("sh\n")[0]]).current_dir(launch.folder.path()));
        assert_eq!(
            launch.check(&["--offline"]),
            (true, "ok: the configuration is valid\n".into()),
            "{cluster}"
        );
    }
}
