//! The TLS rules that gateways, broker connections, the JWKS client and emitters share: which
//! certificates are accepted, which versions are spoken, and how a refusal is worded.

mod explain;
mod host_name;
mod trust;
mod verifier;

use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{ClientTls, TlsVersion};
use rustls::client::danger::ServerCertVerifier;
use rustls::{ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions, version};

pub use self::explain::{explain, explain_handshake};
pub use self::host_name::{covers, host_names};
use self::trust::TrustStore;
pub use self::verifier::ClientVerifier;
use self::verifier::ServerVerifier;

/// Enables `oldest` and every newer version.
pub fn with_min_version<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
    oldest: TlsVersion,
) -> ConfigBuilder<Side, WantsVerifier> {
    let versions: &[_] = match oldest {
        TlsVersion::Tls12 => &[&version::TLS13, &version::TLS12],
        TlsVersion::Tls13 => &[&version::TLS13],
    };
    builder.with_protocol_versions(versions).expect("the provider has suites for both versions")
}

/// Checks a server's certificate and host name. It also enforces `minVersion`, for libraries that
/// take a verifier but no list of versions.
pub fn server_verifier(config: &ClientTls) -> Result<Arc<dyn ServerCertVerifier>, Fault> {
    let trust = TrustStore::new(config.cas()?, "ca")?;
    Ok(Arc::new(ServerVerifier { trust, min_version: config.min_version }))
}
