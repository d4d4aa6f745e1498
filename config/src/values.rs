//! The types of single values, such as addresses, durations and sizes. Each is validated when it is
//! parsed.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

macro_rules! from_text {
    ($($name:ident $types:tt,)+) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.trim().parse().map_err(serde::de::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": $types})
            }
        }
    )+};
}

from_text! {
    Address ["string"],
    HostPattern ["string"],
    Span ["string", "integer"],
    Interval ["string"],
    Size ["string", "integer"],
    Glob ["string"],
    Regex ["string"],
    Network ["string"],
}

/// A host name or IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// An IPv6 address is held without brackets, as Kafka's protocol carries it.
    pub host: String,
    pub port: u16,
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Kafka's own files put a listener name in front, such as `PLAINTEXT://`.
        let plain = text.split_once("://").map_or(text, |(_, rest)| rest).trim_end_matches('/');
        let wrong = |why: &str| format!("`{text}` is not HOST:PORT: {why}");
        let (host, port) = plain.rsplit_once(':').ok_or_else(|| wrong("the port is missing"))?;
        let port = port.parse().map_err(|_| wrong("a port is a number up to 65535"))?;
        if host.contains(':') && !host.starts_with('[') {
            return Err(wrong("put an IPv6 address in brackets, as in [::1]:9092"));
        }
        Ok(Self { host: parse_host(host).map_err(|why| wrong(&why))?, port })
    }
}

pub(crate) fn parse_host(text: &str) -> Result<String, String> {
    let host = text.trim().trim_start_matches('[').trim_end_matches(']');
    let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
    match host {
        "" => Err("the host is missing".into()),
        _ if is_name || host.parse::<Ipv6Addr>().is_ok() => Ok(host.into()),
        _ => Err(format!("`{host}` is not a host name or IP address")),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// A host name or IP address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Host(pub String);

impl TryFrom<String> for Host {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        parse_host(&text).map(Self)
    }
}

/// A host name with `{nodeId}` in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPattern {
    before: String,
    after: String,
}

impl Default for HostPattern {
    /// Stands for no pattern: these names can never exist (RFC 2606).
    fn default() -> Self {
        Self { before: String::new(), after: ".invalid".into() }
    }
}

impl HostPattern {
    pub fn host_of(&self, node_id: i32) -> String {
        format!("{}{node_id}{}", self.before, self.after)
    }

    /// `host` is in lower case, as TLS server names arrive.
    pub fn node_of(&self, host: &str) -> Option<i32> {
        let digits = host.strip_prefix(&self.before)?.strip_suffix(&self.after)?;
        digits.parse().ok().filter(|id: &i32| *id >= 0 && id.to_string() == digits)
    }
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (before, after) =
            text.split_once("{nodeId}").ok_or(format!("`{text}` has no {{nodeId}} in it"))?;
        let pattern = Self { before: before.to_lowercase(), after: after.to_lowercase() };
        parse_host(&pattern.host_of(0)).map(|_| pattern)
    }
}

/// One or more `HOST:PORT`, as a list or separated by commas.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "Vec<String>")]
#[schemars(extend("type" = ["array", "string"]))]
pub struct Servers(pub Vec<Address>);

impl TryFrom<Vec<String>> for Servers {
    type Error = String;

    fn try_from(items: Vec<String>) -> Result<Self, String> {
        let words = items.iter().flat_map(|item| item.split([',', ' ', '\t', '\n']));
        let servers: Vec<_> =
            words.filter(|word| !word.is_empty()).map(str::parse).collect::<Result<_, _>>()?;
        if servers.is_empty() {
            Err("name at least one HOST:PORT".into())
        } else {
            Ok(Self(servers))
        }
    }
}

impl fmt::Display for Servers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Address::to_string).collect::<Vec<_>>().join(","))
    }
}

/// A number, or an inclusive range such as `9193-9224`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span(pub RangeInclusive<i32>);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err(format!("`{text}` is not a number or a rising range such as 9193-9224")),
        }
    }
}

/// A length of time such as `500ms`, `30s` or `1h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval(pub Duration);

impl Interval {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            // humantime reads `1M` as a month, which nobody who capitalized a minute would expect.
            Ok(_) if text.ends_with('M') => {
                Err(format!("`{text}` is ambiguous; write `m` for minutes"))
            }
            Ok(duration) if duration <= Duration::from_secs(10 * 366 * 86_400) => {
                Ok(Self(duration))
            }
            Ok(_) => Err(format!("`{text}` is more than ten years")),
            Err(_) => Err(format!("`{text}` is not a length of time such as 500ms, 30s or 1h")),
        }
    }
}

/// A number of bytes such as `64MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl Size {
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0))
            .map_err(|_| format!("`{text}` is not a size such as 64MiB or 10GiB"))
    }
}

/// A pattern for a whole name, in which `*` is any text and `?` any one character.
#[derive(Clone, Debug, PartialEq)]
pub struct Glob(wildmatch::WildMatch);

impl Glob {
    pub fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}

impl FromStr for Glob {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(wildmatch::WildMatch::new(text)))
    }
}

#[derive(Clone, Debug)]
pub struct Regex(pub regex::Regex);

impl PartialEq for Regex {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl FromStr for Regex {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        regex::Regex::new(text).map(Self).map_err(|error| {
            let error = error.to_string();
            format!(
                "`{text}` is not a regular expression: {}",
                error.lines().last().unwrap_or_default()
            )
        })
    }
}

/// An IP address, or a network such as `10.0.0.0/8`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(ipnet::IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    /// Every address of the network, its first and last included.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        match self.0 {
            ipnet::IpNet::V4(net) => {
                ipnet::IpAddrRange::from(ipnet::Ipv4AddrRange::new(net.network(), net.broadcast()))
            }
            ipnet::IpNet::V6(net) => {
                ipnet::Ipv6AddrRange::new(net.network(), net.broadcast()).into()
            }
        }
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(Into::into));
        network
            .map(Self)
            .ok_or_else(|| format!("`{text}` is not an IP address or a network such as 10.0.0.0/8"))
    }
}

/// A path. A relative one starts at the folder of the configuration file.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub struct FilePath(pub PathBuf);

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq, Deserialize, JsonSchema)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[redacted]")
    }
}
