//! Who may ask. Every request needs the token, or the cookie that the token was exchanged for.

use std::net::{IpAddr, SocketAddr};

use aws_lc_rs::{digest, hmac};
use hyper::header::{AUTHORIZATION, COOKIE, HOST, HeaderMap, HeaderName};
use kwitness_config::Network;
use kwitness_events::Timestamp;

const COOKIE_SECONDS: i64 = 12 * 3600;

/// A shared secret. It is compared by its hash, so the time that takes tells nothing about it.
#[derive(Clone)]
pub struct Token(hmac::Key, digest::Digest);

impl Token {
    pub fn new(text: &str) -> Result<Self, &'static str> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.len() < 16 || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "a token is one word of at least 16 ASCII characters; `openssl rand -hex 32` makes one",
            );
        }
        Ok(Self(
            hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes()),
            digest::digest(&digest::SHA256, text.as_bytes()),
        ))
    }

    pub fn is(&self, given: &str) -> bool {
        digest::digest(&digest::SHA256, given.as_bytes()).as_ref() == self.1.as_ref()
    }

    /// Whether the request has it in `Authorization: Bearer`.
    pub fn is_borne_by(&self, headers: &HeaderMap) -> bool {
        let parts =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        parts.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer") && self.is(token.trim())
        })
    }
}

/// A reverse proxy that authenticates users, and names them in a header.
pub struct ReverseProxy {
    pub user_header: HeaderName,
    pub networks: Vec<Network>,
}

pub struct Guard {
    pub token: Token,
    /// The names by which browsers reach the console, besides `localhost` and its own address.
    pub hosts: Vec<String>,
    pub reverse_proxy: Option<ReverseProxy>,
    pub has_tls: bool,
}

impl Guard {
    /// A page of another site can reach the console under that site's name, by DNS rebinding.
    pub(crate) fn knows_host(&self, headers: &HeaderMap, local: SocketAddr) -> bool {
        let authority =
            sole(headers, &HOST).and_then(|host| host.parse::<hyper::http::uri::Authority>().ok());
        authority.is_some_and(|authority| {
            let host = authority.host().trim_matches(['[', ']']);
            host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback() || ip == local.ip().to_canonical())
                || host.eq_ignore_ascii_case("localhost")
                || self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
        })
    }

    /// The user, if a reverse proxy is to name one.
    pub(crate) fn user(
        &self,
        headers: &HeaderMap,
        peer: SocketAddr,
    ) -> Result<Option<String>, &'static str> {
        let Some(proxy) = &self.reverse_proxy else { return Ok(None) };
        if !proxy.networks.iter().any(|network| network.contains(peer.ip())) {
            return Err("This console answers only through its reverse proxy.");
        }
        let user =
            sole(headers, &proxy.user_header).filter(|user| !user.is_empty() && user.len() <= 256);
        user.map(|user| Some(user.into())).ok_or("The reverse proxy did not name one user.")
    }

    pub(crate) fn is_signed_in(&self, headers: &HeaderMap, local: SocketAddr) -> bool {
        let name = cookie_name(local);
        let cookies =
            headers.get_all(COOKIE).iter().filter_map(|list| str::from_utf8(list.as_bytes()).ok());
        let mut own = cookies
            .flat_map(|list| list.split(';'))
            .filter_map(|cookie| cookie.trim().strip_prefix(&name)?.split_once('.'));
        self.token.is_borne_by(headers)
            || own.any(|(expiry, tag)| {
                expiry.parse().is_ok_and(|expiry: i64| expiry > now())
                    && hex::decode(tag).is_ok_and(|tag| {
                        hmac::verify(&self.token.0, expiry.as_bytes(), &tag).is_ok()
                    })
            })
    }

    /// `Lax` lets a link from a chat or a ticket work. No request changes anything.
    pub(crate) fn cookie(&self, headers: &HeaderMap, local: SocketAddr) -> String {
        let expiry = (now() + COOKIE_SECONDS).to_string();
        let tag = hex::encode(hmac::sign(&self.token.0, expiry.as_bytes()));
        let is_secure = self.has_tls
            || headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let secure = if is_secure { "; Secure" } else { "" };
        format!(
            "{}{expiry}.{tag}; Max-Age={COOKIE_SECONDS}; Path=/; HttpOnly; SameSite=Lax{secure}",
            cookie_name(local)
        )
    }
}

/// Browsers share cookies between the ports of a host.
fn cookie_name(local: SocketAddr) -> String {
    format!("kwitness-{}=", local.port())
}

fn now() -> i64 {
    Timestamp::now().millis() / 1000
}

fn sole<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    let mut values = headers.get_all(name).iter();
    str::from_utf8(values.next().filter(|_| values.next().is_none())?.as_bytes()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_expires_and_its_expiry_cannot_be_changed() {
        let token = Token::new("0123456789abcdef").expect("the token is long enough");
        let guard = Guard { token, hosts: Vec::new(), reverse_proxy: None, has_tls: false };
        let is_accepted = |claimed: i64, signed: i64| {
            let tag = hex::encode(hmac::sign(&guard.token.0, signed.to_string().as_bytes()));
            let cookie =
                format!("other=1; kwitness-1={claimed}.{tag}").parse().expect("it is ASCII");
            guard
                .is_signed_in(&HeaderMap::from_iter([(COOKIE, cookie)]), ([127, 0, 0, 1], 1).into())
        };
        let (past, future) = (now() - 1, now() + 600);
        assert!(
            is_accepted(future, future) && !is_accepted(past, past) && !is_accepted(future, past)
        );
    }
}
