//! Key material, handshakes, renewal, and routing by server name.

use std::process::Command;

use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::pki::{self, CA, Identity, connect, ec_key, now, rsa_key};
use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{Raw, metadata, text};
use kwitness_integration_tests::*;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkcs12::Pkcs12;
use openssl::symm::Cipher;

use crate::commands::failure;

fn is_served(address: &str, identity: Option<&Identity>) -> bool {
    connect(address, "localhost", identity)
        .is_some_and(|mut client| client.try_call(12, &metadata(&[])).is_some())
}

#[test]
fn takes_the_key_material_that_operators_have() {
    let intermediate = Identity::ca("Intermediate", Some(&CA));
    let [rsa, ec] = [rsa_key(), ec_key()]
        .map(|key| intermediate.issue(key, &[("CN", "gw")], &["localhost"], now() + 60));
    let (aes, (rsa_key, ec_key)) =
        (Cipher::aes_256_cbc(), (rsa.key.rsa().unwrap(), ec.key.ec_key().unwrap()));
    let broker = scripted::agreeable();
    for (identity, key) in [
        (&rsa, rsa_key.private_key_to_pem()),
        (&rsa, rsa_key.private_key_to_pem_passphrase(Cipher::des_ede3_cbc(), b"0123")),
        (&rsa, rsa.key.private_key_to_pem_pkcs8_passphrase(aes, b"0123")),
        (&ec, ec_key.private_key_to_pem()),
        (&ec, ec_key.private_key_to_pem_passphrase(aes, b"0123")),
        (&ec, ec.key.private_key_to_pkcs8()),
        (&ec, Ok(format!("\u{feff}{}", ec.key_pem().replace('\n', "\r\n")).into())),
    ] {
        let launch = Launch::new(&broker)
            .file("chain.pem", intermediate.cert_pem() + &identity.cert_pem())
            .file("key", key.unwrap());
        assert!(is_served(
            &launch.gateway("tls", "{cert: chain.pem, key: key, password: 0123}").start().address(),
            None
        ));
    }
    let _legacy = openssl::provider::Provider::try_load(None, "legacy", true).unwrap();
    for algorithm in [Nid::AES_256_CBC, Nid::PBE_WITHSHA1AND40BITRC2_CBC] {
        let mut chain = openssl::stack::Stack::new().unwrap();
        chain.push(intermediate.cert.clone()).unwrap();
        let store = Pkcs12::builder()
            .pkey(&rsa.key)
            .cert(&rsa.cert)
            .ca(chain)
            .cert_algorithm(algorithm)
            .build2("0123")
            .unwrap();
        let launch = Launch::new(&broker).file("gw.p12", store.to_der().unwrap());
        assert!(is_served(
            &launch.gateway("tls", "{keystore: gw.p12, password: 0123}").start().address(),
            None
        ));
    }
}

#[test]
fn unusable_key_material_is_named_with_its_cause() {
    let own = CA.server();
    let locked =
        own.key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_256_cbc(), b"right").unwrap();
    for (tls, wanted) in [
        (
            "{cert: cert.pem, key: other.key}",
            "tls.key: other.key does not match the certificate in cert.pem",
        ),
        ("{cert: cert.pem, key: absent.key}", "tls.key: cannot read absent.key: No such file"),
        (
            "{cert: cert.pem, key: locked.key}",
            "tls.key: locked.key is encrypted, and no password is given",
        ),
        (
            "{cert: cert.pem, key: locked.key, password: wrong}",
            "tls.key: locked.key cannot be opened with the password given",
        ),
        ("{cert: cert.pem}", "tls.cert: cert.pem holds no private key"),
        (
            "{cert: cert.pem, key: locked.key, password: right, clientAuth: required}",
            "tls.clientAuth: client certificates need a `clientCa`",
        ),
    ] {
        let launch = Launch::new("127.0.0.1:1")
            .file("cert.pem", own.cert_pem())
            .file("other.key", CA.key_pem())
            .file("locked.key", &locked);
        let (code, stderr) = failure(launch.gateway("tls", tls).command("check").arg("--offline"));
        assert!(code == 2 && stderr.contains(wanted), "{stderr}");
    }
}

