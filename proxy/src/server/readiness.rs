//! What `/readyz` answers.
//!
//! A load balancer acts on the status, so the proxy is "not ready" only when sending clients
//! elsewhere helps: while it shuts down, and while it holds traffic because it cannot store events.
//! A failing emitter whose events still fit the queue, or a cluster that is down, affects every
//! replica alike. Those are named in the body and leave the status at 200.
//!
//! There is one exception. A `kafka` emitter may reach its topic through the load balancer that
//! checks this very endpoint. If that emitter's backlog has filled the queue, a 503 would keep out
//! the only connection that can empty it, for ever. The proxy then stays ready. Clients gain nothing
//! by that, because a gateway admits only emitters while the queue is full.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use kwitness_emitters::telemetry;
use parking_lot::Mutex;

use crate::gateway::{Cluster, Shared};
use crate::plan::Plan;

/// A write to the journal that takes longer than this is reported.
const STALL: Duration = Duration::from_secs(5);
const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Readiness {
    shared: Arc<Shared>,
    clusters: Vec<Arc<Cluster>>,
    routes: Mutex<EmitterRoutes>,
    is_shutting_down: AtomicBool,
    is_journal_stalled: AtomicBool,
}

/// What the configuration says about emitters that need a gateway.
struct EmitterRoutes {
    /// Each emitter that writes to Kafka, and whether it is known to depend on a gateway.
    kafka_emitters: Vec<(String, bool)>,
    /// `management.readyWhileHeld`, which overrules what the proxy finds out.
    ready_while_held: Option<bool>,
}

impl EmitterRoutes {
    fn of(plan: &Plan) -> Self {
        // Two proxies that audit into each other can lock each other out in the same way.
        let serves_other_proxies = !plan.config.audit.trail_topics.is_empty();
        let to_kafka = plan.emitters.iter().filter(|emitter| emitter.trail_topic().is_some());
        let kafka_emitters = to_kafka.map(|emitter| {
            let needs_gateway = serves_other_proxies || plan.is_through_own_gateway(emitter);
            (emitter.config.name.clone(), needs_gateway)
        });
        Self {
            kafka_emitters: kafka_emitters.collect(),
            ready_while_held: plan.config.management.ready_while_held,
        }
    }
}

impl Readiness {
    pub(super) fn new(shared: Arc<Shared>, plan: &Plan) -> Arc<Self> {
        Arc::new(Self {
            shared,
            clusters: plan.virtual_clusters.clusters.clone(),
            routes: Mutex::new(EmitterRoutes::of(plan)),
            is_shutting_down: AtomicBool::new(false),
            is_journal_stalled: AtomicBool::new(false),
        })
    }

    /// Takes the emitters of a reloaded configuration.
    pub(super) fn follow(&self, plan: &Plan) {
        *self.routes.lock() = EmitterRoutes::of(plan);
    }

    pub(super) fn announce_shutdown(&self) {
        self.is_shutting_down.store(true, Ordering::Relaxed);
    }

    /// Whether the proxy is ready, and the body: a headline, then one line for each fault.
    pub fn report(&self) -> (bool, String) {
        let bus = &self.shared.bus;
        let is_stalled = self.is_journal_stalled.load(Ordering::Relaxed);
        let (is_ready, headline) = if self.is_shutting_down.load(Ordering::Relaxed) {
            (false, "not ready: shutting down".into())
        } else if is_stalled && (bus.is_strict() || !bus.has_room()) {
            (false, "not ready: events cannot be queued".into())
        } else if !bus.is_blocked() {
            (true, "ready".into())
        } else if let Some(name) = self.emitter_that_needs_a_gateway() {
            (true, format!("ready for emitters only: clients wait until emitter {name} catches up"))
        } else {
            (false, "not ready: events cannot be queued".into())
        };
        let mut lines = vec![headline];
        lines.extend(is_stalled.then(stall_message));
        lines.extend(bus.faults());
        let unreachable = self.clusters.iter().filter(|cluster| !cluster.is_reachable());
        lines.extend(
            unreachable.map(|cluster| format!("no broker of {} can be reached", cluster.name)),
        );
        (is_ready, lines.join("\n") + "\n")
    }

    /// An emitter that the full queue is waiting for, and that may have to come in by a gateway.
    fn emitter_that_needs_a_gateway(&self) -> Option<String> {
        let slowest = self.shared.bus.slowest_emitters();
        // This covers an emitter that knows the load balancer by a name the gateway does not have.
        let was_seen = self.shared.carries_own_emitter.load(Ordering::Relaxed);
        let routes = self.routes.lock();
        let found = routes.kafka_emitters.iter().find(|(name, is_known)| {
            slowest.contains(name) && routes.ready_while_held.unwrap_or(*is_known || was_seen)
        });
        found.map(|(name, _)| name.clone())
    }

    /// Reports a disk that hangs. The thread that writes the journal reports a write that fails,
    /// but it cannot report one that never returns.
    pub(super) async fn watch_journal(self: Arc<Self>) {
        let bus = &self.shared.bus;
        while !self.shared.is_stopping() {
            let ticket = bus.ticket_for_all();
            // A write that fails is retried, which also takes long, but has been reported.
            if tokio::time::timeout(STALL, bus.durable(ticket)).await.is_err()
                && !bus.has_disk_fault()
            {
                tracing::error!("{}", stall_message());
                self.set_stalled(true);
                bus.durable(ticket).await;
                self.set_stalled(false);
                tracing::info!("the journal takes events again");
            }
            tokio::time::sleep(STALL_CHECK_INTERVAL).await;
        }
    }

    fn set_stalled(&self, is_stalled: bool) {
        self.is_journal_stalled.store(is_stalled, Ordering::Relaxed);
        telemetry::journal_stalled().set(u8::from(is_stalled));
    }
}

fn stall_message() -> String {
    format!("the journal has not taken events for more than {STALL:?}; its disk may hang")
}
