//! librdkafka's properties for OAUTHBEARER with client credentials.
//!
//! librdkafka fetches such tokens only when it is built with libcurl. So the properties are taken
//! out of its configuration here, and it is handed each token through its refresh callback.

use kwitness_config::{ClientTls, FilePath};
use rdkafka::ClientConfig;
use rdkafka::client::OAuthToken;

use crate::token_endpoint::TokenEndpoint;

const METHOD: &str = "sasl.oauthbearer.method";
const URL: &str = "sasl.oauthbearer.token.endpoint.url";
const CLIENT_ID: &str = "sasl.oauthbearer.client.id";
const CLIENT_SECRET: &str = "sasl.oauthbearer.client.secret";
const SCOPE: &str = "sasl.oauthbearer.scope";
const EXTENSIONS: &str = "sasl.oauthbearer.extensions";
const CA: &str = "https.ca.location";
pub(super) const PROPERTIES: [&str; 7] =
    [METHOD, URL, CLIENT_ID, CLIENT_SECRET, SCOPE, EXTENSIONS, CA];

/// The source of a librdkafka client's tokens, if it has one.
#[derive(Default)]
pub struct Oidc(Option<TokenEndpoint>);

impl Oidc {
    pub(super) fn is_chosen(config: &ClientConfig) -> bool {
        config.get(METHOD).is_some_and(|method| method.eq_ignore_ascii_case("oidc"))
    }

    /// Also returns the configuration that librdkafka is to get.
    pub fn take_from(config: &ClientConfig) -> Result<(Self, ClientConfig), String> {
        let mut rest = config.clone();
        for key in PROPERTIES {
            rest.remove(key);
        }
        if !Self::is_chosen(config) {
            return Ok((Self(None), rest));
        }
        if config.get(EXTENSIONS).is_some() {
            return Err(format!("{EXTENSIONS} is not supported"));
        }
        let required = |key| config.get(key).ok_or(format!("{METHOD}=oidc needs {key}"));
        let ca = config.get(CA).filter(|path| *path != "probe").map(|path| FilePath(path.into()));
        let client = (required(CLIENT_ID)?, required(CLIENT_SECRET)?);
        let tls = ClientTls { ca, ..ClientTls::default() };
        let endpoint = TokenEndpoint::new(required(URL)?, client, config.get(SCOPE), &tls);
        Ok((Self(Some(endpoint.map_err(|fault| format!("{CA}: {}", fault.cause))?)), rest))
    }

    pub fn is_used(&self) -> bool {
        self.0.is_some()
    }

    /// For `ClientContext::generate_oauth_token`.
    pub fn token(&self) -> Result<OAuthToken, String> {
        let token = self.0.as_ref().ok_or("no token endpoint is configured")?.fetch()?;
        let now = kwitness_events::Timestamp::now().millis();
        Ok(OAuthToken {
            token: token.value,
            // librdkafka wants a name, and only logs it.
            principal_name: "kwitness".into(),
            lifetime_ms: now + token.lifetime.as_millis() as i64,
        })
    }
}
