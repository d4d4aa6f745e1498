//! Looks the audit topic up, and creates it when it is missing.

use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail};
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::metadata::Metadata;
use rdkafka::producer::Producer as _;

use super::acks::{Acks, BROKER_TIMEOUT};
use super::client::Client;
use super::config::Config;
use super::oidc::Oidc;
use crate::Delivery;

const SHORT_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) fn ensure(
    client: &Client,
    settings: &ClientConfig,
    config: &Config,
    delivery: &Delivery,
) -> anyhow::Result<()> {
    let metadata = look_up(client, &config.topic, BROKER_TIMEOUT, |cause| delivery.failing(cause))?;
    match exists(&metadata, &config.topic)? {
        true => Ok(()),
        false => create(settings, config, &metadata, false),
    }
}

/// Fetches the topic's metadata. It retries for `limit` while the brokers are merely slow, but only
/// for [`BROKER_TIMEOUT`] if a connection has failed. Connection errors go to `report` at once.
pub(super) fn look_up(
    client: &Client,
    topic: &str,
    limit: Duration,
    report: impl Fn(&str),
) -> anyhow::Result<Metadata> {
    let (start, mut wait, mut cause) = (Instant::now(), SHORT_TIMEOUT, None);
    while start.elapsed() < if cause.is_some() { BROKER_TIMEOUT } else { limit } {
        match client.client().fetch_metadata(Some(topic), wait) {
            Ok(metadata) => return Ok(metadata),
            Err(KafkaError::MetadataFetch(
                RDKafkaErrorCode::OperationTimedOut | RDKafkaErrorCode::BrokerTransportFailure,
            )) => {}
            Err(error) => {
                let cause = client.context().take_connection_error().unwrap_or(error.to_string());
                bail!("cannot reach the cluster: {cause}");
            }
        }
        // librdkafka reports each cause only once in a while, so the last one is kept.
        cause = client.context().take_connection_error().inspect(|cause| report(cause)).or(cause);
        wait = BROKER_TIMEOUT;
    }
    let cause = cause.unwrap_or_else(|| format!("no broker has answered within {limit:?}"));
    bail!("cannot reach the cluster: {cause}")
}

pub(super) fn exists(metadata: &Metadata, topic: &str) -> anyhow::Result<bool> {
    match metadata.topics().first().and_then(|topic| topic.error()).map(RDKafkaErrorCode::from) {
        None | Some(RDKafkaErrorCode::LeaderNotAvailable) => Ok(true),
        Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(false),
        Some(error @ RDKafkaErrorCode::TopicAuthorizationFailed) => {
            bail!("the emitter's principal lacks WRITE on the topic {topic}: {error}")
        }
        Some(error) => bail!("cannot use the topic {topic}: {error}"),
    }
}

/// Looks in the topic's metadata for the reason why nothing is acknowledged. Returns an error if
/// waiting cannot help.
pub(super) fn diagnose(client: &Client, topic: &str) -> Result<Option<String>, String> {
    let Ok(metadata) = client.client().fetch_metadata(Some(topic), SHORT_TIMEOUT) else {
        return Ok(None);
    };
    if !exists(&metadata, topic).map_err(|error| error.to_string())? {
        return Err("the topic no longer exists".into());
    }
    let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
    Ok(partitions.find_map(|partition| {
        let (id, in_sync, all) =
            (partition.id(), partition.isr().len(), partition.replicas().len());
        let state = match partition.leader() {
            ..0 => "no leader".into(),
            _ if in_sync < all => format!("{in_sync} of {all} replicas in sync"),
            _ => return None,
        };
        Some(format!("the brokers acknowledge nothing, and partition {id} of {topic} has {state}"))
    }))
}

/// Creates the audit topic. With `validate_only`, the brokers only check whether they would create
/// it.
pub(super) fn create(
    settings: &ClientConfig,
    config: &Config,
    cluster: &Metadata,
    validate_only: bool,
) -> anyhow::Result<()> {
    let context = || format!("the topic {} is missing and cannot be created", config.topic);
    let (oidc, settings) = Oidc::take_from(settings).map_err(anyhow::Error::msg)?;
    if oidc.is_used() {
        // The admin client of the `rdkafka` crate never calls the token callback.
        return Err(anyhow!("the emitter creates no topic with OAUTHBEARER; create it beforehand")
            .context(context()));
    }
    let acks = Acks::new(settings.get("client.id").unwrap_or_default(), oidc);
    let admin: AdminClient<_> = settings.create_with_context(acks).with_context(context)?;
    let or_broker_default = |number: Option<u16>| number.map_or(-1, i32::from);
    let replication = TopicReplication::Fixed(or_broker_default(config.replication_factor));
    let mut topic = NewTopic::new(&config.topic, or_broker_default(config.partitions), replication);
    topic.config =
        config.topic_config.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
    let options = AdminOptions::new()
        .request_timeout(Some(BROKER_TIMEOUT * 2))
        .operation_timeout(Some(BROKER_TIMEOUT))
        .validate_only(validate_only);
    let results = futures_executor::block_on(admin.create_topics([&topic], &options));
    let Some(Err((_, error))) = results.with_context(context)?.pop() else { return Ok(()) };
    let cause = match error {
        RDKafkaErrorCode::TopicAlreadyExists => return Ok(()),
        RDKafkaErrorCode::TopicAuthorizationFailed
        | RDKafkaErrorCode::ClusterAuthorizationFailed => {
            format!("the emitter's principal lacks CREATE on it: {error}")
        }
        RDKafkaErrorCode::InvalidReplicationFactor => {
            let brokers = cluster.brokers().len();
            let wanted = config.replication_factor.map_or_else(
                || "default.replication.factor asks for more replicas".into(),
                |count| format!("replicationFactor asks for {count} replicas"),
            );
            format!("{wanted}, and the number of brokers is {brokers}: {error}")
        }
        RDKafkaErrorCode::InvalidConfig => format!("the brokers refuse its topicConfig: {error}"),
        _ => error.to_string(),
    };
    Err(anyhow!(cause).context(context()))
}
