//! Which certificates and TLS versions are accepted, and the host that a certificate lets the proxy advertise.

use std::io::{BufRead, BufReader, Write};
use std::process::Command;

use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::pki::{self, CA, Identity, ec_key, now};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::{self, Raw, metadata, socket};
use kwitness_integration_tests::*;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::ssl::{SslVerifyMode, SslVersion};
use openssl::x509::X509;
use openssl::x509::extension::{BasicConstraints, ExtendedKeyUsage};

const VERSIONS: [SslVersion; 2] = [SslVersion::TLS1_2, SslVersion::TLS1_3];

fn version_1(identity: &Identity, issuer: &Identity) -> Identity {
    identity.reissued(issuer, MessageDigest::sha256(), Vec::new())
}

fn sha_1(identity: &Identity) -> Identity {
    identity.reissued(&CA, MessageDigest::sha1(), vec![BasicConstraints::new().build().unwrap()])
}

fn short_key(name: &str) -> Identity {
    let key = openssl::rsa::Rsa::generate(1024).unwrap().try_into().unwrap();
    CA.issue(key, &[("CN", name)], &[], now() + 3600)
}

fn is_served(address: &str, identity: Option<&Identity>, newest: SslVersion) -> bool {
    let client = pki::handshake_with(socket(address), "localhost", identity, |ssl| {
        ssl.set_security_level(0);
        ssl.set_max_proto_version(Some(newest)).unwrap();
    });
    client.is_some_and(|mut client| client.try_call(12, &metadata(&[])).is_some())
}

/// A TLS broker whose every answer is an empty Metadata v12 response.
fn broker(identity: &Identity, newest: SslVersion) -> u16 {
    pki::serve(identity, newest, |mut stream| {
        while let Some(request) = raw::read_frame(&mut stream) {
            let body = [0, 0, 0, 0, 0, 1, 0, 0xff, 0xff, 0xff, 0xff, 1, 0];
            let _ = stream.write_all(&raw::framed(&[&request[4..8], &body].concat()));
        }
    })
}

/// `None` when a client gets through to the broker, and otherwise the reason in the trail.
fn broker_refusal(address: &str, trusted: &Identity, keys: &str) -> Option<String> {
    let proxy = Launch::new(address)
        .file("ca.pem", trusted.cert_pem())
        .set("virtualClusters.0.target.tls", &format!("{{ca: ca.pem, {keys}}}"))
        .start();
    let answer = Raw::connect(&proxy.address()).try_call(12, &metadata(&[]));
    answer.is_none().then(|| proxy.wait_for("BrokerConnectFailure", 1).texts("reason")[0].into())
}

#[test]
fn client_certificates_are_accepted_unless_insecure_or_untrusted() {
    let elsewhere = Identity::ca("Elsewhere", None);
    let (self_signed, listed) = (Identity::ca("self", None), elsewhere.client("listed"));
    let server_only = ExtendedKeyUsage::new().server_auth().build().unwrap();
    let server_only = CA.client("x").reissued(&CA, MessageDigest::sha256(), vec![server_only]);
    let expired = CA.issue(ec_key(), &[("CN", "x")], &[], now() - 60);
    let listed_expired = elsewhere.issue(ec_key(), &[("CN", "y")], &[], now() - 60);
    let rsa = CA.issue(pki::rsa_key(), &[("CN", "rsa")], &[], now() + 3600);
    let trusted = [&*CA, &self_signed, &listed, &listed_expired].map(Identity::cert_pem).concat();
    let launch = Launch::new(&scripted::agreeable()).tls("clientCa: clients.pem");
    let proxy = launch.file("clients.pem", trusted).start();

    let accepted = [
        (version_1(&CA.client("old"), &CA), "User:CN=old"),
        (version_1(&rsa, &CA), "User:CN=rsa"),
        (self_signed, "User:CN=self"),
        (listed.clone(), "User:CN=listed"),
    ];
    let attempts = accepted.iter().flat_map(|case| VERSIONS.map(|version| (case, version)));
    for (index, ((identity, principal), version)) in attempts.enumerate() {
        assert!(is_served(&proxy.address(), Some(identity), version), "{principal}");
        assert_fields!(proxy.wait_for("ClientTlsHandshakeSuccess", index + 1)[index], {"principal": principal});
    }

    let refused = [
        (sha_1(&CA.client("x")), "is insecure: its chain is signed with SHA-1 or MD5"),
        (short_key("x"), "is insecure: its key is too short"),
        (version_1(&expired, &CA), "has expired"),
        (listed_expired, "has expired"),
        (version_1(&CA.client("x"), &elsewhere), "is from a CA that is not trusted"),
        (version_1(&CA.client("x"), &Identity::ca("Test CA", None)), "has a wrong signature"),
        (Identity::ca("self", None), "is self-signed, and is not among the trusted"),
        (listed.client("admin"), "is signed by a certificate that is not a CA"),
        (server_only, "has a key usage that does not allow client authentication"),
    ];
    for (index, (identity, flaw)) in refused.iter().enumerate() {
        assert!(!is_served(&proxy.address(), Some(identity), SslVersion::TLS1_3), "{flaw}");
        let failures = proxy.wait_for("ClientTlsHandshakeFailure", index + 1);
        let reason = failures.texts("reason")[index];
        assert!(
            reason.starts_with(&format!("the client's certificate {flaw}")),
            "{flaw}: {reason}"
        );
    }
}

