//! A configuration with its emitters validated and its keys read: all that can be known before
//! anything is started.

use std::sync::Arc;

use kwitness_config::material::signing;
use kwitness_config::{Config, Loaded, Source};
use kwitness_emitters::{Context, Prepared, Registry};
use kwitness_events::chain::Signer;

use crate::audit::Rules;
use crate::gateway::Sites;

pub struct Plan {
    pub config: Config,
    pub digest: String,
    pub emitters: Vec<Prepared>,
    pub context: Context,
    pub rules: Arc<Rules>,
    pub signer: Option<Arc<Signer>>,
    pub sites: Sites,
    pub warnings: Vec<String>,
}

impl Plan {
    /// For a reload, `running` is the plan in force: its emitters' context stays, and so does
    /// whether auditing is on.
    pub fn load(
        source: &Source,
        registry: &Registry,
        running: Option<&Self>,
    ) -> Result<Self, kwitness_config::Error> {
        let Loaded { config, digest, mut warnings, document } = source.load()?;
        let is_auditing = running.map_or(&config, |running| &running.config).audit.enabled;
        let mut emitters = registry.prepare(&config.audit.emitters, &mut warnings)?;
        emitters.retain(|_| is_auditing);
        let context = running.map(|running| running.context.clone()).unwrap_or_else(|| {
            let clusters =
                config.virtual_clusters.iter().map(|cluster| cluster.name.clone()).collect();
            Context::new(
                config.instance_name.clone().unwrap_or_else(host_name),
                clusters,
                config.audit.journal.is_some(),
            )
        });
        let own_topics =
            emitters.iter().filter_map(|emitter| Some(emitter.trail_topic()?.1)).collect();
        let mut rules = Rules::load(&config, &document, context.kafka_client_id(), own_topics)?;
        if let Some(running) = running {
            rules.carry_over(&running.rules, &config);
        }
        let signer =
            config.audit.signing_key.as_ref().map(|path| signing::signer(&path.0).map(Arc::new));
        let signer =
            signer.transpose().map_err(|fault| document.error("audit.signingKey", fault.cause))?;
        let sites = Sites::load(&config, &document)?;
        warnings.extend(sites.expired());
        Ok(Self {
            config,
            digest,
            emitters,
            context,
            rules: Arc::new(rules),
            signer,
            sites,
            warnings,
        })
    }
}

pub fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}
