//! Reads the host, port and credentials of a URL.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::{HeaderValue, Uri};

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
