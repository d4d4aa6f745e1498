//! Starts a proxy and stops it.

mod changes;
mod readiness;
mod reload;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Context as _;
use kwitness_emitters::{Bus, BusOptions, telemetry};
use kwitness_events::*;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::task::JoinSet;

pub use self::readiness::Readiness;
use crate::gateway::{self, Shared, Workers};
use crate::plan::{Plan, build_emitters, host_name};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// Sessions end by themselves at the drain deadline; this is for their closing events.
const CLOSING: Duration = Duration::from_millis(500);

pub struct Server {
    plan: Plan,
    shared: Arc<Shared>,
    readiness: Arc<Readiness>,
    listeners: JoinSet<()>,
}

impl Server {
    /// Returns once every port is bound. Call it inside a runtime, which then does the accepting.
    pub async fn start(plan: Plan) -> anyhow::Result<Self> {
        let config = &plan.config;
        raise_descriptor_limit();
        let metrics = install_metrics()?;

        let audit = &config.audit;
        let journal = audit.journal.as_ref().filter(|_| audit.enabled);
        let options = BusOptions {
            process: Process {
                process_uuid: uuid::Uuid::new_v4(),
                instance_name: config.instance_name.clone(),
            },
            journal: journal.map(|journal| journal.dir.0.clone()),
            capacity: journal.map_or(audit.queue_size, |journal| journal.max_size).0,
            when_full: audit.when_full,
            is_strict: plan.rules.is_strict(),
            signer: plan.signer.clone(),
            checkpoint_interval: audit.checkpoint_interval.0,
        };
        let bus =
            Bus::start(options, build_emitters(plan.emitters.iter(), &plan.context)?, |startup| {
                (startup.host_name, startup.version, startup.config_digest) =
                    (host_name(), VERSION.into(), plan.digest.clone());
                startup.may_omit = plan.rules.may_omit();
                report_crash(startup);
            })?;

        let shared = Shared::new(bus, plan.rules.clone(), config.limits.clone());
        let readiness = Readiness::new(shared.clone(), &plan);
        let mut server = Self { plan, shared, readiness, listeners: JoinSet::new() };
        match server.listen(metrics) {
            Ok(()) => Ok(server),
            Err(error) => {
                server
                    .end_trail(
                        ShutdownOutcome::StartFailed,
                        Instant::now() + Duration::from_secs(2),
                    )
                    .await;
                Err(error)
            }
        }
    }

    fn publish(&self, event: Event) {
        self.shared.bus.publish(self.plan.config.audit.enabled.then_some(event));
    }

    fn listen(&mut self, metrics: PrometheusHandle) -> anyhow::Result<()> {
        let config = &self.plan.config;
        let virtual_clusters = &self.plan.virtual_clusters;
        for cluster in &virtual_clusters.clusters {
            cluster.meters();
            if let Some(keys) = &cluster.tokens.keys {
                tokio::spawn(keys.clone().keep_fresh());
            }
        }
        let (protection, mut renewables) =
            (self.plan.management.clone(), virtual_clusters.renewables());
        renewables.extend(protection.tls.clone().map(|tls| tls as _));
        crate::renewal::watch(renewables)?;
        let listeners = gateway::bind_gateways(&virtual_clusters.gateways)?;
        let management =
            gateway::bind(&config.management.listen).context("key management.listen")?;
        let threads =
            config.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let workers = Arc::new(Workers::start(threads).context("cannot start the relay threads")?);
        for listener in listeners {
            self.listeners.spawn(listener.run(self.shared.clone(), workers.clone()));
        }
        for cluster in &config.virtual_clusters {
            for gateway in &cluster.gateways {
                tracing::info!(
                    "{}: clients connect to {} for {}",
                    cluster.name,
                    gateway.listen,
                    cluster.target.bootstrap_servers
                );
            }
        }
        let scheme = crate::http::scheme(&protection.tls);
        tracing::info!("ready; metrics are at {scheme}://{}/metrics", management.local_addr()?);
        tokio::spawn(self.readiness.clone().watch_journal());
        let (shared, readiness) = (self.shared.clone(), self.readiness.clone());
        tokio::spawn(crate::management::serve(
            (management, protection),
            shared,
            readiness,
            metrics,
        ));
        Ok(())
    }

