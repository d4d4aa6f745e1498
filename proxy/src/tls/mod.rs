//! TLS on gateways and towards brokers, and the identity in a client's certificate.

mod certificate;
mod name;
mod renewal;

use std::io;
use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{ClientAuth, ClientTls, GatewayTls};
use kwitness_emitters::outbound;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, ServerConfig};

pub use self::certificate::{describe, principal};
use self::renewal::Loaded;
pub use self::renewal::{Renew, Renewable, watch};

pub fn for_gateway(
    config: &GatewayTls,
    cluster: &str,
    endpoint: String,
) -> Result<Arc<Renewable<ServerConfig>>, Fault> {
    let (files, config) = (config.files().into_iter().map(Into::into).collect(), config.clone());
    Renewable::new(cluster, endpoint, files, move || {
        let (identity, mut ca_expiry) = (config.identity()?, None);
        let verifier = match config.client_auth() {
            ClientAuth::Off => WebPkiClientVerifier::no_client_auth(),
            auth => {
                let cas = config.client_cas()?;
                ca_expiry = Some(cas.expiry);
                let verifier = WebPkiClientVerifier::builder_with_provider(
                    outbound::root_store(Some(&cas), "clientCa")?.into(),
                    outbound::provider(),
                );
                let verifier = if auth == ClientAuth::Optional {
                    verifier.allow_unauthenticated()
                } else {
                    verifier
                };
                verifier
                    .build()
                    .map_err(|error| Fault { key: "clientCa", cause: error.to_string() })?
            }
        };
        let identity_expiry = Some(identity.chain.expiry);
        let mut server =
            outbound::with_versions(ServerConfig::builder_with_provider(outbound::provider()))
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
    Renewable::new(cluster, "target".into(), files, move || {
        Ok(Loaded {
            config: outbound::tls_config(&config)?,
            identity_expiry: config.identity()?.map(|identity| identity.chain.expiry),
            ca_expiry: config.cas()?.map(|cas| cas.expiry),
        })
    })
}

/// Why a handshake with `peer`, the client or the broker, failed.
pub fn explain(error: &io::Error, peer: &str) -> String {
    let flaw = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(flaw)) => flaw,
        Some(rustls::Error::NoCertificatesPresented) => {
            return format!("the {peer} sent no certificate");
        }
        Some(rustls::Error::AlertReceived(alert)) => {
            return format!("the {peer} refused the handshake: {alert:?}");
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            return format!("the {peer} does not speak TLS: {error}");
        }
        None if matches!(
            error.kind(),
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
        ) =>
        {
            return format!("the {peer} closed the connection during the TLS handshake");
        }
        _ => return format!("the TLS handshake failed: {error}"),
    };
    let what = match flaw {
        CertificateError::UnknownIssuer => "is from a CA that is not trusted".into(),
        CertificateError::Expired | CertificateError::ExpiredContext { .. } => "has expired".into(),
        CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. } => {
            "is not valid yet".into()
        }
        CertificateError::NotValidForNameContext { expected, .. } => {
            format!("does not have {} among its subject alternative names", expected.to_str())
        }
        other if format!("{other:?}").contains("UnsupportedCertVersion") => {
            "is X.509 version 1; issue it again with extensions".into()
        }
        other => format!("is not acceptable: {other}"),
    };
    format!("the {peer}'s certificate {what}")
}
