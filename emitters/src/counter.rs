//! The `metrics` emitter: counts the events of each type.

use std::collections::BTreeMap;

use kwitness_events::{Kind, Scope};
use serde::Deserialize;

use crate::{Batch, Context, Delivery, Emitter, EmitterFactory, telemetry};

pub(crate) struct Factory;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {}

impl EmitterFactory for Factory {
    const KIND: &'static str = "metrics";
    type Config = Config;

    fn probe(&self, _: &Config, _: &Context) -> anyhow::Result<()> {
        // It has no destination outside the process.
        Ok(())
    }

    fn build(&self, _: &Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        // Start every series at 0. Prometheus's `rate` misses an increase in a series that first
        // appears at 1.
        for kind in Kind::ALL {
            let clusters = match kind.scope() {
                Scope::Process => &[String::new()][..],
                Scope::Session => &context.virtual_clusters,
            };
            for cluster in clusters {
                telemetry::audit_events(kind.name(), cluster).increment(0);
            }
        }
        Ok(Box::new(EventCounter))
    }
}

struct EventCounter;

impl Emitter for EventCounter {
    fn emit(&mut self, batch: &Batch, _: &Delivery) -> anyhow::Result<()> {
        let mut counts = BTreeMap::<_, u64>::new();
        for record in batch.records() {
            let head = record.head()?;
            *counts.entry((head.event, head.virtual_cluster)).or_default() +=
                head.count.unwrap_or(1);
        }
        for ((event, cluster), count) in counts {
            telemetry::audit_events(event, cluster.as_deref().unwrap_or("")).increment(count);
        }
        Ok(())
    }

    /// Counters describe this process only, so events from earlier processes are not counted.
    fn wants_backlog(&self) -> bool {
        false
    }
}
