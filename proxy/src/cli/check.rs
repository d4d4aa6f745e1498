//! `kwitness check`: syntax, then meaning, then the environment. It changes nothing.

use std::collections::HashMap;

use anyhow::bail;
use kwitness_config::VirtualCluster;
use kwitness_emitters::Registry;
use kwitness_events::text::printable;

use super::source::SourceArgs;
use super::{note, say};
use crate::gateway::{self, Cluster, Discovery};
use crate::plan::Plan;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness check --config kwitness.yaml
  kwitness check --config kwitness.yaml --offline && systemctl reload kwitness")]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// Bind no port and contact no broker or destination
    #[arg(long)]
    offline: bool,
}

pub(super) fn check(args: Args, registry: &Registry) -> anyhow::Result<()> {
    let plan = Plan::load(&args.source.source(), registry, None)?;
    let config = &plan.config;
    plan.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    say(format_args!("ok: the configuration is valid"))?;
    if args.offline {
        return Ok(());
    }

    let mut failures = 0;
    let mut report = |subject: String, outcome: anyhow::Result<String>| match outcome {
        Ok(finding) => say(format_args!("ok: {subject}: {}", printable(&finding))),
        Err(error) => {
            failures += 1;
            note(format_args!("failed: {subject}: {}", printable(&format!("{error:#}"))));
            Ok(())
        }
    };
    super::block_on(async {
        let ports = gateway::bind_gateways(&plan.sites.gateways)
            .and_then(|_| gateway::bind(&config.management.listen));
        report("ports".into(), ports.map(|_| "all are free".into()))?;
        for (virtual_cluster, cluster) in config.virtual_clusters.iter().zip(&plan.sites.clusters) {
            report(
                format!("virtual cluster {}", cluster.name),
                check_brokers(virtual_cluster, cluster).await,
            )?;
        }
        Ok(())
    })?;
    for cluster in &plan.sites.clusters {
        if let Some(keys) = &cluster.tokens.keys {
            report(
                format!("JWKS of {}", cluster.name),
                keys.load().map(|count| format!("{count} signing keys")),
            )?;
        }
    }
    if let Some(journal) = &config.audit.journal {
        report(
            "journal".into(),
            kwitness_emitters::probe_path(&journal.dir.0)
                .map(|()| "its folder can be written".into()),
        )?;
    }
    for emitter in &plan.emitters {
        let subject = format!("emitter {}", emitter.config.name);
        let servers = emitter.trail_topic().map_or(Vec::new(), |(servers, _)| servers.0);
        let own_gateway =
            config.virtual_clusters.iter().flat_map(|cluster| &cluster.gateways).find(|gateway| {
                servers.iter().any(|server| {
                    server.port == gateway.listen.port && is_this_host(&server.host, gateway)
                })
            });
        match own_gateway {
            Some(_) => report(
                subject,
                Ok("not tried, since it goes through this proxy's own gateway".into()),
            )?,
            None => report(subject, emitter.probe(&plan.context).map(|()| "usable".into()))?,
        }
    }
    anyhow::ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}

fn is_this_host(host: &str, gateway: &kwitness_config::Gateway) -> bool {
    let advertised = gateway.advertised_host.as_ref().map_or("", |host| &host.0);
    [gateway.listen.host.as_str(), advertised, "localhost", "127.0.0.1", "::1"].contains(&host)
}

async fn check_brokers(config: &VirtualCluster, cluster: &Cluster) -> anyhow::Result<String> {
    match cluster.discover().await {
        Discovery::Listed => {}
        Discovery::Unreachable(cause) => bail!("no broker can be reached: {cause}"),
        Discovery::Refused => {
            return Ok("reachable, but it lists no brokers without a login or TLS".into());
        }
    }
    let ids: Vec<_> = cluster.topology.brokers(|_| true).into_iter().map(|(id, _)| id).collect();
    for gateway in config.gateways.iter().filter(|gateway| gateway.sni.is_none()) {
        let mut owners = HashMap::new();
        for &id in &ids {
            let Some(port) = gateway.port_of(id) else {
                bail!(
                    "broker {id} is missing from the nodeIds of the gateway on {}",
                    gateway.listen
                );
            };
            if let Some(other) = owners.insert(port, id) {
                bail!(
                    "brokers {other} and {id} both fall on port {port}; set nodeIds: {ids:?} on that gateway"
                );
            }
        }
    }
    Ok(format!("brokers {ids:?}"))
}
