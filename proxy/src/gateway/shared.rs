//! What all connections of a process share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwap;
use kwitness_config::Limits;
use kwitness_emitters::Bus;
use kwitness_session::{ClientRole, Rules};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::budget::Budget;
use super::connection_limits::ConnectionLimits;

pub struct Shared {
    pub bus: Bus,
    pub rules: ArcSwap<Rules>,
    pub limits: Arc<Limits>,
    /// The sessions that have yet to publish their closing events.
    pub sessions: TaskTracker,
    /// Whether one of this process's emitters reaches its cluster through a gateway here.
    pub carries_own_emitter: AtomicBool,
    /// Whether a shutdown ended any session before it was done.
    pub cut_off_a_session: AtomicBool,
    pub(super) budget: Arc<Budget>,
    pub(super) connections: Arc<ConnectionLimits>,
    pub(super) stopping: CancellationToken,
    pub(super) drain_deadline: OnceLock<Instant>,
}

impl Shared {
    pub fn new(bus: Bus, rules: Arc<Rules>, limits: Limits) -> Arc<Self> {
        let limits = Arc::new(limits);
        Arc::new(Self {
            bus,
            rules: ArcSwap::new(rules),
            budget: Budget::new(limits.memory_budget.bytes()),
            connections: ConnectionLimits::new(limits.clone()),
            limits,
            sessions: TaskTracker::new(),
            carries_own_emitter: AtomicBool::new(false),
            cut_off_a_session: AtomicBool::new(false),
            stopping: CancellationToken::new(),
            drain_deadline: OnceLock::new(),
        })
    }

    /// Tells every session to finish what is in flight by `deadline`, and close.
    pub fn drain(&self, deadline: Instant) {
        let _ = self.drain_deadline.set(deadline);
        self.stopping.cancel();
        self.sessions.close();
    }

    pub fn is_stopping(&self) -> bool {
        self.drain_deadline.get().is_some()
    }

    /// Whether traffic of this role may move. Emitters must, or a full queue would never empty.
    pub(super) fn lets_pass(&self, role: impl FnOnce() -> ClientRole) -> bool {
        self.bus.has_room()
            || match role() {
                ClientRole::OwnEmitter => true,
                ClientRole::OtherEmitter => self.bus.has_reserve(),
                ClientRole::Client => false,
            }
    }
}
