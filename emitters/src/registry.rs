//! Maps the entries of `audit.emitters` to the factories and formats that implement them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context as _;
use kwitness_config::{EmitterConfig, Error, Servers, Settings};
use kwitness_events::format::{self, Format};

use crate::formatted::FormattedEmitter;
use crate::summarize::Summarizer;
use crate::{Context, Emitter, EmitterFactory, Finding, Unchecked};

type Validate = Box<dyn Fn(&Settings) -> Result<Box<dyn ConfiguredFactory>, Error> + Send + Sync>;

/// The types of emitter and the formats that a binary knows.
pub struct Registry {
    factories: BTreeMap<&'static str, Validate>,
    formats: Vec<Arc<dyn Format>>,
}

impl Registry {
    /// A registry with the built-in formats and no type of emitter.
    pub(crate) fn without_emitters() -> Self {
        Self { factories: BTreeMap::new(), formats: format::builtin() }
    }

    /// Adds a format, or replaces the one of the same name.
    pub fn with_format(mut self, format: impl Format) -> Self {
        self.formats.insert(0, Arc::new(format));
        self
    }

    fn format(&self, config: &EmitterConfig) -> Result<Option<Arc<dyn Format>>, Error> {
        let Some(name) = &config.format else { return Ok(None) };
        let known: Vec<_> = [format::JSON]
            .into_iter()
            .chain(self.formats.iter().map(|format| format.name()))
            .collect();
        let found = self.formats.iter().find(|format| format.name() == name).cloned();
        found.map(Some).ok_or_else(|| {
            config.shared.error("format", Error::unknown_name("format", name, &known))
        })
    }

    /// Adds a type, or replaces the one of the same name.
    pub fn with<F: EmitterFactory>(mut self, factory: F) -> Self {
        let factory = Arc::new(factory);
        let validate = move |settings: &Settings| {
            let config = factory.validate(settings)?;
            Ok(Box::new((factory.clone(), config)) as Box<dyn ConfiguredFactory>)
        };
        self.factories.insert(F::KIND, Box::new(validate));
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
            if let Some(validate) = self.factories.get(config.kind.as_str()) {
                let (format, factory) = (self.format(config)?, validate(&config.settings)?);
                if format.is_some() && !factory.has_format() {
                    return Err(config.shared.error(
                        "format",
                        format!("the {} emitter has a format of its own", config.kind),
                    ));
                }
                prepared.push(Prepared { config: config.clone(), format, factory });
                continue;
            }
            let known: Vec<_> = self.factories.keys().copied().collect();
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
    format: Option<Arc<dyn Format>>,
    factory: Box<dyn ConfiguredFactory>,
}

impl Prepared {
    /// Fails if the destination has a fault. [`Self::inspect`] also says what could not be checked.
    pub fn probe(&self, context: &Context) -> anyhow::Result<()> {
        self.inspect(context).map(drop)
    }

    /// Tries the destination without changing anything there.
    pub fn inspect(&self, context: &Context) -> anyhow::Result<Finding> {
        match self.factory.probe(context) {
            Ok(()) => Ok(Finding::Usable),
            Err(error) => error.downcast().map(|Unchecked(what)| Finding::Unchecked(what)),
        }
    }

    pub fn trail_topic(&self) -> Option<(Servers, String)> {
        self.factory.trail_topic()
    }

    pub fn build(&self, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        let EmitterConfig { name, events, summarize, .. } = self.config.clone();
        let inner = self.factory.build(context).with_context(|| format!("emitter {name}"))?;
        let inner = match (events, self.format.clone()) {
            (None, None) => inner,
            (events, format) => Box::new(FormattedEmitter { inner, name, events, format }),
        };
        Ok(match summarize {
            Some(period) => Box::new(Summarizer::new(inner, period.0)),
            None => inner,
        })
    }
}

/// A factory with its configuration, their types erased.
trait ConfiguredFactory: Send + Sync {
    fn has_format(&self) -> bool;
    fn probe(&self, context: &Context) -> anyhow::Result<()>;
    fn trail_topic(&self) -> Option<(Servers, String)>;
    fn build(&self, context: &Context) -> anyhow::Result<Box<dyn Emitter>>;
}

impl<F: EmitterFactory> ConfiguredFactory for (Arc<F>, F::Config) {
    fn has_format(&self) -> bool {
        F::HAS_FORMAT
    }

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

#[cfg(test)]
mod tests {
    use super::*;

    struct Length(&'static str);

    impl Format for Length {
        fn name(&self) -> &'static str {
            self.0
        }

        fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()> {
            serde_json::to_writer(out, &json.len())
        }
    }

    #[test]
    fn a_format_can_be_added_or_replaced() {
        for name in ["length", "text"] {
            let yaml = format!(
                "virtualClusters: [{{name: v, target: {{bootstrapServers: 'b:1'}}}}]\n\
                 audit: {{emitters: [{{log: {{format: {name}}}}}]}}"
            );
            let configs = kwitness_config::Source::text(yaml).load().unwrap().config.audit.emitters;
            let registry = Registry::builtin().with_format(Length(name));
            let (format, mut out) = (registry.format(&configs[0]).unwrap().unwrap(), Vec::new());
            format.write(b"{}", &mut out).unwrap();
            assert_eq!(out, b"2");
        }
    }
}
