//! The HTTP client of the `http` emitter and of JWKS requests. It reads credentials in a URL and the
//! proxy variables of the environment as curl does, and shares its TLS rules with every other
//! connection that kwitness opens.

mod connector;
mod forward_proxy;
mod transports;
mod url;

use std::time::Duration;

use kwitness_config::ClientTls;
use kwitness_config::material::Fault;
use ureq::http::Request;
use ureq::http::header::AUTHORIZATION;
use ureq::middleware::MiddlewareNext;
use ureq::{Agent, SendBody};

use self::connector::{HttpConnector, ResolveLater};
pub(crate) use self::transports::explain_tls;
pub(crate) use self::url::{address, bare_host, basic_credentials, is_https, user_and_password};

/// Builds an HTTP client. It does not follow redirects, which could send credentials to another
/// host, and it returns every status as a response and not as an error.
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

/// Turns the credentials in a URL into an `Authorization` header. ureq would send them without
/// percent-decoding them.
fn add_url_credentials(
    mut request: Request<SendBody>,
    next: MiddlewareNext,
) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
    if let Some(credentials) = basic_credentials(request.uri()) {
        request.headers_mut().entry(AUTHORIZATION).or_insert(credentials);
    }
    next.handle(request)
}
