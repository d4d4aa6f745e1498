//! Omits fields from an event, and replaces principals and addresses with pseudonyms.
//!
//! A pseudonym is a truncated HMAC of the real value, so the same key always gives the same
//! pseudonym and events can still be joined. Values are found by field name at any depth, because
//! recorded requests and responses contain principals too.

use std::net::{IpAddr, SocketAddr};

use aws_lc_rs::hmac;
use serde_json::{Map, Value};

#[derive(Debug, Default, PartialEq)]
pub struct Redaction {
    /// The dotted paths of the fields to omit. Where a path reaches a list, it applies to every
    /// item.
    pub omit: Vec<String>,
    pub pseudonyms: Option<Pseudonyms>,
}

#[derive(Clone, PartialEq)]
pub struct Pseudonyms {
    pub key: Vec<u8>,
    pub principals: bool,
    pub addresses: bool,
}

impl std::fmt::Debug for Pseudonyms {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Pseudonyms")
    }
}

/// Fields that name a principal, at any depth.
const NAMES: &[&str] = &[
    "principal",
    "brokerPrincipal",
    "accessKeyId",
    "authorizedId",
    "attemptedAuthorizedId",
    "tokenId",
    "subject",
    "sans",
    "serial",
    "fingerprint",
    "principalFilter",
    "principalName",
    "ownerPrincipalName",
    "tokenRequesterPrincipalName",
    "user",
    "entityName",
    "match",
];
/// Fields that hold a client's address.
const ADDRESSES: &[&str] = &["peerAddress", "peerIp", "host", "hostFilter", "clientHost"];
/// Fields that name a principal where the resource is a user or a delegation token.
const OF_USERS: &[&str] = &["resourceName", "resourceNameFilter", "name", "names"];
/// A broker's error message can quote a principal or an address, so it is removed.
const MESSAGE: &str = "errorMessage";

impl Redaction {
    /// The fields without which an event could not be ordered, counted or verified.
    pub const KEPT: &[&str] = &[
        "timestamp",
        "event",
        "v",
        "seq",
        "processUuid",
        "processAgeMicros",
        "instanceName",
        "sessionId",
        "count",
        "prev",
    ];

    pub(crate) fn apply(&self, event: &mut Map<String, Value>) {
        if let Some(pseudonyms) = &self.pseudonyms {
            pseudonyms.apply(event);
        }
        self.omit.iter().for_each(|path| omit(event, path));
    }
}

fn omit(object: &mut Map<String, Value>, path: &str) {
    // A key may hold dots itself, as configuration names do.
    object.shift_remove(path);
    let Some((step, rest)) = path.split_once('.') else { return };
    let inner = match object.get_mut(step) {
        Some(Value::Array(items)) => items.as_mut_slice(),
        Some(value) => std::slice::from_mut(value),
        None => &mut [],
    };
    inner.iter_mut().filter_map(Value::as_object_mut).for_each(|inner| omit(inner, rest));
}

impl Pseudonyms {
    fn apply(&self, event: &mut Map<String, Value>) {
        let resource_type =
            event.get("resourceType").and_then(Value::as_str).unwrap_or_default().to_owned();
        let api = event.get("api").and_then(Value::as_str).unwrap_or_default();
        let also: &[&str] = match resource_type.as_str() {
            "User" | "DelegationToken" => OF_USERS,
            "Quota" => &["names"],
            _ if api.ends_with("UserScramCredentials") => OF_USERS,
            _ => &[],
        };
        if let (Some(Value::String(entity)), "Quota") =
            (event.get_mut("resourceName"), resource_type.as_str())
        {
            let part = |part: &str| match part.split_once('=') {
                Some((kind @ ("user" | "client-id" | "ip"), name)) => {
                    format!("{kind}={}", self.of_name_or_address(name))
                }
                _ => self.of_name(part),
            };
            *entity = entity.split(',').map(part).collect::<Vec<_>>().join(",");
        }
        self.walk(event, also);
    }

    fn walk(&self, object: &mut Map<String, Value>, also: &[&str]) {
        object.shift_remove(MESSAGE);
        let is_acl_on_user = ["resourceType", "resourceTypeFilter"].iter().any(|field| {
            matches!(object.get(*field).and_then(Value::as_str), Some("USER" | "DELEGATION_TOKEN"))
        });
        let also = match object.get("issuer") {
            _ if is_acl_on_user => OF_USERS,
            // A self-signed certificate names its holder twice.
            Some(issuer) if object.get("subject") == Some(issuer) => &["issuer"],
            _ => also,
        };
        for (key, value) in object {
            let values = if let Value::Array(items) = value {
                items.as_mut_slice()
            } else {
                std::slice::from_mut(value)
            };
            for value in values {
                match value {
                    Value::Object(inner) => self.walk(inner, also),
                    Value::String(text) if ADDRESSES.contains(&key.as_str()) => {
                        *text = self.of_address(text)
                    }
                    Value::String(text)
                        if NAMES.contains(&key.as_str()) || also.contains(&key.as_str()) =>
                    {
                        *text = self.of_name_or_address(text);
                    }
                    _ => {}
                }
            }
        }
    }

    fn of_name_or_address(&self, text: &str) -> String {
        match self.addresses && text.parse::<IpAddr>().is_ok() {
            true => self.of_address(text),
            false => self.of_name(text),
        }
    }

    /// `alice` and `User:alice` get the same pseudonym, so logins and requests can still be joined.
    pub fn of_name(&self, text: &str) -> String {
        let kind = ["User:", "DelegationToken:", "AwsAccessKey:"]
            .into_iter()
            .find(|kind| text.starts_with(kind))
            .unwrap_or("");
        match &text[kind.len()..] {
            name if self.principals && !matches!(name, "*" | "ANONYMOUS" | "<default>") => {
                format!("{kind}{}", self.tag(name))
            }
            _ => text.into(),
        }
    }

    /// The pseudonym of an address. A port is kept.
    pub fn of_address(&self, text: &str) -> String {
        match text.parse::<SocketAddr>() {
            _ if !self.addresses || text == "*" => text.into(),
            Ok(address) => format!("{}:{}", self.tag(&address.ip().to_string()), address.port()),
            Err(_) => self.tag(text),
        }
    }

    /// Whether `text` is a pseudonym.
    pub fn is_tag(text: &str) -> bool {
        text.strip_prefix("p-")
            .is_some_and(|tag| tag.len() == 24 && tag.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }

    /// Whether a principal has a pseudonym in place of its name.
    pub fn hides_principal(principal: &str) -> bool {
        Self::is_tag(principal.split_once(':').map_or(principal, |(_, name)| name))
    }

    fn tag(&self, text: &str) -> String {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.key), text.as_bytes());
        format!("p-{}", hex::encode(&tag.as_ref()[..12]))
    }
}
