//! The settings of the `kafka` emitter, and the librdkafka properties that follow from them.

use std::collections::BTreeMap;
use std::path::Path;

use kwitness_config::material::Fault;
use kwitness_config::{ClientTls, Error, FilePath, Servers, Settings, TlsVersion};
use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use rdkafka::producer::BaseProducer;
use serde::Deserialize;

use super::acks::Acks;
use super::oidc::{self, Oidc};

/// The audit topic that the emitter writes to unless `topic` names another.
pub const DEFAULT_TOPIC: &str = "kwitness-audit";

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    pub(super) bootstrap_servers: Servers,
    #[serde(default = "default_topic")]
    pub(super) topic: String,
    /// These three apply only when the emitter creates the topic.
    pub(super) partitions: Option<u16>,
    pub(super) replication_factor: Option<u16>,
    #[serde(default)]
    pub(super) topic_config: BTreeMap<String, String>,
    tls: Option<ClientTls>,
    #[serde(default)]
    properties: BTreeMap<String, String>,
}

fn default_topic() -> String {
    DEFAULT_TOPIC.into()
}

/// The producer properties that the delivery guarantee depends on, each with the values that a user
/// may set. An empty list allows none.
const FIXED: &[(&str, &[&str])] = &[
    ("acks", &["all", "-1"]),
    ("request.required.acks", &["all", "-1"]),
    ("enable.idempotence", &["true"]),
    ("delivery.report.only.error", &["false"]),
    ("client.id", &[]),
    ("transactional.id", &[]),
    ("bootstrap.servers", &[]),
    ("metadata.broker.list", &[]),
];

/// librdkafka has no property for the lowest version of TLS, but its list of cipher suites applies
/// to TLS 1.2 only. OpenSSL offers this one only with a pre-shared key, and librdkafka has none.
const NO_TLS_1_2_SUITE: &str = "PSK-AES256-GCM-SHA384";

impl Config {
    pub(super) fn validate(settings: &Settings) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct AsPaths {
            #[serde(default)]
            properties: BTreeMap<String, FilePath>,
        }
        let mut config: Config = settings.parse()?;
        let is_legal = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        if !(1..=249).contains(&config.topic.len()) || !config.topic.chars().all(is_legal) {
            return Err(settings
                .error("topic", "a topic name is 1 to 249 letters, digits, `.`, `-` or `_`"));
        }
        let paths = settings.parse::<AsPaths>()?.properties;
        for (key, value) in &mut config.properties {
            let wrong = |cause: String| settings.error(&format!("properties.{key}"), cause);
            if FIXED
                .iter()
                .any(|(fixed, kept)| fixed == key && !kept.contains(&value.to_lowercase().as_str()))
            {
                return Err(wrong(format!("the emitter sets `{key}` itself")));
            }
            if key.ends_with(".location") && value != "probe" {
                *value = paths[key].0.to_string_lossy().into_owned();
            }
            check_property(key, value).map_err(wrong)?;
        }
        let client = config
            .client_without_servers()
            .map_err(|fault| settings.error(&format!("tls.{}", fault.key), fault.cause))?;
        check_mechanism(&client)
            .and_then(|()| check_together(&client))
            .map_err(|cause| settings.error("properties", cause))?;
        Ok(config)
    }

    /// The librdkafka configuration. Each call reads the files under `tls` again, so a new producer
    /// gets renewed certificates.
    pub(super) fn client(&self, client_id: &str) -> Result<ClientConfig, Fault> {
        let mut client = self.client_without_servers()?;
        client.set("bootstrap.servers", self.bootstrap_servers.to_string());
        client.set("client.id", client_id);
        Ok(client)
    }

    /// The certificates and keys that a producer reads when it is made.
    pub(super) fn credential_files(&self) -> impl Iterator<Item = &Path> {
        let locations = self.properties.iter().filter(|(key, _)| key.ends_with(".location"));
        locations.map(|(_, path)| Path::new(path)).chain(self.tls.iter().flat_map(ClientTls::files))
    }

    fn client_without_servers(&self) -> Result<ClientConfig, Fault> {
        let mut client = ClientConfig::new();
        // Never time out. Idempotence prevents duplicates only while the same producer does the
        // retrying.
        if !self.properties.contains_key("delivery.timeout.ms") {
            client.set("message.timeout.ms", "0");
        }
        client.set("partitioner", "murmur2_random").set("allow.auto.create.topics", "false");
        client.set("enable.metrics.push", "false").set("reconnect.backoff.max.ms", "5000");
        client.extend(self.properties.clone());
        client.set("enable.idempotence", "true").set("acks", "all");
        if let Some(tls) = &self.tls {
            let protocol = if uses_sasl(&client) { "sasl_ssl" } else { "ssl" };
            client.set("security.protocol", protocol);
            if let Some(cas) = tls.cas()? {
                client.set("ssl.ca.pem", cas.pem());
            }
            if let Some(identity) = tls.identity()? {
                client.set("ssl.certificate.pem", identity.chain.pem());
                client.set("ssl.key.pem", identity.key_pem());
            }
            if tls.min_version == TlsVersion::Tls13 {
                client.set("ssl.cipher.suites", NO_TLS_1_2_SUITE);
            }
        }
        Ok(client)
    }
}

