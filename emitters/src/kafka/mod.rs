//! The `kafka` emitter: the trail as a topic.

mod acks;
mod topic;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context as _;
use kwitness_config::{Error, FilePath, Servers, Settings};
use rdkafka::ClientConfig;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, Producer as _, ThreadedProducer};
use serde::Deserialize;

use self::acks::Acks;
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory};

pub const DEFAULT_TOPIC: &str = "kwitness-audit";

type Producer = ThreadedProducer<Acks>;

pub(crate) struct Factory;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    bootstrap_servers: Servers,
    #[serde(default = "default_topic")]
    topic: String,
    /// These three apply only when the emitter creates the topic.
    partitions: Option<u16>,
    replication_factor: Option<u16>,
    #[serde(default)]
    topic_config: BTreeMap<String, String>,
    #[serde(default)]
    properties: BTreeMap<String, String>,
}

fn default_topic() -> String {
    DEFAULT_TOPIC.into()
}

/// Properties that the emitter's promises rest on, with the values that keep them.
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

impl EmitterFactory for Factory {
    const KIND: &'static str = "kafka";
    type Config = Config;

    fn validate(&self, settings: &Settings) -> Result<Config, Error> {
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
        Ok(config)
    }

    fn probe(&self, config: &Config, context: &Context) -> anyhow::Result<()> {
        let producer = connect(&config.client(context))?;
        topic::exists(&producer, &config.topic, Duration::from_secs(5)).map(drop)
    }

    fn trail_topic(&self, config: &Config) -> Option<(Servers, String)> {
        Some((config.bootstrap_servers.clone(), config.topic.clone()))
    }

    fn build(&self, config: &Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        let client = config.client(context);
        Ok(Box::new(KafkaEmitter {
            producer: Some(connect(&client)?),
            topic_is_there: false,
            client,
            config: config.clone(),
            instance: context.instance.clone(),
        }))
    }
}

/// Asks librdkafka whether it takes a property. The error leaves out the value, which may be secret.
pub fn check_property(key: &str, value: &str) -> Result<(), String> {
    match ClientConfig::new().set(key, value).create_native_config() {
        Ok(_) => Ok(()),
        Err(KafkaError::ClientConfig(_, cause, ..)) => Err(cause),
        Err(_) => Err(format!("the value of `{key}` holds a NUL character")),
    }
}

impl Config {
    fn client(&self, context: &Context) -> ClientConfig {
        let mut client = ClientConfig::new();
        // Retrying for ever inside one producer is what keeps retries free of duplicates.
        if !self.properties.contains_key("delivery.timeout.ms") {
            client.set("message.timeout.ms", "0");
        }
        client.set("partitioner", "murmur2_random").set("allow.auto.create.topics", "false");
        client.set("enable.metrics.push", "false").set("reconnect.backoff.max.ms", "5000");
        client.extend(self.properties.clone());
        client.set("bootstrap.servers", self.bootstrap_servers.to_string());
        client.set("client.id", context.kafka_client_id());
        client.set("enable.idempotence", "true").set("acks", "all");
        client
    }
}

fn connect(client: &ClientConfig) -> anyhow::Result<Producer> {
    let acks = Acks::new(client.get("client.id").unwrap_or_default());
    client.create_with_context(acks).context("cannot create the Kafka producer")
}

struct KafkaEmitter {
    config: Config,
    client: ClientConfig,
    instance: String,
    producer: Option<Producer>,
    topic_is_there: bool,
}

impl Emitter for KafkaEmitter {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let producer = match &mut self.producer {
            Some(producer) => producer,
            absent => absent.insert(connect(&self.client)?),
        };
        if !self.topic_is_there {
            topic::ensure(producer, &self.client, &self.config, delivery)?;
            self.topic_is_there = true;
        }
        let outcome = send(producer, &self.config.topic, &self.instance, batch, delivery);
        if outcome.is_err() {
            // Some of the batch may still be queued in it, and the topic may be gone.
            (self.producer, self.topic_is_there) = (None, false);
        }
        outcome
    }
}

fn send(
    producer: &Producer,
    topic: &str,
    instance: &str,
    batch: &Batch,
    delivery: &Delivery,
) -> anyhow::Result<()> {
    let acks = producer.context();
    acks.take_trouble();
    for record in batch.records() {
        let key = record.head()?.session_id.unwrap_or(instance);
        loop {
            acks.expect_one();
            let Err((error, _)) =
                producer.send(BaseRecord::to(topic).key(key).payload(record.payload))
            else {
                break;
            };
            acks.settle_one();
            match error.rdkafka_error_code() {
                Some(RDKafkaErrorCode::QueueFull) => acks.wait_for_all(delivery)?,
                Some(RDKafkaErrorCode::MessageSizeTooLarge) => {
                    break delivery.reject(&record, "the event is larger than message.max.bytes");
                }
                _ => return Err(error).with_context(|| format!("cannot produce to {topic}")),
            }
        }
    }
    acks.wait_for_all(delivery).with_context(|| format!("cannot produce to {topic}"))
}
