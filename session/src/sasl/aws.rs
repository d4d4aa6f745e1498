//! Finds the access key id in a login to Amazon MSK with IAM.
//!
//! Both forms of the login are a request with an AWS Signature Version 4, whose credential scope
//! starts with the key id. A message that names a credential twice claims nothing, because the
//! broker might verify the other one.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;

/// The mechanism `AWS_MSK_IAM` sends the request's parameters as a JSON object.
pub fn key_in_json(message: &str) -> Option<String> {
    let members = serde_json::Deserializer::from_str(message).deserialize_map(Members).ok()?;
    key_among(
        members.into_iter().map(|(name, value)| (name, value.as_str().unwrap_or_default().into())),
    )
}

/// With OAUTHBEARER, the token is a presigned URL in base64.
pub fn key_in_token(token: &str) -> Option<String> {
    let url =
        String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token.trim_end_matches('=')).ok()?).ok()?;
    let (_, query) = url.strip_prefix("https://")?.split_once('?')?;
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = query.split(['&', ';', '?', '#']).filter_map(|pair| pair.split_once('='));
    key_among(pairs.map(|(name, value)| (decode(name), decode(value))))
}

fn key_among(parameters: impl Iterator<Item = (String, String)>) -> Option<String> {
    let mut credentials =
        parameters.filter(|(name, _)| name.trim().to_lowercase() == "x-amz-credential");
    let ((_, scope), None) = (credentials.next()?, credentials.next()) else { return None };
    let [key, _date, _region, "kafka-cluster", "aws4_request"] =
        scope.split('/').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let is_key =
        (16..=128).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_key.then(|| key.into())
}

/// The members of an object, with any repeats.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(String, Value)>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCOPE: &str = "AKIAEXAMPLEEXAMPLE01/20261223/eu-west-1/kafka-cluster/aws4_request";

    #[test]
    fn a_credential_that_is_given_twice_names_nobody() {
        let json = |second: &str| {
            key_in_json(&format!(r#"{{"x-amz-credential":"{SCOPE}","{second}":"other"}}"#))
        };
        let token = |second: &str| {
            let url = format!(
                "https://kafka.example/?X-Amz-Credential={}&{second}=other",
                SCOPE.replace('/', "%2F")
            );
            key_in_token(&BASE64_URL_SAFE_NO_PAD.encode(url))
        };
        assert_eq!(
            [json("host"), token("Action")].map(Option::unwrap),
            ["AKIAEXAMPLEEXAMPLE01"; 2]
        );
        assert_eq!(
            [json("x-amz-credential"), json("X-Amz-Credential"), json("x-amz-cr\\u0065dential")],
            [None, None, None]
        );
        assert_eq!([token("x-amz-credential"), token("X-Amz-Cr%65dential")], [None, None]);
    }
}
