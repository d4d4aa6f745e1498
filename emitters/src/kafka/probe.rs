//! Finds out for `kwitness check` whether the emitter could write, without creating or appending anything.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use rdkafka::ClientConfig;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::producer::{BaseRecord, Producer as _};

use super::client::{self, Client};
use super::config::Config;
use super::topic;
use crate::{Context, Unchecked};

/// How long each step waits for brokers that are slow and report no error.
const STEP_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) fn probe(config: &Config, context: &Context) -> anyhow::Result<()> {
    let (name, settings) = (&config.topic, config.client(context.kafka_client_id())?);
    // Turn idempotence off. An idempotent producer without any WRITE permission fails before it has
    // looked the topic up.
    let mut plain = settings.clone();
    plain.set("enable.idempotence", "false").set("acks", "2").set("retries", "0");
    plain.remove("request.required.acks").remove("message.send.max.retries");
    let client = client::create(&plain)?;
    let metadata = topic::look_up(&client, name, STEP_TIMEOUT, |_| {})?;
    let exists = topic::exists(&metadata, name)?;
    if !exists {
        topic::create(&plain, config, &metadata, true)?;
    }
    if exists && is_apache_kafka(&client) {
        return try_writing(&client, name);
    }
    ensure_producer_id_is_not_denied(settings, name)?;
    Err(Unchecked(match exists {
        true => format!("the topic {name} exists, but WRITE is checked only on Apache Kafka"),
        false => {
            format!("the topic {name} can be created, but WRITE is checked only once it exists")
        }
    })
    .into())
}

/// Produces with `acks=2`. A broker authorizes a request first, and then refuses that value with
/// INVALID_REQUIRED_ACKS before it appends anything.
fn try_writing(client: &Client, topic: &str) -> anyhow::Result<()> {
    let message = BaseRecord::with_opaque_to(topic, 0).key("kwitness-check").payload("");
    client.send(message).map_err(|(error, _)| error)?;
    let acks = client.context();
    let Some((_, outcome)) = acks.take_reports(STEP_TIMEOUT).pop() else {
        let cause = acks.take_connection_error().unwrap_or("its leader does not answer".into());
        bail!("cannot produce to {topic}: {cause}");
    };
    let Err(error) = outcome else { return Ok(()) };
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::InvalidRequiredAcks) => Ok(()),
        Some(code @ RDKafkaErrorCode::TopicAuthorizationFailed) => Err(lacks_write(topic, code)),
        _ => bail!("cannot produce to {topic}: {error}"),
    }
}

/// Guesses from the cluster id, which in Apache Kafka is a UUID in 22 characters of base64. It
/// matters because another implementation of the protocol might append the record with `acks=2`.
fn is_apache_kafka(client: &Client) -> bool {
    let is_base64 = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    let id = client.client().fetch_cluster_id(STEP_TIMEOUT);
    id.is_some_and(|id| id.len() == 22 && id.chars().all(is_base64))
}

/// Brokers deny a producer id to a principal that has WRITE on no topic at all.
fn ensure_producer_id_is_not_denied(mut settings: ClientConfig, topic: &str) -> anyhow::Result<()> {
    let client = client::create(settings.set("statistics.interval.ms", "100"))?;
    let deadline = Instant::now() + STEP_TIMEOUT;
    while !client.context().has_producer_id() && Instant::now() < deadline {
        match client.client().fatal_error() {
            Some((code @ RDKafkaErrorCode::ClusterAuthorizationFailed, _)) => {
                return Err(lacks_write(topic, code));
            }
            Some((_, cause)) => bail!("cannot get a producer id: {cause}"),
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    Ok(())
}

fn lacks_write(topic: &str, code: RDKafkaErrorCode) -> anyhow::Error {
    anyhow!("the emitter's principal lacks WRITE on the topic {topic}: {code}")
}
