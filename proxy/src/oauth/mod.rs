//! Reads the identity out of an OAuth bearer token, and verifies the token when there are keys.

mod keys;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jsonwebtoken::Validation;
use kwitness_config::material::Fault;
use kwitness_config::{OAuth, OpaqueTokens};
use kwitness_events::Timestamp;
use serde_json::Value;

pub use self::keys::Keys;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

pub struct Tokens {
    config: OAuth,
    pub keys: Option<Arc<Keys>>,
}

/// What a token says. Until the broker accepts the token, it is only a claim.
#[derive(Debug, Default, PartialEq)]
pub struct Bearer {
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub refusal: Option<Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the message holds no bearer token")]
    NoToken,
    #[error("the token is not a JWT")]
    Opaque,
    #[error("the token is unsigned or malformed")]
    Malformed,
    #[error("the token's key is not among the issuer's")]
    UnknownKey,
    #[error("the token's signature is wrong")]
    Signature,
    #[error("the token has expired, or has no expiry")]
    Expired,
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token is from another issuer")]
    Issuer,
    #[error("the token is for another audience")]
    Audience,
}

impl Tokens {
    pub fn new(config: &OAuth) -> Result<Self, Fault> {
        Ok(Self { config: config.clone(), keys: Keys::new(config)?.map(Arc::new) })
    }

    /// `token` is `None` when the client's message does not parse.
    pub fn inspect(&self, token: Option<&str>, now: Timestamp) -> Bearer {
        let refuses_opaque = self.config.opaque_tokens == OpaqueTokens::Refuse;
        let refused = |is_refused: bool, why| Bearer {
            refusal: is_refused.then_some(why),
            ..Bearer::default()
        };
        let Some(token) = token else {
            return refused(refuses_opaque || self.keys.is_some(), Refusal::NoToken);
        };
        let parts: Vec<_> = token.split('.').collect();
        let decode = |part: &str| BASE64.decode(part.replace('+', "-").replace('/', "_")).ok();
        // An encrypted token has five parts, and shows as little as an opaque one.
        let is_jwt = !matches!(parts.len(), 1 | 5)
            && decode(parts[0]).is_some_and(|header| header.trim_ascii_start().starts_with(b"{"));
        if !is_jwt {
            return refused(refuses_opaque, Refusal::Opaque);
        }
        let claims: Value = decode(parts[1])
            .and_then(|json| serde_json::from_slice(&json).ok())
            .unwrap_or_default();
        let name =
            self.config.principal_claims.iter().find_map(|name| {
                claim(&claims, name).as_str().filter(|name| !name.trim().is_empty())
            });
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

    fn verify(
        &self,
        token: &str,
        claims: &Value,
        keys: &Keys,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Refusal::Malformed)?;
        // The crate checks the signature, and that the algorithm fits the key. Time is checked below.
        let mut signature_only = Validation::new(header.alg);
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);
        signature_only.required_spec_claims.clear();
        let candidates = keys.with_id(header.kid.as_deref());
        if !candidates
            .iter()
            .any(|key| jsonwebtoken::decode::<Value>(token, key, &signature_only).is_ok())
        {
            return Err(if candidates.is_empty() || header.kid.is_none() {
                Refusal::UnknownKey
            } else {
                Refusal::Signature
            });
        }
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
