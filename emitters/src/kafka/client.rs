//! Creates the librdkafka handle that the producer, the probe and topic look-ups work with.

use anyhow::Context as _;
use rdkafka::ClientConfig;
use rdkafka::producer::ThreadedProducer;

use super::acks::Acks;
use super::oidc::Oidc;

pub(super) type Client = ThreadedProducer<Acks>;

pub(super) fn create(settings: &ClientConfig) -> anyhow::Result<Client> {
    let (oidc, settings) = Oidc::take_from(settings).map_err(anyhow::Error::msg)?;
    let acks = Acks::new(settings.get("client.id").unwrap_or_default(), oidc);
    settings.create_with_context(acks).context("cannot create the Kafka producer")
}