    /// Waits a few seconds for the sessions to end, and for the emitters to deliver their events.
    pub async fn flush(&self) {
        let (bus, started) = (self.shared.bus.clone(), Instant::now());
        while !self.shared.sessions.is_empty() && started.elapsed() < Duration::from_secs(3) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let _ =
            tokio::task::spawn_blocking(move || bus.flush(started + Duration::from_secs(10))).await;
    }

    /// Fails `/readyz` but goes on serving for `drainDelay`. A load balancer needs several failed
    /// checks before it stops sending connections, and those would be refused by closed ports.
    pub async fn leave_load_balancer(&self) {
        self.readiness.announce_shutdown();
        let delay = self.plan.config.drain_delay.0;
        if !delay.is_zero() {
            tracing::info!("not ready; serving for {delay:?} more, or until a second signal");
            tokio::time::sleep(delay).await;
        }
    }

    /// Drains and flushes within `shutdownTimeout`. Returns whether no event was lost.
    pub async fn stop(mut self) -> bool {
        let (now, allowance) = (Instant::now(), self.plan.config.shutdown_timeout.0);
        let drained_by = now + allowance / 2;
        tracing::info!("shutting down");
        self.readiness.announce_shutdown();
        // An emitter that goes through a gateway needs the ports to the end; all others are turned away.
        let needs_ports = self.shared.carries_own_emitter.load(Ordering::Relaxed)
            || self.plan.emitters.iter().any(|emitter| self.plan.is_through_own_gateway(emitter));
        if !needs_ports {
            self.listeners.shutdown().await;
        }
        self.shared.drain(drained_by);
        let has_ended =
            tokio::time::timeout_at((drained_by + CLOSING).into(), self.shared.sessions.wait())
                .await
                .is_ok();
        let is_drained = has_ended && !self.shared.cut_off_a_session.load(Ordering::Relaxed);
        self.end_trail(
            if is_drained { ShutdownOutcome::Drained } else { ShutdownOutcome::TimedOut },
            now + allowance,
        )
        .await
    }

    async fn end_trail(&self, outcome: ShutdownOutcome, deadline: Instant) -> bool {
        let last = Event::of_process(
            Timestamp::now(),
            Body::ProxyCleanShutdown(ProxyCleanShutdown { outcome }),
        );
        let bus = self.shared.bus.clone();
        tokio::task::spawn_blocking(move || bus.shut_down(last, deadline)).await.unwrap_or(false)
    }
}

fn report_crash(startup: &ProxyStartup) {
    let has_crashed = startup.previous_shutdown == Some(Ending::Crash);
    telemetry::previous_run_crashed().set(u8::from(has_crashed));
    if has_crashed {
        tracing::warn!("the previous process on this journal ended without a shutdown");
    }
}

fn install_metrics() -> anyhow::Result<PrometheusHandle> {
    let handle = PrometheusBuilder::new()
        .install_recorder()
        .context("cannot install the metrics recorder")?;
    telemetry::describe();
    telemetry::build_info(VERSION).set(1);
    telemetry::start_time().set(Timestamp::now().millis() as f64 / 1e3);
    telemetry::last_reload_successful().set(1);
    telemetry::restart_needed().set(0);
    telemetry::journal_stalled().set(0);
    telemetry::accept_pauses().increment(0);
    telemetry::journal_errors().increment(0);
    telemetry::key_reload_errors().increment(0);
    for reason in ["queue_full", "stopping"].into_iter().chain(gateway::CONNECTION_LIMITS) {
        telemetry::turned_away(reason).increment(0);
    }
    Ok(handle)
}

/// A session takes two descriptors, and the usual soft limit is 1024.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