#[test]
fn a_version_1_certificate_is_of_no_use_without_its_key() {
    // OpenSSL refuses to show a certificate with another's key, so this client is rustls.
    use rustls::pki_types::PrivateKeyDer;
    use rustls::sign::{CertifiedKey, SingleCertAndKey};

    let proxy = Launch::new(&scripted::agreeable()).tls("clientCa: ca.pem").start();
    let owner = version_1(&CA.client("admin"), &CA);
    for version in [&rustls::version::TLS12, &rustls::version::TLS13] {
        for (key, is_owner) in [(owner.key.clone(), true), (ec_key(), false)] {
            let provider = kwitness::emitters::outbound::provider();
            let key = PrivateKeyDer::Pkcs8(key.private_key_to_pkcs8().unwrap().into());
            let key = provider.key_provider.load_private_key(key).unwrap();
            let shown = CertifiedKey::new(vec![owner.cert.to_der().unwrap().into()], key);
            let mut roots = rustls::RootCertStore::empty();
            roots.add(CA.cert.to_der().unwrap().into()).unwrap();
            let config = rustls::ClientConfig::builder_with_provider(provider)
                .with_protocol_versions(&[version])
                .unwrap()
                .with_root_certificates(roots)
                .with_client_cert_resolver(std::sync::Arc::new(SingleCertAndKey::from(shown)));
            let tls = rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap());
            let mut client =
                Raw::over(rustls::StreamOwned::new(tls.unwrap(), socket(&proxy.address())));
            assert_eq!(client.try_call(12, &metadata(&[])).is_some(), is_owner);
        }
    }
}

