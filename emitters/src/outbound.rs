//! TLS and HTTP for the connections that the proxy opens itself.

use kwitness_config::material::{Certificates, Fault};
use rustls::pki_types::CertificateDer;
use rustls::{ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions};

pub use ureq::Agent;

pub use crate::http_client::http_agent;
pub use crate::tls::client_config::{signer, tls_config};
pub use crate::tls::provider::provider;
pub use crate::token_endpoint::{AccessToken, TokenEndpoint};

/// Enables TLS 1.2 and 1.3.
pub fn with_versions<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    builder
        .with_safe_default_protocol_versions()
        .expect("the provider has cipher suites for both versions")
}

/// Builds a store of trusted CAs from `cas`, or from the system's CAs if it is `None`.
pub fn root_store(cas: Option<&Certificates>, key: &'static str) -> Result<RootCertStore, Fault> {
    let mut store = RootCertStore::empty();
    match store.add_parsable_certificates(roots(cas)) {
        (0, _) => Err(Fault { key, cause: "no usable CA certificate was found".into() }),
        _ => Ok(store),
    }
}

fn roots(cas: Option<&Certificates>) -> Vec<CertificateDer<'static>> {
    match cas {
        Some(cas) => cas.der.iter().cloned().map(Into::into).collect(),
        None => rustls_native_certs::load_native_certs().certs,
    }
}
