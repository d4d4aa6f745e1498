//! The `kafka` emitter, which produces each event as one record to the audit topic.
//!
//! The record key is the session id, so a session's events stay in order within one partition. The
//! producer is idempotent and uses `acks=all`, and a batch counts as delivered only when every
//! record is acknowledged or has been dropped as refused.

mod acks;
mod client;
mod config;
mod oidc;
mod probe;
mod producer;
mod topic;

use kwitness_config::{Error, Servers, Settings};

use self::config::Config;
pub use self::config::{DEFAULT_TOPIC, check_mechanism, check_property};
pub use self::oidc::Oidc;
use self::producer::Producer;
use crate::sender::Sender;
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory};

pub(crate) struct Factory;

impl EmitterFactory for Factory {
    const KIND: &'static str = "kafka";
    type Config = Config;

    fn validate(&self, settings: &Settings) -> Result<Config, Error> {
        Config::validate(settings)
    }

    fn probe(&self, config: &Config, context: &Context) -> anyhow::Result<()> {
        probe::probe(config, context)
    }

    fn trail_topic(&self, config: &Config) -> Option<(Servers, String)> {
        Some((config.bootstrap_servers.clone(), config.topic.clone()))
    }

    fn build(&self, config: &Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        Ok(Box::new(KafkaEmitter {
            config: config.clone(),
            context: context.clone(),
            sender: Sender::default(),
            producer: None,
        }))
    }
}

struct KafkaEmitter {
    config: Config,
    context: Context,
    sender: Sender,
    /// Recreated after a failure. The old producer may still have events queued, the topic may have
    /// been deleted, and the certificates may have been renewed.
    producer: Option<Producer>,
}

impl Emitter for KafkaEmitter {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let connect = || Producer::connect(&self.config, &self.context, delivery);
        let producer = self.producer.take().map_or_else(connect, Ok)?;
        self.sender.deliver(batch, delivery, &mut |records| producer.send(records, delivery))?;
        self.producer = Some(producer);
        Ok(())
    }
}
