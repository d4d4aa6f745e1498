//! The `sasl` sections: logins that the proxy makes, and logins that it checks.

use std::collections::BTreeMap;

use super::ClientTls;
use super::declare::{choices, sections};
use crate::{FilePath, Interval, Secret};

sections! {
    pub struct Login {
        /// The SASL mechanism.
        pub mechanism: Mechanism,
        /// The user name, for PLAIN and SCRAM.
        pub username: Option<String>,
        /// The password, for PLAIN and SCRAM.
        pub password: Option<Secret>,
        /// For OAUTHBEARER: the issuer's token endpoint. The proxy uses the client credentials
        /// grant.
        pub token_url: Option<String>,
        /// The OAuth client id.
        pub client_id: Option<String>,
        /// The OAuth client secret.
        pub client_secret: Option<Secret>,
        /// The OAuth scope to ask for.
        pub scope: Option<String>,
        /// SASL extensions to send with the token, such as Confluent Cloud's `logicalCluster`.
        #[serde(default)]
        pub extensions: BTreeMap<String, String>,
        /// TLS for the connection to `tokenUrl`.
        #[serde(default)]
        pub tls: ClientTls,
        /// What the brokers call this login, for `brokerPrincipal`. Default: `User:` and the user
        /// name, or the principal claim of the token.
        pub principal: Option<String>,
    }

    pub struct GatewaySasl {
        /// The mechanisms that clients may use.
        pub mechanisms: Vec<Mechanism>,
        /// The users for PLAIN and SCRAM, as `kwitness user add` writes them.
        pub users_file: Option<FilePath>,
        /// How long a login lasts before the client must re-authenticate, like a broker's
        /// `connections.max.reauth.ms`. Default: no limit, other than an OAuth token's expiry.
        pub session_lifetime: Option<Interval>,
    }
}

choices! {
    pub enum Mechanism {
        #[serde(rename = "PLAIN")]
        Plain,
        #[serde(rename = "SCRAM-SHA-256")]
        ScramSha256,
        #[serde(rename = "SCRAM-SHA-512")]
        ScramSha512,
        #[serde(rename = "OAUTHBEARER")]
        OAuthBearer,
    }
}

impl Mechanism {
    /// The name in a SaslHandshake request.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "PLAIN",
            Self::ScramSha256 => "SCRAM-SHA-256",
            Self::ScramSha512 => "SCRAM-SHA-512",
            Self::OAuthBearer => "OAUTHBEARER",
        }
    }
}

impl Login {
    /// Checks that the keys fit the mechanism. An error has the key and the cause.
    pub fn check(&self) -> Result<(), (&'static str, String)> {
        let (name, is_oauth) = (self.mechanism.name(), self.mechanism == Mechanism::OAuthBearer);
        let keys = [
            ("username", self.username.as_ref(), !is_oauth),
            ("password", self.password.as_ref().map(|secret| &secret.0), !is_oauth),
            ("tokenUrl", self.token_url.as_ref(), is_oauth),
            ("clientId", self.client_id.as_ref(), is_oauth),
            ("clientSecret", self.client_secret.as_ref().map(|secret| &secret.0), is_oauth),
        ];
        for (key, value, is_needed) in keys {
            match value.filter(|value| !value.is_empty()) {
                None if is_needed => return Err((key, format!("{name} needs `{key}`"))),
                Some(_) if !is_needed => return Err((key, format!("{name} takes no `{key}`"))),
                Some(value) if value.contains('\0') => {
                    return Err((key, "the value holds a NUL character".into()));
                }
                _ => {}
            }
        }
        let is_http = |url: &String| url.starts_with("https://") || url.starts_with("http://");
        if !self.token_url.iter().all(is_http) {
            return Err(("tokenUrl", "the URL must start with https:// or http://".into()));
        }
        let is_extension = |(key, value): (&String, &String)| {
            key != "auth"
                && !key.is_empty()
                && key.chars().all(|c| c.is_ascii_alphabetic())
                && value.chars().all(|c| c == ' ' || c.is_ascii_graphic())
        };
        match self.extensions.iter().all(is_extension) {
            true => Ok(()),
            false => Err((
                "extensions",
                "a name must be letters other than `auth`, and a value printable ASCII".into(),
            )),
        }
    }
}
