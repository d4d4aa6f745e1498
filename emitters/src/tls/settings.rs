//! Turns the `minVersion` and `ca` keys into their rustls counterparts.

use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{ClientTls, TlsVersion};
use rustls::client::danger::ServerCertVerifier;
use rustls::{ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions, version};

use super::trust::TrustStore;
use super::verifier::ServerVerifier;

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
