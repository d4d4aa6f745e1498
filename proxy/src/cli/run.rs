//! `kwitness run`: runs the proxy until SIGTERM or SIGINT, and reloads it on SIGHUP.

use kwitness_emitters::Registry;
use tokio::signal::unix::{SignalKind, signal};

use super::config_args::SourceArgs;
use super::runtime::{StopSignals, block_on};
use crate::plan::Plan;
use crate::server::Server;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness run --bootstrap localhost:9092
  kwitness run --bootstrap kafka:9092 --listen 0.0.0.0:9192 --audit-output audit.jsonl
  kwitness run --config kwitness.yaml --set audit.coalesce.offsets=0s")]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,
}

pub(super) fn run(args: Args, registry: &Registry) -> anyhow::Result<()> {
    let source = args.source.source();
    let plan = Plan::load(&source, registry, None)?;
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    block_on(async {
        let (mut stop, mut hangup) = (StopSignals::listen()?, signal(SignalKind::hangup())?);
        let mut server = Server::start(plan).await?;
        loop {
            tokio::select! {
                () = stop.received() => break,
                _ = hangup.recv() => server.reload(&source, registry).await,
            }
        }
        tokio::select! {
            () = server.leave_load_balancer() => {}
            () = stop.received() => {}
        }
        anyhow::ensure!(server.stop().await, "stopped with events undelivered");
        Ok(())
    })
}