/// Asks librdkafka whether it takes a property. The error leaves out the value, which may be secret.
pub fn check_property(key: &str, value: &str) -> Result<(), String> {
    if oidc::PROPERTIES.contains(&key) {
        return Ok(());
    }
    match ClientConfig::new().set(key, value).create_native_config() {
        Ok(_) => Ok(()),
        Err(KafkaError::ClientConfig(_, cause, ..)) => Err(cause),
        Err(_) => Err(format!("the value of `{key}` holds a NUL character")),
    }
}

fn uses_sasl(client: &ClientConfig) -> bool {
    client.get("security.protocol").is_some_and(|name| name.to_lowercase().starts_with("sasl"))
}

/// Rejects a SASL mechanism that this build cannot use. librdkafka would accept any name, and with
/// OAUTHBEARER it would wait for ever for a token unless it is told where to fetch one.
pub fn check_mechanism(client: &ClientConfig) -> Result<(), String> {
    let named = client.get("sasl.mechanism").or(client.get("sasl.mechanisms"));
    let unsigned = client.get("enable.sasl.oauthbearer.unsecure.jwt");
    let gets_token =
        Oidc::is_chosen(client) || unsigned.is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let lacking = match named {
        _ if !uses_sasl(client) => return Ok(()),
        Some("PLAIN" | "SCRAM-SHA-256" | "SCRAM-SHA-512") => return Ok(()),
        Some("OAUTHBEARER") if gets_token => return Ok(()),
Some("OAUTHBEARER") => return Err("OAUTHBEARER needs sasl.oauthbearer.method=oidc, with the token endpoint and the client's id and secret".into()),
        Some(name) => name,
        None => "GSSAPI, which is the default",
    };
    Err(format!(
        "this build lacks the SASL mechanism {lacking}; \
         set sasl.mechanism to PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER"
    ))
}

/// Creates a trial producer, because librdkafka finds some errors only then, such as a missing
/// password or certificate file. It has no bootstrap servers, so it connects to nothing.
fn check_together(client: &ClientConfig) -> Result<(), String> {
    let (_, client) = Oidc::take_from(client)?;
    match client.create_with_context::<_, BaseProducer<Acks>>(Acks::new("", Oidc::default())) {
        Ok(_) => Ok(()),
        Err(KafkaError::ClientCreation(cause) | KafkaError::ClientConfig(_, cause, ..)) => {
            Err(cause)
        }
        Err(other) => Err(other.to_string()),
    }
}
