//! The HTTP client of the `http` emitter and of JWKS requests. It reads credentials in a URL and the
//! proxy variables of the environment as curl does, and shares its TLS rules with every other
//! connection that kwitness opens.

mod connector;
mod forward_proxy;
mod transports;

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use kwitness_config::ClientTls;
use kwitness_config::material::Fault;
use percent_encoding::percent_decode_str;
use ureq::http::header::AUTHORIZATION;
use ureq::http::{HeaderValue, Request, Uri};
use ureq::middleware::MiddlewareNext;
use ureq::{Agent, SendBody};

use self::connector::{HttpConnector, ResolveLater};
pub(crate) use self::transports::explain_tls;

/// It follows no redirect, which could carry credentials elsewhere, and takes no status for an error.
pub fn http_agent(config: &ClientTls, timeout: Duration) -> Result<Agent, Fault> {
    config.cas().and(config.identity())?;
    let settings = Agent::config_builder()
        .timeout_global(Some(timeout))
        .user_agent(concat!("kwitness/", env!("CARGO_PKG_VERSION")))
        .max_redirects(0)
        .http_status_as_error(false)
        .proxy(None)
        .middleware(add_url_credentials);
    Ok(Agent::with_parts(settings.build(), HttpConnector::new(config.clone()), ResolveLater))
}

/// Left to itself, ureq would send them without decoding them.
fn add_url_credentials(
    mut request: Request<SendBody>,
    next: MiddlewareNext,
) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
    if let Some(credentials) = basic_credentials(request.uri()) {
        request.headers_mut().entry(AUTHORIZATION).or_insert(credentials);
    }
    next.handle(request)
}

/// The `user:password@` of a URL, as the value of an `Authorization` header.
pub(crate) fn basic_credentials(url: &Uri) -> Option<HeaderValue> {
    let (user, password) = user_and_password(url)?;
    let encoded = BASE64_STANDARD.encode([user, password].join(&b':'));
    let mut value = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

pub(crate) fn user_and_password(url: &Uri) -> Option<(Vec<u8>, Vec<u8>)> {
    let (both, _) = url.authority()?.as_str().rsplit_once('@')?;
    let (user, password) = both.split_once(':').unwrap_or((both, ""));
    Some((percent_decode_str(user).collect(), percent_decode_str(password).collect()))
}

/// The host of a URL, without the brackets of an IPv6 address.
pub(crate) fn bare_host(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

pub(crate) fn is_https(url: &Uri) -> bool {
    url.scheme_str() == Some("https")
}

/// `host:port`, which unlike the URL holds no secret.
pub(crate) fn address(url: &Uri) -> String {
    let port = url.port_u16().unwrap_or(if is_https(url) { 443 } else { 80 });
    format!("{}:{port}", url.host().unwrap_or_default())
}
