//! `kwitness check`: validates the configuration, and then tests the ports, brokers, journal and
//! emitters that it names. It changes nothing.
//!
//! Each line of output starts with `ok`, `failed` or `not checked`. `ok` is printed only for what
//! was really tested.

use std::collections::{HashMap, HashSet};
use std::fs::{File, TryLockError};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use kwitness_config::{Gateway, VirtualCluster};
use kwitness_emitters::{Finding, Prepared, Registry};
use kwitness_events::text::printable;

use super::config_args::SourceArgs;
use super::output::{print_stderr, print_stdout};
use super::runtime::block_on;
use crate::gateway::{self, Cluster, Discovery};
use crate::plan::Plan;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness check --config kwitness.yaml
  kwitness check --config kwitness.yaml --offline && systemctl reload kwitness")]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// Only validate the configuration. Do not bind ports or contact brokers and emitter
    /// destinations
    #[arg(long)]
    offline: bool,
}

pub(super) fn check(args: Args, registry: &Registry) -> anyhow::Result<()> {
    let plan = Plan::load(&args.source.source(), registry, None)?;
    let config = &plan.config;
    plan.warnings
        .iter()
        .for_each(|warning| print_stderr(format_args!("warning: {}", printable(warning))));
    let mut report = Report::default();
    report.print_stdout(format_args!("ok: the configuration is valid"));
    if args.offline {
        return report.finish();
    }

    block_on(async {
        let ports = gateway::bind_gateways(&plan.virtual_clusters.gateways).and_then(|_| {
            gateway::bind(&config.management.listen).context("key management.listen")
        });
        report.add("ports", ports.map(|_| "all are free".into()));
        for (virtual_cluster, cluster) in
            config.virtual_clusters.iter().zip(&plan.virtual_clusters.clusters)
        {
            let outcome = check_brokers(virtual_cluster, cluster).await;
            report.add(&format!("virtual cluster {}", cluster.name), outcome);
        }
        Ok(())
    })?;
    for cluster in &plan.virtual_clusters.clusters {
        if let Some(keys) = &cluster.tokens.keys {
            let outcome = keys.load().and_then(|count| {
                ensure!(count > 0, "it has no usable signing key, so every token would be refused");
                Ok(format!("{count} signing keys"))
            });
            report.add(&format!("JWKS of {}", cluster.name), outcome);
        }
    }
    if let Some(journal) = config.audit.journal.as_ref().filter(|_| config.audit.enabled) {
        report.add("journal", check_journal(&journal.dir.0));
    }
    for emitter in &plan.emitters {
        report.add(&format!("emitter {}", emitter.config.name), check_emitter(emitter, &plan));
    }
    report.finish()
}

/// No fault was found, but not everything could be tried. It does not fail the command.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct NotChecked(String);

#[derive(Default)]
struct Report {
    failures: usize,
    /// A closed stdout, as under `| head -1`, must not end the checks or hide that one failed.
    output_error: Option<anyhow::Error>,
}

impl Report {
    fn add(&mut self, subject: &str, outcome: anyhow::Result<String>) {
        let text = outcome.as_ref().map_or_else(|error| format!("{error:#}"), String::clone);
        let text = printable(&text);
        match outcome {
            Ok(_) => self.print_stdout(format_args!("ok: {subject}: {text}")),
            Err(error) if error.is::<NotChecked>() => {
                self.print_stdout(format_args!("not checked: {subject}: {text}"));
            }
            Err(_) => {
                self.failures += 1;
                print_stderr(format_args!("failed: {subject}: {text}"));
            }
        }
    }

    fn print_stdout(&mut self, line: std::fmt::Arguments) {
        if let Err(error) = print_stdout(line) {
            self.output_error = Some(error);
        }
    }

    fn finish(self) -> anyhow::Result<()> {
        ensure!(self.failures == 0, "{} of the checks failed", self.failures);
        self.output_error.map_or(Ok(()), Err)
    }
}

fn check_emitter(emitter: &Prepared, plan: &Plan) -> anyhow::Result<String> {
    if plan.is_through_own_gateway(emitter) {
        bail!(NotChecked(
            "it connects through this proxy's own gateway, which is not running".into()
        ));
    }
    match emitter.inspect(&plan.context)? {
        Finding::Usable => Ok("usable".into()),
        Finding::Unchecked(reason) => bail!(NotChecked(reason)),
    }
}

fn check_journal(folder: &Path) -> anyhow::Result<String> {
    let path = folder.display();
    ensure!(folder.is_dir() || !folder.exists(), "{path} is not a folder");
    kwitness_emitters::probe_path(folder)?;
    // A journal that another user has made, such as root in a trial run, fails here too.
    let lock = match File::options().write(true).open(folder.join("lock")) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
        opened => Some(opened.with_context(|| format!("cannot open the journal {path}"))?),
    };
    match lock.map_or(Ok(()), |lock| lock.try_lock()) {
        Ok(()) => Ok("its folder can be written".into()),
        Err(TryLockError::WouldBlock) => bail!("another process has {path} open"),
        Err(TryLockError::Error(error)) => bail!("cannot lock {path}: {error}"),
    }
}

async fn check_brokers(config: &VirtualCluster, cluster: &Cluster) -> anyhow::Result<String> {
    match cluster.discover().await {
        Discovery::Listed => {}
        Discovery::Unreachable(cause) => bail!("no broker can be reached: {cause}"),
        Discovery::LoginFailed(cause) => bail!("target.sasl: {cause}"),
        Discovery::Refused => bail!(NotChecked(
            "a bootstrap server is reachable, but lists no brokers without a login, so their \
             addresses and ports were not tried; set target.sasl to try them"
                .into()
        )),
    }
    let brokers = cluster.topology.brokers(|_| true);
    let ids: Vec<_> = brokers.iter().map(|(id, _)| *id).collect();
    check_broker_ports(config, &ids)?;
    let hosts: HashSet<_> =
        brokers.iter().map(|(_, address)| address.host.to_lowercase()).collect();
    ensure!(
        hosts.len() == brokers.len() || !config.gateways.iter().any(Gateway::keeps_broker_names),
        "some brokers share a host name, so sni.keepBrokerNames cannot tell them apart"
    );
    // A bootstrap server can be in reach while the addresses that the brokers advertise are not.
    let mut unreachable = Vec::new();
    for (id, address) in &brokers {
        if let Err(cause) = cluster.try_broker(address).await {
            unreachable.push(format!("broker {id} cannot be reached at {address}: {cause}"));
        }
    }
    ensure!(unreachable.is_empty(), "{}", unreachable.join("; "));
    if ids.is_empty() {
        bail!(NotChecked("a bootstrap server answers, but lists no brokers to try".into()));
    }
    Ok(format!("brokers {ids:?}"))
}

fn check_broker_ports(config: &VirtualCluster, ids: &[i32]) -> anyhow::Result<()> {
    for gateway in config.gateways.iter().filter(|gateway| gateway.sni.is_none()) {
        let mut owners = HashMap::new();
        for &id in ids {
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
    Ok(())
}
