use super::{ClientTls, choices, sections};
use crate::{FilePath, Interval};

sections! {
    #[serde(default)]
    pub struct OAuth {
        /// The first of these claims that a token has is the principal. Use the claim that the
        /// brokers use. A dot leads into a nested object. Default: `sub`.
        pub principal_claims: Vec<String>,
        /// The claim that lists the principal's groups.
        pub groups_claim: Option<String>,
        /// Where the issuer publishes its keys. With this or `jwksFile`, the proxy verifies tokens.
        pub jwks_url: Option<String>,
        /// The issuer's keys in a file.
        pub jwks_file: Option<FilePath>,
        /// TLS towards `jwksUrl`.
        pub tls: ClientTls,
        /// How often the keys are fetched again. An unknown key id fetches them at once. Default: 5m.
        pub jwks_refresh: Interval,
        /// The `iss` that a token must have.
        pub issuer: Option<String>,
        /// A token's `aud` must hold one of these.
        pub audience: Vec<String>,
        /// How far `exp` and `nbf` may be off. Default: 30s.
        pub clock_skew: Interval,
        /// What becomes of a token that is no JWT. Default: `allow`.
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
