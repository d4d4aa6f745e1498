//! Creates the audit topic when it is missing.

use std::time::Duration;

use anyhow::{Context as _, anyhow, bail};
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::producer::Producer as _;

use super::acks::{Acks, PATIENCE};
use super::{Config, Producer};
use crate::Delivery;

pub(super) fn ensure(
    producer: &Producer,
    client: &ClientConfig,
    config: &Config,
    delivery: &Delivery,
) -> anyhow::Result<()> {
    // A short first wait reports a refused connection at once; the second suits a distant cluster.
    let brief = producer.client().fetch_metadata(Some(&config.topic), Duration::from_millis(500));
    if let (Err(_), Some(trouble)) = (brief, producer.context().take_trouble()) {
        delivery.failing(&trouble);
    }
    if exists(producer, &config.topic, PATIENCE)? {
        return Ok(());
    }
    create(client, config).with_context(|| format!("cannot create the topic {}", config.topic))
}

pub(super) fn exists(producer: &Producer, topic: &str, timeout: Duration) -> anyhow::Result<bool> {
    let metadata = producer.client().fetch_metadata(Some(topic), timeout).map_err(|error| {
        anyhow!(
            "cannot reach the cluster: {}",
            producer.context().take_trouble().unwrap_or(error.to_string())
        )
    })?;
    match metadata.topics().first().and_then(|topic| topic.error()).map(RDKafkaErrorCode::from) {
        None | Some(RDKafkaErrorCode::LeaderNotAvailable) => Ok(true),
        Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(false),
        Some(error) => bail!("cannot use the topic {topic}: {error}"),
    }
}

fn create(client: &ClientConfig, config: &Config) -> anyhow::Result<()> {
    let admin: AdminClient<_> =
        client.create_with_context(Acks::new(client.get("client.id").unwrap_or_default()))?;
    let or_broker_default = |number: Option<u16>| number.map_or(-1, i32::from);
    let replication = TopicReplication::Fixed(or_broker_default(config.replication_factor));
    let mut topic = NewTopic::new(&config.topic, or_broker_default(config.partitions), replication);
    topic.config =
        config.topic_config.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
    let options =
        AdminOptions::new().request_timeout(Some(PATIENCE * 2)).operation_timeout(Some(PATIENCE));
    match futures_executor::block_on(admin.create_topics([&topic], &options))?.pop() {
        Some(Err((_, RDKafkaErrorCode::TopicAlreadyExists)) | Ok(_)) | None => Ok(()),
        Some(Err((_, error))) => Err(error.into()),
    }
}
