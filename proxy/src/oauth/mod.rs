//! Reads the identity out of an OAuth bearer token, and verifies the token when there are keys.

mod base64;
mod keys;
mod signature;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use kwitness_config::material::Fault;
use kwitness_config::{OAuth, OpaqueTokens};
use kwitness_events::Timestamp;
use kwitness_session::sasl::{Bearer, Refusal, TokenInspector};
use serde_json::Value;

use self::base64::decode;
pub use self::keys::Keys;
use self::signature::Algorithm;

pub struct Tokens {
    config: OAuth,
    pub keys: Option<Arc<Keys>>,
}

impl Tokens {
    pub fn new(config: &OAuth) -> Result<Self, Fault> {
        Ok(Self { config: config.clone(), keys: Keys::new(config)?.map(Arc::new) })
    }

    fn verify(
        &self,
        token: &str,
        claims: &Value,
        keys: &Keys,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        if !claims.is_object() {
            return Err(Refusal::Malformed);
        }
        verify_signature(token, keys)?;
        let (now, skew) = (now.micros() as f64 / 1e6, self.config.clock_skew.0.as_secs_f64());
        let OAuth { issuer, audience, .. } = &self.config;
        let checks = [
            (claims["exp"].as_f64().is_some_and(|expiry| now < expiry + skew), Refusal::Expired),
            (claims["nbf"].as_f64().is_none_or(|start| now >= start - skew), Refusal::NotYetValid),
            (issuer.as_ref().is_none_or(|issuer| claims["iss"] == *issuer), Refusal::Issuer),
            (
                audience.is_empty()
                    || texts(&claims["aud"]).any(|named| audience.iter().any(|own| own == named)),
                Refusal::Audience,
            ),
        ];
        checks
            .into_iter()
            .try_for_each(|(holds, refusal)| if holds { Ok(()) } else { Err(refusal) })
    }
}

impl TokenInspector for Tokens {
    fn inspect(&self, token: Option<&str>, now: Timestamp) -> Bearer {
        let refuses_opaque = self.config.opaque_tokens == OpaqueTokens::Refuse;
        let refused = |is_refused: bool, why| Bearer {
            refusal: is_refused.then_some(why),
            ..Bearer::default()
        };
        let Some(token) = token else {
            return refused(refuses_opaque || self.keys.is_some(), Refusal::NoToken);
        };
        let parts: Vec<_> = token.split('.').collect();
        // An encrypted token has five parts, and shows as little as an opaque one.
        let is_jwt = !matches!(parts.len(), 1 | 5)
            && decode(parts[0]).is_some_and(|header| header.trim_ascii_start().starts_with(b"{"));
        if !is_jwt {
            return refused(refuses_opaque, Refusal::Opaque);
        }
        let claims = json(parts[1]);
        // Kafka's validator for signed tokens trims the name. The one for unsigned tokens does not.
        let is_signed = parts.get(2).is_some_and(|signature| !signature.is_empty());
        let name = (self.config.principal_claims.iter())
            .find_map(|name| claim(&claims, name).as_str().filter(|name| !trim(name).is_empty()))
            .map(|name| if is_signed { trim(name) } else { name });
        Bearer {
            name: name.map(Into::into),
            groups: self
                .config
                .groups_claim
                .as_ref()
                .map_or(Vec::new(), |name| texts(claim(&claims, name)).map(Into::into).collect()),
            refusal: self
                .keys
                .as_ref()
                .and_then(|keys| self.verify(token, &claims, keys, now).err()),
        }
    }
}

/// What is left of a verified JWT's life. One that is within the tolerated clock skew gets a second.
pub fn time_to_expiry(token: &str, now: Timestamp) -> Duration {
    let expiry =
        json(token.split('.').nth(1).unwrap_or_default())["exp"].as_f64().unwrap_or_default();
    Duration::from_secs_f64((expiry - now.micros() as f64 / 1e6).clamp(1.0, 1e9))
}

/// Of the header, only `alg`, `kid` and `crit` matter. Issuers add members of any type.
fn verify_signature(token: &str, keys: &Keys) -> Result<(), Refusal> {
    let [header, payload, signature] = token.split('.').collect::<Vec<_>>()[..] else {
        return Err(Refusal::Malformed);
    };
    let message = &token.as_bytes()[..header.len() + 1 + payload.len()];
    let signature =
        decode(signature).filter(|bytes| !bytes.is_empty()).ok_or(Refusal::Malformed)?;
    let header = json(header);
    let (algorithm, key_id) =
        (header["alg"].as_str().ok_or(Refusal::Malformed)?, header["kid"].as_str());
    Algorithm::named(algorithm).ok_or(Refusal::Algorithm)?;
    if texts(&header["crit"]).next().is_some() {
        return Err(Refusal::CriticalHeader);
    }
    let mut refusal = Refusal::UnknownKey;
    for key in keys.with_id(key_id) {
        match key.verify(algorithm, message, &signature) {
            // Without a key id, the right key may be one that the proxy has yet to fetch.
            Err(Refusal::Signature) if key_id.is_none() => {}
            Err(Refusal::Signature) => refusal = Refusal::Signature,
            verdict => return verdict,
        }
    }
    Err(refusal)
}

/// One part of a token, or null. As in Java, a byte that is not UTF-8 reads as U+FFFD.
fn json(part: &str) -> Value {
    let parse = |bytes: Vec<u8>| serde_json::from_str(&String::from_utf8_lossy(&bytes)).ok();
    decode(part).and_then(parse).unwrap_or_default()
}

/// Java's `String.trim`: it removes ASCII control characters and spaces, and no other white space.
fn trim(text: &str) -> &str {
    text.trim_matches(|c| c <= ' ')
}

/// A name with dots is first tried whole, since claims are often URLs.
fn claim<'a>(claims: &'a Value, name: &str) -> &'a Value {
    claims.get(name).unwrap_or_else(|| name.split('.').fold(claims, |object, step| &object[step]))
}

fn texts(value: &Value) -> impl Iterator<Item = &str> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .filter_map(Value::as_str)
}
