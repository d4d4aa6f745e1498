use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context as _;
use kwitness_config::{EmitterConfig, Error, Servers, Settings};

use crate::{Context, Emitter, EmitterFactory, counter, kafka, log};

type Validate = Box<dyn Fn(&Settings) -> Result<Box<dyn Plan>, Error> + Send + Sync>;

/// The types of emitter that a binary knows.
pub struct Registry(BTreeMap<&'static str, Validate>);

impl Registry {
    /// The emitters that ship with kwitness.
    pub fn builtin() -> Self {
        Self(BTreeMap::new()).with(log::Factory).with(counter::Factory).with(kafka::Factory)
    }

    /// Adds a type, or replaces the one of the same name.
    pub fn with<F: EmitterFactory>(mut self, factory: F) -> Self {
        let factory = Arc::new(factory);
        let validate = move |settings: &Settings| {
            let config = factory.validate(settings)?;
            Ok(Box::new((factory.clone(), config)) as Box<dyn Plan>)
        };
        self.0.insert(F::KIND, Box::new(validate));
        self
    }

    /// Validates every emitter. Optional ones of unknown type are skipped with a warning.
    pub fn prepare(
        &self,
        configs: &[EmitterConfig],
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Prepared>, Error> {
        let mut prepared = Vec::new();
        for config in configs {
            if let Some(validate) = self.0.get(config.kind.as_str()) {
                prepared
                    .push(Prepared { config: config.clone(), plan: validate(&config.settings)? });
                continue;
            }
            let known: Vec<_> = self.0.keys().copied().collect();
            let unknown =
                config.settings.error("", Error::unknown_name("emitter", &config.kind, &known));
            if !config.optional {
                return Err(unknown);
            }
            warnings.push(format!("an optional emitter is skipped: {unknown}"));
        }
        Ok(prepared)
    }
}

/// An emitter whose settings are valid.
pub struct Prepared {
    pub config: EmitterConfig,
    plan: Box<dyn Plan>,
}

impl Prepared {
    pub fn probe(&self, context: &Context) -> anyhow::Result<()> {
        self.plan.probe(context)
    }

    pub fn trail_topic(&self) -> Option<(Servers, String)> {
        self.plan.trail_topic()
    }

    pub fn build(&self, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        self.plan.build(context).with_context(|| format!("emitter {}", self.config.name))
    }
}

/// A factory with its configuration, their types erased.
trait Plan: Send + Sync {
    fn probe(&self, context: &Context) -> anyhow::Result<()>;
    fn trail_topic(&self) -> Option<(Servers, String)>;
    fn build(&self, context: &Context) -> anyhow::Result<Box<dyn Emitter>>;
}

impl<F: EmitterFactory> Plan for (Arc<F>, F::Config) {
    fn probe(&self, context: &Context) -> anyhow::Result<()> {
        self.0.probe(&self.1, context)
    }

    fn trail_topic(&self) -> Option<(Servers, String)> {
        self.0.trail_topic(&self.1)
    }

    fn build(&self, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        self.0.build(&self.1, context)
    }
}
