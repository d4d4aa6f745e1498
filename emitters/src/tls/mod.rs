//! The TLS rules that gateways, broker connections, the JWKS client and emitters share: which
//! certificates are accepted, which versions are spoken, and how a refusal is worded.

pub(crate) mod client_config;
mod explain;
mod host_name;
pub(crate) mod provider;
mod revocation;
mod settings;
mod trust;
mod verifier;
mod wide_gcm;

pub use self::explain::{explain, explain_handshake};
pub use self::host_name::{covers, host_names};
pub use self::revocation::Revoked;
pub use self::settings::{server_verifier, with_min_version};
pub use self::verifier::ClientVerifier;
