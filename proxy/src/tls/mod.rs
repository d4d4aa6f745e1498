//! TLS on gateways and towards brokers, and the identity in a client's certificate.

mod certificate;
mod name;

use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{ClientAuth, ClientTls, GatewayTls};
use kwitness_emitters::{outbound, tls};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, ServerConfig};

pub use kwitness_emitters::tls::{covers, explain, explain_handshake, host_names};

pub use self::certificate::{describe, principal, subject};
pub use self::name::rfc2253;
use crate::renewal::{Loaded, Renewable};

pub fn for_gateway(
    config: &GatewayTls,
    cluster: &str,
    endpoint: String,
) -> Result<Arc<Renewable<ServerConfig>>, Fault> {
    let (files, config) = (config.files().into_iter().map(Into::into).collect(), config.clone());
    Renewable::new(cluster, (endpoint, "certificates"), files, move || {
        let (identity, mut ca_expiry) = (config.identity()?, None);
        let verifier = match config.client_auth() {
            ClientAuth::Off => WebPkiClientVerifier::no_client_auth(),
            auth => {
                let cas = config.client_cas()?;
                ca_expiry = Some(cas.expiry);
                let revoked = tls::Revoked::new(&config.revocation_lists()?)?;
                Arc::new(tls::ClientVerifier::new(cas, auth == ClientAuth::Required, revoked)?)
            }
        };
        let identity_expiry = Some(identity.chain.expiry);
        let builder = ServerConfig::builder_with_provider(outbound::provider());
        let mut server = tls::with_min_version(builder, config.min_version)
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(outbound::signer(identity)?);
        // A resumed session would keep its identity past the certificate's expiry.
        (server.session_storage, server.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        Ok(Loaded { config: server, identity_expiry, ca_expiry })
    })
}

pub fn for_target(
    config: &ClientTls,
    cluster: &str,
) -> Result<Arc<Renewable<ClientConfig>>, Fault> {
    let (files, config) = (config.files().into_iter().map(Into::into).collect(), config.clone());
    Renewable::new(cluster, ("target".into(), "certificates"), files, move || {
        Ok(Loaded {
            config: outbound::tls_config(&config)?,
            identity_expiry: config.identity()?.map(|identity| identity.chain.expiry),
            ca_expiry: config.cas()?.map(|cas| cas.expiry),
        })
    })
}
