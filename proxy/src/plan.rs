//! A configuration with its emitters validated and its keys read: all that can be known before anything is started.

use kwitness_config::{Config, Loaded, Source};
use kwitness_emitters::{Context, Prepared, Registry};

use crate::audit::Rules;
use crate::gateway::Sites;

pub struct Plan {
    pub config: Config,
    pub digest: String,
    pub emitters: Vec<Prepared>,
    pub sites: Sites,
    pub warnings: Vec<String>,
}

impl Plan {
    pub fn load(source: &Source, registry: &Registry) -> Result<Self, kwitness_config::Error> {
        let Loaded { config, digest, mut warnings, document } = source.load()?;
        let emitters = registry.prepare(&config.audit.emitters, &mut warnings)?;
        let sites = Sites::load(&config, &document)?;
        warnings.extend(sites.expired());
        Ok(Self { config, digest, emitters, sites, warnings })
    }

    /// Each call makes a new secret client id.
    pub fn emitter_context(&self) -> Context {
        let clusters =
            self.config.virtual_clusters.iter().map(|cluster| cluster.name.clone()).collect();
        Context::new(self.config.instance_name.clone().unwrap_or_else(host_name), clusters)
    }

    pub fn rules(&self, context: &Context) -> Rules {
        let own_topics =
            self.emitters.iter().filter_map(|emitter| Some(emitter.trail_topic()?.1)).collect();
        Rules::new(self.config.audit.clone(), context.kafka_client_id().into(), own_topics)
    }
}

pub fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}
