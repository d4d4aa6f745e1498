//! Builds the rustls configuration for a connection that the proxy opens.

use std::sync::Arc;

use kwitness_config::ClientTls;
use kwitness_config::material::{Fault, Identity};
use rustls::ClientConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::provider::provider;
use super::settings::{server_verifier, with_min_version};

/// Reads the files that `config` names, and builds a client configuration that verifies the server
/// as [`crate::tls`] describes.
pub fn tls_config(config: &ClientTls) -> Result<ClientConfig, Fault> {
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = with_min_version(builder, config.min_version)
        .dangerous()
        .with_custom_certificate_verifier(server_verifier(config)?);
    Ok(match config.identity()? {
        Some(identity) => builder.with_client_cert_resolver(signer(identity)?),
        None => builder.with_no_client_auth(),
    })
}

/// Presents the certificate chain of `identity` in a handshake, and signs with its key.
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
