//! The sockets around the session core: listening, connecting to brokers, and moving frames.

mod account;
mod admission;
mod advertised_host;
mod budget;
mod connection;
mod door;
mod frames;
mod greeting;
mod listener;
mod read_ahead;
mod relay;
mod side;
mod site;
mod tls_reload;
mod upstream;
mod workers;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwap;
use kwitness_config::Limits;
use kwitness_emitters::Bus;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::door::LIMITS as CONNECTION_LIMITS;
pub use self::frames::cut_into_frames;
pub use self::listener::{bind, bind_gateways};
pub use self::site::Sites;
pub use self::upstream::{Cluster, Discovery};
pub use self::workers::Workers;
use crate::audit::{Rules, Standing};

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}
type Stream = Box<dyn Io>;

/// What all connections of a process share.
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
    budget: Arc<budget::Budget>,
    door: Arc<door::Door>,
    stopping: CancellationToken,
    drain_deadline: OnceLock<Instant>,
}

impl Shared {
    pub fn new(bus: Bus, rules: Arc<Rules>, limits: Limits) -> Arc<Self> {
        let limits = Arc::new(limits);
        Arc::new(Self {
            bus,
            rules: ArcSwap::new(rules),
            budget: budget::Budget::new(limits.memory_budget.bytes()),
            door: door::Door::new(limits.clone()),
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

    /// Whether traffic of this standing may move. Emitters must, or a full queue would never empty.
    fn lets_pass(&self, standing: impl FnOnce() -> Standing) -> bool {
        self.bus.has_room()
            || match standing() {
                Standing::OwnEmitter => true,
                Standing::OtherEmitter => self.bus.has_reserve(),
                Standing::Client => false,
            }
    }
}