#[test]
fn broker_certificates_are_accepted_unless_insecure_or_for_another_host() {
    let named = |names: &[&str]| CA.issue(ec_key(), &[("CN", "localhost")], names, now() + 3600);
    let self_signed = Identity::ca("localhost", None);
    let wrong_host = Some("does not have localhost among");
    for (identity, trusted, version, flaw) in [
        (&named(&[]), &*CA, SslVersion::TLS1_3, None),
        (&named(&["10.0.0.1"]), &CA, SslVersion::TLS1_3, None),
        (&version_1(&named(&[]), &CA), &CA, SslVersion::TLS1_2, None),
        (&version_1(&named(&[]), &CA), &CA, SslVersion::TLS1_3, None),
        (&self_signed, &self_signed, SslVersion::TLS1_3, None),
        (&named(&["elsewhere.test"]), &CA, SslVersion::TLS1_3, wrong_host),
        (&version_1(&CA.client("other"), &CA), &CA, SslVersion::TLS1_3, wrong_host),
        (&sha_1(&named(&[])), &CA, SslVersion::TLS1_3, Some("is insecure")),
        (&self_signed, &CA, SslVersion::TLS1_3, Some("is self-signed")),
    ] {
        let reason =
            broker_refusal(&format!("localhost:{}", broker(identity, version)), trusted, "");
        assert_eq!(reason.is_some(), flaw.is_some(), "{reason:?}, {:?}", identity.cert);
        assert!(reason.unwrap_or_default().contains(flaw.unwrap_or_default()), "{flaw:?}");
    }
    let by_address = format!("127.0.0.1:{}", broker(&CA.client("127.0.0.1"), SslVersion::TLS1_3));
    assert!(broker_refusal(&by_address, &CA, "").unwrap().contains("does not have 127.0.0.1"));
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_from_plain_openssl_req_serves_as_its_own_ca() {
    let folder = scratch();
    let line = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key -out cert";
    process::run(Command::new("openssl").args(line.split(' ')).current_dir(folder.path()));
    let read = |name| std::fs::read(folder.path().join(name)).unwrap();
    let own = Identity {
        cert: X509::from_pem(&read("cert")).unwrap(),
        key: PKey::private_key_from_pem(&read("key")).unwrap(),
    };
    let both = own.key_pem() + &own.cert_pem();
    let inner = Launch::new(&scripted::agreeable()).file("own.pem", both);
    let inner = inner.gateway("tls", "{cert: own.pem, clientCa: own.pem}").start();
    let keys = format!("cert: '{}'", inner.path("own.pem").display());
    assert_eq!(broker_refusal(&format!("localhost:{}", inner.port), &own, &keys), None);
    assert_fields!(inner.wait_for("ClientTlsHandshakeSuccess", 1)[0], {"principal": "User:CN=localhost"});
}

#[test]
fn min_version_holds_on_gateways_towards_brokers_and_towards_the_issuer() {
    const ONLY_1_3: &str = "minVersion: TLSv1.3";
    let proxy = Launch::new(&scripted::agreeable()).tls(ONLY_1_3).start();
    assert_eq!(VERSIONS.map(|version| is_served(&proxy.address(), None, version)), [false, true]);
    let reason = "the client speaks no version of TLS that tls.minVersion allows";
    assert_fields!(proxy.wait_for("ClientTlsHandshakeFailure", 1)[0], {"reason": reason});

    let [old, new] = VERSIONS.map(|version| format!("localhost:{}", broker(&CA.server(), version)));
    assert!(broker_refusal(&old, &CA, ONLY_1_3).unwrap().contains("tls.minVersion"));
    assert_eq!(broker_refusal(&new, &CA, ONLY_1_3), None);

    let own = Identity::ca("localhost", None);
    let issuer = pki::serve(&own, SslVersion::TLS1_2, |mut stream| {
        let _ = BufReader::new(&mut stream).lines().map_while(Result::ok).find(String::is_empty);
        let keys = pki::jwks(&[0]);
        let _ = write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{keys}", keys.len());
    });
    for (keys, wanted) in [("", "1 signing key"), (ONLY_1_3, "that tls.minVersion allows")] {
        let oauth =
            format!("{{jwksUrl: 'https://localhost:{issuer}/', tls: {{ca: ca.pem, {keys}}}}}");
        let launch = Launch::new(&scripted::agreeable()).file("ca.pem", own.cert_pem());
        let output =
            launch.set("virtualClusters.0.oauth", &oauth).command("check").output().unwrap();
        let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(report.contains(wanted), "{report}");
    }
}

#[test]
fn the_advertised_host_is_the_server_name_if_the_certificate_covers_it() {
    let broker =
        scripted::serve(|mut call| call.answer(&scripted::listing(&[(1, "127.0.0.1", 1)])));
    let told = |address: String, name: &str| {
        let unverified = |ssl: &mut openssl::ssl::SslRef| ssl.set_verify(SslVerifyMode::NONE);
        let mut client = pki::handshake_with(socket(&address), name, None, unverified).unwrap();
        client.call(12, &metadata(&[])).brokers[0].host.to_string()
    };
    let proxy = Launch::new(&broker).tls("").start();
    for (name, host) in [
        ("localhost", "localhost"),
        ("Edge.kafka.test", "edge.kafka.test"),
        ("a.b.kafka.test", "127.0.0.1"),
        ("elsewhere.test", "127.0.0.1"),
        ("127.0.0.1", "127.0.0.1"),
    ] {
        assert_eq!(told(proxy.address(), name), host);
    }
    // A client sends no server name for an IP address, and neither does Java for `localhost`.
    for (certified, host) in [("localhost", "localhost"), ("only.kafka.test", "127.0.0.1")] {
        let launch = Launch::new(&broker).tls("");
        CA.issue(ec_key(), &[("CN", "gw")], &[certified], now() + 3600)
            .write(&launch.path("gateway.pem"));
        let proxy = launch.start();
        assert_eq!(told(proxy.address(), "127.0.0.1"), host);
    }
    let fixed = Launch::new(&broker).tls("").gateway("advertisedHost", "fixed.test").start();
    assert_eq!(told(fixed.address(), "localhost"), "fixed.test");
}

#[test]
#[ignore = "needs real Kafka"]
fn java_and_the_proxy_agree_on_version_1_and_on_a_host_in_the_cn() {
    let kafka = Kafka::shared();
    let (topic, client) =
        (kafka.topic("old-certificates", 3).name, version_1(&CA.client("old"), &CA));
    let mut direct = pki::connect(&kafka.address(1001, Mtls), "localhost", Some(&client)).unwrap();
    let asked = unique("who");
    direct.call(12, &metadata(&[&asked]));

    let launch = Launch::new(&kafka.bootstrap(Open)).tls("clientCa: ca.pem");
    version_1(&CA.client("localhost"), &CA).write(&launch.path("gateway.pem"));
    let mut proxy = launch.start();
    let java = Java::to(&format!("localhost:{}", proxy.port)).tls(Some(&client));
    let written = java.run(&["Produce", &topic, "30", "0", "none"]).records();
    let trail = proxy.stop();
    assert_eq!(trail.offsets("Write", &topic), trail::offsets_of(&written));
    assert_eq!(trail.of("Write").distinct("principal"), kafka.principals_on(&asked));
}
