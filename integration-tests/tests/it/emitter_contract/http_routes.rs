//! Credentials in a URL, and forward proxies. The expected values are what curl sends.

use std::io::{BufReader, Write};
use std::sync::Arc;

use kwitness_integration_tests::free_ports;
use kwitness_integration_tests::pki::CA;
use kwitness_integration_tests::proxy::Launch;
use parking_lot::Mutex;

use super::destination::{Destination, Kind, Server};
use super::protocols::{header, read_head};
use super::tls_front::{TlsFront, relay};
use super::{Subject, launch};

/// `siem:a@b` in base64.
const CREDENTIALS: &str = "Basic c2llbTphQGI=";

/// Runs a proxy that sees no proxy variables but these, until its emitter has delivered.
fn deliver(launch: Launch, variables: &[(&str, &str)], destination: &Destination) {
    let names = ["http_proxy", "https_proxy", "all_proxy", "no_proxy"];
    let cleared = names
        .iter()
        .fold(launch, |launch, name| launch.variable(name, "").variable(&name.to_uppercase(), ""));
    let launch =
        variables.iter().fold(cleared, |launch, (name, value)| launch.variable(name, value));
    let mut subject = Subject::start(launch);
    for _ in 0..2 {
        subject.write("t", 1);
        subject.catches_up(destination);
    }
}

#[test]
fn a_password_in_the_url_is_decoded() {
    for kind in [Kind::Http, Kind::Otlp] {
        let destination = Destination::new(kind);
        let emitter = destination.emitter("").replace("http://", "http://siem:a%40b@");
        deliver(launch(&emitter), &[], &destination);
        let head = destination.state.heads.lock()[0].clone();
        assert_eq!(header(&head, "authorization"), Some(CREDENTIALS));
    }
}

#[test]
fn a_proxy_for_another_scheme_or_network_is_not_used() {
    let nowhere = format!("http://127.0.0.1:{}", free_ports(1));
    for variables in [
        [("HTTPS_PROXY", &*nowhere), ("NO_PROXY", "")],
        [("http_proxy", &*nowhere), ("NO_PROXY", "example.com, 127.0.0.0/8")],
    ] {
        let destination = Destination::new(Kind::Http);
        deliver(launch(&destination.emitter("")), &variables, &destination);
    }
}

#[test]
fn plain_http_goes_to_the_proxy_with_the_whole_url() {
    let (proxy, port) = (Destination::new(Kind::Http), free_ports(1));
    let variable = format!("http://siem:a%40b@127.0.0.1:{}", proxy.port);
    deliver(launch(&proxy.emitter_at("http", port, "")), &[("http_proxy", &variable)], &proxy);
    for head in proxy.state.heads.lock().iter() {
        assert!(
            head.starts_with(&format!("POST http://127.0.0.1:{port}/in HTTP/1.1\r\n")),
            "{head}"
        );
        assert_eq!(header(head, "proxy-authorization"), Some(CREDENTIALS));
    }
}

#[test]
fn https_goes_through_a_tunnel() {
    let (destination, port, proxy_port) =
        (Destination::new(Kind::Http), free_ports(1), free_ports(1));
    let _front = TlsFront::new(&CA.server()).start(port, &destination);
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = heads.clone();
    let _proxy = Server::start(proxy_port, move |socket| {
        seen.lock().extend(read_head(&mut BufReader::new(&socket)));
        (&socket).write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").unwrap();
        relay(&mut &socket, &socket, port);
    });
    let launch = launch(&destination.emitter_at("https", port, "tls: {ca: ca.pem}"));
    let variable = format!("siem:a%40b@127.0.0.1:{proxy_port}");
    deliver(launch.file("ca.pem", CA.cert_pem()), &[("HTTPS_PROXY", &variable)], &destination);
    let head = heads.lock()[0].clone();
    assert!(head.starts_with(&format!("CONNECT 127.0.0.1:{port} HTTP/1.1\r\n")), "{head}");
    assert_eq!(header(&head, "proxy-authorization"), Some(CREDENTIALS));
    assert_eq!(header(&destination.state.heads.lock()[0], "proxy-authorization"), None);
}