#[test]
#[ignore = "needs keytool"]
fn a_jks_store_is_refused_with_a_command_that_converts_it() {
    let launch = || {
        Launch::new(&scripted::agreeable()).gateway("tls", "{keystore: gw.jks, password: changeit, clientCa: trust.p12, clientCaPassword: changeit}")
    };
    let old = launch().file("ca.pem", CA.cert_pem());
    let server = CA.server();
    let store = Pkcs12::builder()
        .name("gw")
        .pkey(&server.key)
        .cert(&server.cert)
        .build2("changeit")
        .unwrap();
    let old = old.file("seed.p12", store.to_der().unwrap());
    let shell =
        |line: &str| run(Command::new("sh").args(["-c", line]).current_dir(old.folder.path()));
    let passwords = "-srcstorepass changeit -deststorepass changeit";
    shell(&format!(
        "keytool -importkeystore -srckeystore seed.p12 -destkeystore gw.jks -deststoretype JKS {passwords}"
    ));
    shell("keytool -importcert -noprompt -file ca.pem -keystore trust.p12 -storepass changeit");

    let (code, stderr) = failure(&mut old.command("check"));
    assert_eq!(code, 2);
    shell(&format!("{} {passwords}", stderr.split_once("convert it: ").unwrap().1.trim()));
    assert!(is_served(
        &old.gateway("tls.keystore", "gw.p12").start().address(),
        Some(&CA.client("alice"))
    ));
}

#[test]
fn a_failed_handshake_gives_its_cause() {
    let proxy = Launch::new(&scripted::agreeable())
        .tls("clientCa: ca.pem")
        .set("limits.handshakeTimeout", "3s")
        .start();
    let address = proxy.address();
    let say = |bytes: &[u8]| {
        let mut client = Raw::connect(&address);
        client.write(bytes);
        assert_eq!(client.read(), None);
    };
    let expired = CA.issue(ec_key(), &[("CN", "old")], &[], now() - 60);
    let cases: [(&dyn Fn(), &str); 7] = [
        (&|| assert!(!is_served(&address, None)), "the client sent no certificate"),
        (&|| assert!(!is_served(&address, Some(&expired))), "the client's certificate has expired"),
        (
            &|| assert!(!is_served(&address, Some(&Identity::ca("Other", None).client("x")))),
            "the client's certificate is from a CA that is not trusted",
        ),
        (
            &|| assert!(connect(&address, "elsewhere.test", None).is_none()),
            "the client refused the TLS handshake: it does not accept the proxy's certificate",
        ),
        (&|| say(&raw::request(18, 0, &[])), "expected TLS, but this is plaintext"),
        (&|| say(b"GET / HTTP/1.1\r\n\r\n"), "expected TLS, but this is HTTP"),
        (&|| say(&[0x16]), "the handshake took longer than 3s"),
    ];
    for (index, (attempt, reason)) in cases.into_iter().enumerate() {
        attempt();
        assert_fields!(proxy.wait_for("ClientTlsHandshakeFailure", index + 1)[index], {"reason": reason});
    }
    assert_eq!(proxy.trail().of("BrokerConnect").len(), 0);
}

#[test]
fn a_certificate_gives_its_facts_and_a_mapped_principal() {
    let names = ["spiffe://example.com/ns/pay", "pay.example.com", "10.0.0.7"];
    let identity = CA.issue(ec_key(), &[("OU", "Services"), ("CN", "Pay")], &names, now() + 60);
    let handshake = |keys: &str, identity: Option<&Identity>| {
        let mut proxy =
            Launch::new(&scripted::agreeable()).tls(&format!("clientCa: ca.pem, {keys}")).start();
        let was_served = is_served(&proxy.address(), identity);
        let trail = proxy.stop();
        assert_eq!(trail[2]["event"] == "ClientTlsHandshakeSuccess", was_served);
        (trail[2].clone(), trail.of("ClientClose").only()["principal"].clone())
    };
    let (event, principal) =
        handshake("principalMappingRules: 'RULE:^CN=(.*),OU=Services$/$1/L'", Some(&identity));
    assert_fields!(event, {"principal": "User:pay", "protocol": "TLSv1.3", "serverName": "localhost", "certificate": {
        "subject": "CN=Pay,OU=Services",
        "issuer": "CN=Test CA",
        "serial": hex::encode(identity.cert.serial_number().to_bn().unwrap().to_vec()),
        "fingerprint": hex::encode(identity.cert.digest(MessageDigest::sha256()).unwrap()),
        "sans": ["URI:spiffe://example.com/ns/pay", "DNS:pay.example.com", "IP:10.0.0.7"],
    }});
    assert_eq!(principal, "User:pay");
    assert_eq!(
        handshake("principalFrom: spiffe", Some(&identity)).1,
        "User:spiffe://example.com/ns/pay"
    );
    assert_eq!(handshake("clientAuth: optional", None).1, "User:ANONYMOUS");
    assert_eq!(handshake("clientAuth: off", Some(&identity)).1, "User:ANONYMOUS");
    let (event, _) = handshake("principalMappingRules: 'RULE:^O=(.*)$/$1/'", Some(&identity));
    assert_fields!(event, {"reason": "no principal mapping rule matches the client's certificate", "principal": null});
}

