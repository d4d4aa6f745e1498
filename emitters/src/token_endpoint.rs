//! Gets OAuth access tokens with the client credentials grant (RFC 6749, section 4.4).

use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use kwitness_config::ClientTls;
use kwitness_config::material::Fault;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::Agent;

use crate::http_client::http_agent;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE: u64 = 1 << 20;
/// For a token that does not say when it expires.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(300);
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'*');
/// Only these are repeated from an error response, whose other text could echo the secret.
const ERROR_CODES: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

pub struct TokenEndpoint {
    agent: Agent,
    url: String,
    authorization: String,
    form: String,
}

pub struct AccessToken {
    pub value: String,
    pub lifetime: Duration,
}

impl TokenEndpoint {
    pub fn new(
        url: &str,
        (client_id, client_secret): (&str, &str),
        scope: Option<&str>,
        tls: &ClientTls,
    ) -> Result<Self, Fault> {
        let escape = |text| utf8_percent_encode(text, ESCAPED).to_string();
        let credentials = format!("{}:{}", escape(client_id), escape(client_secret));
        let scope = scope.map_or(String::new(), |scope| format!("&scope={}", escape(scope)));
        Ok(Self {
            agent: http_agent(tls, TIMEOUT)?,
            url: url.into(),
            authorization: format!("Basic {}", BASE64_STANDARD.encode(credentials)),
            form: format!("grant_type=client_credentials{scope}"),
        })
    }

    /// It blocks. The error holds no secret.
    pub fn fetch(&self) -> Result<AccessToken, String> {
        let failed = |error: ureq::Error| {
            let cause = crate::tls::explain(&error, "issuer").unwrap_or_else(|| error.to_string());
            format!("cannot get an OAuth token: {cause}")
        };
        let request = self.agent.post(&self.url).header("Authorization", &self.authorization);
        let request = request.header("Accept", "application/json");
        let mut response = request
            .content_type("application/x-www-form-urlencoded")
            .send(&self.form)
            .map_err(failed)?;
        let body =
            response.body_mut().with_config().limit(MAX_RESPONSE).read_to_vec().map_err(failed)?;
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        if !response.status().is_success() {
            let code = ERROR_CODES.into_iter().find(|code| answer["error"] == *code);
            let code = code.map_or(String::new(), |code| format!(" ({code})"));
            return Err(format!("the token endpoint answers {}{code}", response.status()));
        }
        read_token(&answer).ok_or("the token endpoint's answer has no usable access_token".into())
    }
}

fn read_token(answer: &Value) -> Option<AccessToken> {
    let value = answer["access_token"].as_str()?;
    let stated =
        answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
    let lifetime = stated.map(Duration::from_secs).or_else(|| time_to_expiry(value));
    let lifetime = lifetime.unwrap_or(ASSUMED_LIFETIME).min(MAX_LIFETIME);
    let is_usable = !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic());
    is_usable.then(|| AccessToken { value: value.into(), lifetime })
}

fn time_to_expiry(jwt: &str) -> Option<Duration> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1)?).ok()?;
    let expiry = serde_json::from_slice::<Value>(&claims).ok()?["exp"].as_u64()?;
    Some(Duration::from_secs(expiry).saturating_sub(std::time::UNIX_EPOCH.elapsed().ok()?))
}
