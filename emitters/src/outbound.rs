//! TLS and HTTP for the connections that the proxy opens itself.

use std::sync::Arc;

use kwitness_config::ClientTls;
use kwitness_config::material::{Certificates, Fault, Identity};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions,
};

pub use ureq::Agent;

pub use crate::http_client::http_agent;

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// TLS 1.2 and 1.3.
pub fn with_versions<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    builder
        .with_safe_default_protocol_versions()
        .expect("the provider has cipher suites for both versions")
}

/// Reads the files that `config` names. [`crate::tls`] has the rules for the server's certificate.
pub fn tls_config(config: &ClientTls) -> Result<ClientConfig, Fault> {
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = crate::tls::with_min_version(builder, config.min_version)
        .dangerous()
        .with_custom_certificate_verifier(crate::tls::server_verifier(config)?);
    Ok(match config.identity()? {
        Some(identity) => builder.with_client_cert_resolver(signer(identity)?),
        None => builder.with_no_client_auth(),
    })
}

/// `None` gives the system's CAs.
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

pub fn signer(identity: Identity) -> Result<Arc<SingleCertAndKey>, Fault> {
    let unsupported = |_| Fault {
        key: "key",
        cause:
            "the key must be RSA of at least 2048 bits, ECDSA on P-256, P-384 or P-521, or Ed25519"
                .into(),
    };
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&PrivateKeyDer::Pkcs8(
        identity.pkcs8.into(),
    ))
    .map_err(unsupported)?;
    Ok(Arc::new(
        CertifiedKey::new(identity.chain.der.into_iter().map(Into::into).collect(), key).into(),
    ))
}