#[test]
fn a_renewed_certificate_is_picked_up_and_connections_stay() {
    let proxy = Launch::new(&scripted::agreeable()).tls("").start();
    let mut open = connect(&proxy.address(), "localhost", None).unwrap();
    std::fs::write(proxy.path("gateway.pem"), "half written").unwrap();
    proxy.wait_for_stderr("the old certificates stay in use");
    assert!(is_served(&proxy.address(), None));

    let expiry = now() + 9999;
    let renewed = CA.issue(ec_key(), &[("CN", "new")], &["localhost"], expiry);
    renewed.write(&proxy.path("gateway.pem"));
    let series = format!(
        "kwitness_certificate_expiry_timestamp_seconds{{virtual_cluster=\"test\",endpoint=\"{}\",role=\"identity\"}}",
        proxy.address()
    );
    wait_until("the new expiry", || proxy.metric(&series) == expiry as f64);
    assert_eq!(
        connect(&proxy.address(), "localhost", None)
            .unwrap()
            .stream
            .ssl()
            .peer_certificate()
            .unwrap(),
        renewed.cert
    );
    open.call(12, &metadata(&[]));
}

#[test]
fn a_brokers_name_is_verified_and_a_lent_identity_is_warned_of() {
    let elsewhere = CA.issue(ec_key(), &[("CN", "127.0.0.1")], &["elsewhere.test"], now() + 60);
    let broker = Launch::new(&scripted::agreeable()).tls("");
    elsewhere.write(&broker.path("gateway.pem"));
    let broker = broker.start();
    let launch = Launch::new(&broker.address()).file("ca.pem", CA.cert_pem());
    CA.client("proxy").write(&launch.path("proxy.pem"));
    let launch = launch.set("virtualClusters.0.target.tls", "{ca: ca.pem, cert: proxy.pem}");
    assert!(
        failure(launch.command("check").arg("--offline")).1.contains("lends the proxy's identity")
    );
    let proxy = launch.start();
    assert!(proxy.stderr().contains("lends the proxy's identity"));
    assert!(Raw::connect(&proxy.address()).try_call(12, &metadata(&[])).is_none());
    let reason =
        "the broker's certificate does not have 127.0.0.1 among its subject alternative names";
    assert_fields!(proxy.wait_for("BrokerConnectFailure", 1)[0], {"reason": reason});
}

#[test]
#[ignore = "needs real Kafka"]
fn one_port_serves_every_broker_of_several_clusters_by_server_name() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("sni", 3);
    let other = scripted::serve(|mut call| {
        call.answer(&scripted::listing(&[(7, "10.9.9.9", 1)]).with_cluster_id(Some(text("other"))))
    });
    let launch = Launch::new(&kafka.bootstrap(Open)).tls("");
    let (address, port) = (launch.address(), launch.port);
    let sni = |name: &str| {
        format!("{{bootstrap: {name}.kafka.test, brokers: '{name}-{{nodeId}}.kafka.test'}}")
    };
    let second = format!(
        "{{name: other, target: {{bootstrapServers: '{other}'}}, gateways: [{{listen: '{address}', tls: {{cert: gateway.pem}}, sni: {}}}]}}",
        sni("other")
    );
    let mut proxy = launch.gateway("sni", &sni("real")).set("virtualClusters.1", &second).start();

    let hosts = proxy.path("hosts");
    std::fs::write(
        &hosts,
        ["", "-1001", "-1002", "-5000"]
            .map(|node| format!("127.0.0.1 real{node}.kafka.test\n"))
            .concat(),
    )
    .unwrap();
    let java = Java::to(&format!("real.kafka.test:{port}"))
        .tls(None)
        .option(&format!("-Djdk.net.hosts.file={}", hosts.display()));
    let written = java.run(&["Produce", &topic.name, "300", "0", "lz4"]);
    assert_eq!(written.ports(), [port].into());
    let listed = pki::connect(&address, "OTHER.kafka.test", None).unwrap().call(12, &metadata(&[]));
    assert_eq!(
        (&*listed.brokers[0].host, listed.brokers[0].port),
        ("other-7.kafka.test", port.into())
    );
    assert!(
        connect(&address, "nobody.kafka.test", None).is_none()
            && connect(&address, "127.0.0.1", None).is_none()
    );

    proxy.wait_for("ClientTlsHandshakeFailure", 2);
    let trail = proxy.stop();
    trail.assert_well_formed();
    assert_eq!(
        trail.with("virtualCluster", "test").offsets("Write", &topic.name),
        trail::offsets_of(&written.records())
    );
    assert_eq!(trail.of("Write").distinct("sessionId").len(), 3);
    assert_fields!(trail.of("ClientTlsHandshakeFailure").with("serverName", "nobody.kafka.test").only(), {"virtualCluster": null});
}
