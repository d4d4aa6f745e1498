//! The CPU for a new mutual-TLS connection, with an issued certificate and with the proxy's own.

use kwitness_integration_tests::kafka::{Kafka, Listener};
use kwitness_integration_tests::median;
use kwitness_integration_tests::pki::{self, CA};
use kwitness_integration_tests::process::cpu_seconds;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::metadata;

use crate::statistics::Estimate;

const CONNECTIONS: usize = 100;

pub fn run(kafka: &Kafka, rounds: usize) {
    let launch = || Launch::new(&kafka.bootstrap(Listener::Mtls)).tls("clientCa: ca.pem");
    let (shared, issuing) = (launch(), launch());
    CA.client("proxy").write(&shared.path("own.pem"));
    CA.write(&issuing.path("issuer.pem"));
    let proxies = [
        shared.cluster("target.tls", "{ca: ca.pem, cert: own.pem}").start(),
        (issuing.cluster("target.tls", "{ca: ca.pem}"))
            .cluster("target.clientIdentity", "{certificate: {caCert: issuer.pem}}")
            .start(),
    ];
    let clients: Vec<_> = (0..20).map(|number| CA.client(&format!("client-{number}"))).collect();
    let micros_each = |proxy: &Proxy| {
        let before = cpu_seconds(proxy.pid());
        for client in clients.iter().cycle().take(CONNECTIONS) {
            pki::connect(&proxy.address(), "localhost", Some(client))
                .unwrap()
                .call(12, &metadata(&[]));
        }
        (cpu_seconds(proxy.pid()) - before) * 1e6 / CONNECTIONS as f64
    };
    // The first round issues the certificates.
    let mut results: Vec<_> = (0..=rounds).map(|_| proxies.each_ref().map(micros_each)).collect();
    results.remove(0);
    println!(
        "\nA new connection: {:.0} µs with the proxy's certificate, and {} times that with an issued one",
        median(results.iter().map(|[shared, _]| *shared)),
        Estimate::of_ratios(results.iter().map(|[shared, issued]| issued / shared))
    );
}
