//! A configuration with its emitters validated and its keys read: all that can be known before
//! anything is started.

use std::path::Path;
use std::sync::Arc;

use kwitness_config::material::signing;
use kwitness_config::{Address, Audit, Config, Gateway, Loaded, Source};
use kwitness_emitters::{Context, Emitter, Prepared, Registry};
use kwitness_events::Pseudonyms;
use kwitness_events::chain::Signer;
use kwitness_session::{Emitters, Rules};

use crate::gateway::VirtualClusters;
use crate::protection::Protection;

pub struct Plan {
    pub config: Config,
    pub digest: String,
    pub emitters: Vec<Prepared>,
    pub context: Context,
    pub rules: Arc<Rules>,
    pub signer: Option<Arc<Signer>>,
    pub virtual_clusters: VirtualClusters,
    pub management: Protection,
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
        let recognized = Emitters {
            own_client_id: context.kafka_client_id().into(),
            own_topics,
            is_client_id: Context::is_client_id,
            shown_client_id: Context::CLIENT_ID_PREFIX,
        };
        let pseudonyms = pseudonyms(&config.audit)
            .map_err(|cause| document.error("audit.pseudonyms.keyFile", cause))?;
        let mut rules = Rules::load(&config, &document, pseudonyms, recognized)?;
        if let Some(running) = running {
            rules.carry_over(&running.rules, &config);
        }
        let signer =
            config.audit.signing_key.as_ref().map(|path| signing::signer(&path.0).map(Arc::new));
        let signer =
            signer.transpose().map_err(|fault| document.error("audit.signingKey", fault.cause))?;
        let virtual_clusters = VirtualClusters::load(&config, &document)?;
        warnings.extend(virtual_clusters.expired());
        let management = Protection::load(&config.management, &document)?;
        Ok(Self {
            management,
            config,
            digest,
            emitters,
            context,
            rules: Arc::new(rules),
            signer,
            virtual_clusters,
            warnings,
        })
    }

    /// Whether one of the emitter's bootstrap servers is a gateway of this configuration, directly
    /// or through a load balancer. Names are compared as they are written, and not resolved.
    pub fn is_through_own_gateway(&self, emitter: &Prepared) -> bool {
        let clusters = &self.config.virtual_clusters;
        let is_broker = |server: &Address| {
            clusters.iter().any(|cluster| cluster.target.bootstrap_servers.0.contains(server))
        };
        let mut gateways = clusters.iter().flat_map(|cluster| &cluster.gateways);
        emitter.trail_topic().is_some_and(|(servers, _)| {
            gateways.any(|gateway| {
                servers.0.iter().any(|server| !is_broker(server) && leads_to(server, gateway))
            })
        })
    }
}

pub fn build_emitters<'a>(
    emitters: impl Iterator<Item = &'a Prepared>,
    context: &Context,
) -> anyhow::Result<Vec<(String, Box<dyn Emitter>)>> {
    emitters.map(|emitter| Ok((emitter.config.name.clone(), emitter.build(context)?))).collect()
}

fn pseudonyms(audit: &Audit) -> Result<Option<Pseudonyms>, String> {
    let Some(config) = &audit.pseudonyms else { return Ok(None) };
    Ok(Some(Pseudonyms {
        key: pseudonym_key(&config.key_file.0)?,
        principals: config.principals != Some(false),
        addresses: config.addresses != Some(false),
    }))
}

/// The white space around the key is not a part of it.
pub fn pseudonym_key(path: &Path) -> Result<Vec<u8>, String> {
    let bytes =
        std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    match bytes.trim_ascii() {
        key if key.len() < 16 => {
            Err(format!("{} holds fewer than 16 bytes, so it is no pseudonym key", path.display()))
        }
        key => Ok(key.into()),
    }
}

fn leads_to(server: &Address, gateway: &Gateway) -> bool {
    let (host, port) = (server.host.to_lowercase(), i32::from(server.port));
    let is_bound = |port: i32| {
        port == i32::from(gateway.listen.port)
            || gateway.sni.is_none() && gateway.ports().contains(&port)
    };
    let is_local = [&gateway.listen.host, &host_name(), "localhost", "127.0.0.1", "::1"]
        .iter()
        .any(|local| local.eq_ignore_ascii_case(&host));
    let is_advertised = match (&gateway.sni, &gateway.advertised_host) {
        (Some(sni), _) => {
            sni.bootstrap.0.eq_ignore_ascii_case(&host) || sni.brokers.node_of(&host).is_some()
        }
        (_, Some(advertised)) => advertised.0.eq_ignore_ascii_case(&host),
        // There is a load balancer, but the configuration does not say what it is called.
        _ => gateway.proxy_protocol.is_some() || gateway.advertised_port.is_some(),
    };
    (is_local || is_advertised) && is_bound(port - gateway.port_shift())
        || is_local && is_bound(port)
}

pub fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_emitter_is_recognized_by_any_address_of_a_gateway() {
        let balanced = "advertisedHost: lb.test, advertisedPort: 7000";
        for (gateway, server, is_own) in [
            ("", "localhost:9192", true),
            ("", "localhost:9195", true),
            ("", "audit.test:9192", false),
            ("", "localhost:9092", false),
            (balanced, "LB.test:7000", true),
            (balanced, "lb.test:7001", true),
            (balanced, "127.0.0.1:9192", true),
            (balanced, "lb.test:9092", false),
            (balanced, "audit.test:7000", false),
            ("proxyProtocol: {trusted: 10.0.0.0/8}", "lb.test:9192", true),
            ("proxyProtocol: {trusted: 10.0.0.0/8}", "broker.test:9192", false),
        ] {
            let yaml = format!(
                "virtualClusters: [{{name: v, target: {{bootstrapServers: 'broker.test:9192'}}, \
                 gateways: [{{{gateway}}}]}}]\n\
                 audit: {{emitters: [kafka: {{bootstrapServers: '{server}'}}]}}"
            );
            let plan = Plan::load(&Source::text(yaml), &Registry::builtin(), None).unwrap();
            assert_eq!(
                plan.is_through_own_gateway(&plan.emitters[0]),
                is_own,
                "{gateway} {server}"
            );
        }
    }
}
