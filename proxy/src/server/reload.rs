//! SIGHUP: takes over a new policy, new rules and new emitters, or nothing at all.

use kwitness_config::{Config, Source, VirtualCluster};
use kwitness_emitters::{Prepared, Registry};
use kwitness_events::{Body, ConfigReload, Event, ReloadOutcome, Timestamp};

use super::Server;
use crate::plan::Plan;

impl Server {
    pub async fn reload(&mut self, source: &Source, registry: &Registry) {
        self.shared.bus.reopen();
        let failed = |error: anyhow::Error| {
            tracing::error!("the configuration stays as it was: {error:#}");
            let (changed, needs_restart, reason) =
                (Vec::new(), Vec::new(), Some(format!("{error:#}")));
            ConfigReload {
                outcome: ReloadOutcome::Failure,
                path: None,
                config_digest: None,
                changed,
                needs_restart,
                reason,
            }
        };
        let reload = self.take_over(source, registry).await.unwrap_or_else(failed);
        let reload =
            ConfigReload { path: source.path().map(|path| path.display().to_string()), ..reload };
        self.publish(Event::of_process(Timestamp::now(), Body::ConfigReload(reload)));
    }

    async fn take_over(
        &mut self,
        source: &Source,
        registry: &Registry,
    ) -> anyhow::Result<ConfigReload> {
        let new = Plan::load(source, registry, Some(&self.plan))?;
        let lacks =
            |all: &[Prepared], one: &Prepared| all.iter().all(|other| other.config != one.config);
        let outgoing = self.plan.emitters.iter().filter(|emitter| lacks(&new.emitters, emitter));
        let outgoing: Vec<_> = outgoing.map(|emitter| emitter.config.name.clone()).collect();
        let incoming = super::build(
            new.emitters.iter().filter(|emitter| lacks(&self.plan.emitters, emitter)),
            &new.context,
        )?;

        let (mut changed, mut needs_restart) = differences(&self.plan.config, &new.config);
        // The key is compared, not its path. Sealing starts and stops only with a process.
        match [&self.plan.signer, &new.signer]
            .map(|signer| signer.as_ref().map(|signer| signer.public_key()))
        {
            [old, wanted] if old == wanted => {}
            [Some(_), Some(_)] => {
                changed.push("audit.signingKey".into());
                self.plan.signer = new.signer;
                self.shared.bus.set_signer(self.plan.signer.clone());
            }
            _ => needs_restart.push("audit.signingKey".into()),
        }
        new.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.shared.rules.store(new.rules.clone());
        if !(outgoing.is_empty() && incoming.is_empty()) {
            let bus = self.shared.bus.clone();
            tokio::task::spawn_blocking(move || bus.replace(&outgoing, incoming)).await??;
        }
        tracing::info!("the configuration was reloaded; changed: [{}]", changed.join(", "));
        if !needs_restart.is_empty() {
            tracing::warn!("these changes take a restart: {}", needs_restart.join(", "));
        }
        (self.plan.emitters, self.plan.rules) = (new.emitters, new.rules);
        self.plan.config = with_reloadable(self.plan.config.clone(), &new.config);
        Ok(ConfigReload {
            outcome: ReloadOutcome::Success,
            path: None,
            config_digest: Some(new.digest),
            changed,
            needs_restart,
            reason: None,
        })
    }
}

/// `running`, with all that a reload takes from `new`.
fn with_reloadable(mut running: Config, new: &Config) -> Config {
    let (audit, wanted) = (&mut running.audit, new.audit.clone());
    (audit.condition, audit.pseudonyms, audit.rules) =
        (wanted.condition, wanted.pseudonyms, wanted.rules);
    (audit.coalesce, audit.trail_topics, audit.emitters) =
        (wanted.coalesce, wanted.trail_topics, wanted.emitters);
    for cluster in &mut running.virtual_clusters {
        if let Some(wanted) = new.virtual_clusters.iter().find(|other| other.name == cluster.name) {
            cluster.authorization = wanted.authorization.clone();
        }
    }
    running
}

/// The sections that a reload changes, and those that differ but stay.
fn differences(running: &Config, new: &Config) -> (Vec<String>, Vec<String>) {
    let reloaded = with_reloadable(running.clone(), new);
    (sections_that_differ(running, &reloaded), sections_that_differ(&reloaded, new))
}

fn sections_that_differ(a: &Config, b: &Config) -> Vec<String> {
    let without_policies = |config: &Config| {
        config
            .virtual_clusters
            .iter()
            .map(|cluster| VirtualCluster { authorization: None, ..cluster.clone() })
            .collect::<Vec<_>>()
    };
    let policy_differs = |one: &VirtualCluster| {
        b.virtual_clusters
            .iter()
            .any(|other| other.name == one.name && other.authorization != one.authorization)
    };
    let (x, y) = (&a.audit, &b.audit);
    let sections = [
        ("instanceName", a.instance_name != b.instance_name),
        ("management", a.management != b.management),
        ("virtualClusters", without_policies(a) != without_policies(b)),
        ("authorization", a.virtual_clusters.iter().any(policy_differs)),
        ("audit.enabled", x.enabled != y.enabled),
        ("audit.condition", x.condition != y.condition),
        ("audit.pseudonyms", x.pseudonyms != y.pseudonyms),
        ("audit.rules", x.rules != y.rules),
        ("audit.coalesce", x.coalesce != y.coalesce),
        ("audit.trailTopics", x.trail_topics != y.trail_topics),
        ("audit.journal", x.journal != y.journal),
        ("audit.delivery", x.delivery != y.delivery),
        ("audit.checkpointInterval", x.checkpoint_interval != y.checkpoint_interval),
        ("audit.queueSize", x.queue_size != y.queue_size),
        ("audit.whenFull", x.when_full != y.when_full),
        ("audit.emitters", x.emitters != y.emitters),
        ("limits", a.limits != b.limits),
        ("threads", a.threads != b.threads),
        ("shutdownTimeout", a.shutdown_timeout != b.shutdown_timeout),
    ];
    sections.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name.into()).collect()
}
