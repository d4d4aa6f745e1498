//! The `oauth` section of a virtual cluster.

use super::ClientTls;
use super::declare::{choices, sections};
use crate::{FilePath, Interval};

sections! {
    #[serde(default)]
    pub struct OAuth {
        /// The claims that can hold the principal. The first that a token has is used, and it
        /// should be the one that the brokers use. A dot selects a member of a nested object.
        /// Default: `sub`.
        pub principal_claims: Vec<String>,
        /// The claim that lists the principal's groups.
        pub groups_claim: Option<String>,
        /// Where the issuer publishes its keys. With this or `jwksFile`, the proxy verifies tokens.
        pub jwks_url: Option<String>,
        /// The issuer's keys in a file.
        pub jwks_file: Option<FilePath>,
        /// TLS for the connection to `jwksUrl`.
        pub tls: ClientTls,
        /// How often the keys are fetched again. A token with an unknown key id triggers a fetch at
        /// once. Default: 5m.
        pub jwks_refresh: Interval,
        /// The `iss` that a token must have.
        pub issuer: Option<String>,
        /// A token's `aud` must hold one of these.
        pub audience: Vec<String>,
        /// The clock difference that is tolerated when `exp` and `nbf` are checked. Default: 30s.
        pub clock_skew: Interval,
        /// What to do with a token that is not a JWT. Default: `allow`.
        pub opaque_tokens: OpaqueTokens,
    }
}

choices! {
    pub enum OpaqueTokens {
        /// The broker decides, and the identity is marked unknown.
        Allow,
        /// The proxy refuses the login.
        Refuse,
    }
}

impl Default for OAuth {
    fn default() -> Self {
        Self {
            principal_claims: vec!["sub".into()],
            groups_claim: None,
            jwks_url: None,
            jwks_file: None,
            tls: ClientTls::default(),
            jwks_refresh: Interval::seconds(300),
            issuer: None,
            audience: Vec::new(),
            clock_skew: Interval::seconds(30),
            opaque_tokens: OpaqueTokens::Allow,
        }
    }
}
