//! The clauses of the contract that concern TLS.

use kwitness_integration_tests::free_ports;
use kwitness_integration_tests::pki::{CA, Identity};
use openssl::hash::MessageDigest;
use openssl::ssl::SslVersion;
use openssl::x509::X509;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};

use super::destination::{Destination, Kind};
use super::tls_front::TlsFront;
use super::{Subject, check, contract, launch};

contract! {
    renewed_certificates_are_taken_without_a_restart: kafka, http, otlp;
    min_version_is_honoured: kafka, http, otlp;
    a_self_signed_certificate_is_its_own_ca: kafka, http, otlp;
}

/// Causes as the libraries' `Debug` output spells them.
fn assert_reads_as_sentences(stderr: &str) {
    for jargon in ["UnknownIssuer", "UnknownCA", "ProtocolVersion", "Other(", "transport error"] {
        assert!(!stderr.contains(jargon), "{stderr}");
    }
}

fn renewed_certificates_are_taken_without_a_restart(kind: Kind) {
    let (destination, port, server) = (Destination::new(kind), free_ports(1), CA.server());
    let front =
        TlsFront { client_ca: Some(&CA), ..TlsFront::new(&server) }.start(port, &destination);
    let emitter = destination.emitter_at("https", port, "tls: {ca: ca.pem, cert: client.pem}");
    let launch = launch(&emitter).file("ca.pem", CA.cert_pem());
    CA.client("old").write(&launch.path("client.pem"));
    let mut subject = Subject::start(launch);
    subject.write("before", 1);
    subject.catches_up(&destination);

    // First the server stops accepting the emitter's certificate.
    let new_ca = Identity::ca("New CA", None);
    drop(front);
    let front =
        TlsFront { client_ca: Some(&new_ca), ..TlsFront::new(&server) }.start(port, &destination);
    subject.write("during", 1);
    subject.fails_with(&["does not trust the CA of the proxy", "unknown ca"]);
    new_ca.client("new").write(&subject.proxy.path("client.pem"));
    subject.catches_up(&destination);

    // Then it gets a certificate from another CA itself.
    drop(front);
    let _front = TlsFront::new(&new_ca.server()).start(port, &destination);
    subject.write("after", 1);
    subject.fails_with(&["is from a CA that is not trusted", "certificate verify failed"]);
    std::fs::write(subject.proxy.path("ca.pem"), new_ca.cert_pem()).unwrap();
    subject.catches_up(&destination);
    assert_reads_as_sentences(&subject.proxy.stderr());
}

fn min_version_is_honoured(kind: Kind) {
    let (destination, port, server) = (Destination::new(kind), free_ports(1), CA.server());
    let old = TlsFront { max_version: SslVersion::TLS1_2, ..TlsFront::new(&server) };
    let front = old.start(port, &destination);
    let with = |version: &str| {
        let tls = format!("tls: {{ca: ca.pem, minVersion: {version}}}");
        launch(&destination.emitter_at("https", port, &tls)).file("ca.pem", CA.cert_pem())
    };
    let (code, text) = check(&with("TLSv1.2"), &[]);
    assert_eq!(code, 0, "{text}");

    let mut subject = Subject::start(with("TLSv1.3"));
    subject.write("t", 1);
    subject.fails_with(&["that tls.minVersion allows", "SSL handshake failed"]);
    assert!(destination.received().is_empty());
    drop(front);
    let _front = TlsFront::new(&server).start(port, &destination);
    subject.catches_up(&destination);
    assert_reads_as_sentences(&subject.proxy.stderr());
}

fn a_self_signed_certificate_is_its_own_ca(kind: Kind) {
    let (destination, port) = (Destination::new(kind), free_ports(1));
    let launch = launch(&destination.emitter_at("https", port, "tls: {ca: own.pem}"));
    let identity = self_signed();
    let _front = TlsFront::new(&identity).start(port, &destination);
    let mut subject = Subject::start(launch.file("own.pem", identity.cert_pem()));
    subject.write("t", 1);
    subject.catches_up(&destination);
}

/// As `openssl req -x509` makes one: it names the server and is marked as a CA.
fn self_signed() -> Identity {
    let (Identity { cert: model, key }, mut cert) =
        (Identity::ca("own", None), X509::builder().unwrap());
    cert.set_version(2).unwrap();
    cert.set_serial_number(model.serial_number()).unwrap();
    cert.set_subject_name(model.subject_name()).unwrap();
    cert.set_issuer_name(model.subject_name()).unwrap();
    cert.set_not_before(model.not_before()).unwrap();
    cert.set_not_after(model.not_after()).unwrap();
    cert.set_pubkey(&key).unwrap();
    let names =
        SubjectAlternativeName::new().ip("127.0.0.1").build(&cert.x509v3_context(None, None));
    cert.append_extension(names.unwrap()).unwrap();
    cert.append_extension(BasicConstraints::new().critical().ca().build().unwrap()).unwrap();
    cert.sign(&key, MessageDigest::sha256()).unwrap();
    Identity { cert: cert.build(), key }
}
