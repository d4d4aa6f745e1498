//! SIGHUP: applies a new configuration to the running proxy.
//!
//! The new file is loaded whole, with its keys and certificates, and its new emitters are built,
//! before anything is changed. So a file that is refused changes nothing. Afterwards `plan.config`
//! is the configuration in force, not the file: a change that needs a restart keeps its old value
//! there, and is reported again by every later reload.

use kwitness_config::Source;
use kwitness_emitters::{Prepared, Registry, telemetry};
use kwitness_events::text::printable;
use kwitness_events::{Body, ConfigReload, Event, ReloadOutcome, Timestamp};

use super::Server;
use super::changes::{sections_that_differ, with_reloadable};
use crate::plan::{Plan, build_emitters};

impl Server {
    pub async fn reload(&mut self, source: &Source, registry: &Registry) {
        self.shared.bus.reopen();
        self.plan.virtual_clusters.renewables().iter().for_each(|files| files.renew());
        let failed = |error: anyhow::Error| {
            let cause = format!("{error:#}");
            tracing::error!("the configuration stays as it was: {}", printable(&cause));
            let (changed, needs_restart, reason) = (Vec::new(), Vec::new(), Some(cause));
            ConfigReload {
                may_omit: Vec::new(),
                outcome: ReloadOutcome::Failure,
                path: None,
                config_digest: None,
                changed,
                needs_restart,
                reason,
            }
        };
        let reload = self.take_over(source, registry).await.unwrap_or_else(failed);
        let is_taken = reload.outcome == ReloadOutcome::Success;
        telemetry::last_reload_successful().set(u8::from(is_taken));
        if is_taken {
            telemetry::restart_needed().set(u8::from(!reload.needs_restart.is_empty()));
        }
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
        let incoming = build_emitters(
            new.emitters.iter().filter(|emitter| lacks(&self.plan.emitters, emitter)),
            &new.context,
        )?;

        let mut in_force = with_reloadable(self.plan.config.clone(), &new.config);
        if let Some(cluster) =
            in_force.virtual_clusters.iter().find(|cluster| cluster.lends_rights_without_policy())
        {
            anyhow::bail!(
                "until a restart the clients of {} share the proxy's rights, so its `authorization` must stay enforced",
                cluster.name
            );
        }
        let mut changed = sections_that_differ(&self.plan.config, &in_force);
        changed.extend(self.plan.virtual_clusters.reload_tls(
            &mut in_force,
            &new.virtual_clusters,
            &new.config,
        ));
        let mut needs_restart = sections_that_differ(&in_force, &new.config);
        // A key file can be replaced while its path stays, so the keys themselves are compared.
        if self.plan.rules.default_redaction() != new.rules.default_redaction()
            && in_force.audit.pseudonyms == self.plan.config.audit.pseudonyms
        {
            changed.push("audit.pseudonyms".into());
        }
        match [&self.plan.signer, &new.signer]
            .map(|signer| signer.as_ref().map(|signer| signer.public_key()))
        {
            [old, wanted] if old == wanted => {}
            [_, Some(_)] => {
                changed.push("audit.signingKey".into());
                self.plan.signer = new.signer;
                self.shared.bus.set_signer(self.plan.signer.clone());
            }
            // To `verify`, a process that stops sealing looks like one whose seals were removed.
            [_, None] => needs_restart.push("audit.signingKey".into()),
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
        self.plan.config = in_force;
        self.readiness.follow(&self.plan);
        Ok(ConfigReload {
            may_omit: self.plan.rules.may_omit(),
            outcome: ReloadOutcome::Success,
            path: None,
            config_digest: Some(new.digest),
            changed,
            needs_restart,
            reason: None,
        })
    }
}
