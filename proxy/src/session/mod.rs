//! The core of one client connection. Frames and the time go in; frames and events come out. It has
//! no socket and no clock, so tests drive both ends in memory.

mod addresses;
mod changes;
mod commits;
mod deletions;
mod ending;
mod exchange;
mod in_memory;
mod inquiry;
mod limits;
mod listings;
mod login;
mod names;
mod policy;
mod reads;
mod request;
mod request_events;
mod response;
mod rulings;
mod state;
mod strict;
#[cfg(test)]
mod tests;
mod transactions;
mod versions;
mod writes;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use kwitness_config::{Address, Limits};
use kwitness_events::RequestDetails;

pub use self::addresses::Advertiser;
use self::commits::Commits;
use self::deletions::Deletions;
use self::ending::Ending;
pub use self::ending::Fault;
use self::exchange::{Answered, Exchange};
pub use self::in_memory::{InMemory, Simulator};
pub use self::inquiry::Inquiry;
use self::login::Expiry;
use self::names::Names;
pub use self::request::standing_of;
use self::rulings::Rulings;
use self::state::Watch;
use crate::audit::{Recorder, Rules, Standing};
use crate::clock::Now;
use crate::membership::Memberships;
use crate::oauth::Tokens;
use crate::sasl::Login;
use crate::topology::Topology;
use crate::wire::Outbox;

pub struct Setup {
    pub topology: Arc<Topology>,
    pub tokens: Arc<Tokens>,
    pub advertiser: Advertiser,
    pub limits: Arc<Limits>,
    /// Set when the broker connected to may not be the one that the client asked for.
    pub unproven_route: Option<UnprovenRoute>,
}

/// Without credentials the proxy cannot ask a SASL cluster where a broker is. It then relays the
/// login to its best guess, and asks on that connection before any other request passes.
pub struct UnprovenRoute {
    pub is_wanted: Arc<dyn Fn(i32) -> bool + Send + Sync>,
    pub connected_to: Address,
}

pub struct Session {
    pub to_broker: Outbox,
    pub to_client: Outbox,
    pub recorder: Recorder,
    /// While set, fetches ask for less, so that they need not queue behind the huge ones.
    pub is_memory_tight: bool,
    setup: Setup,
    names: Names,
    login: Login,
    /// Present when the virtual cluster has a policy.
    rulings: Option<Box<Rulings>>,
    watch: Option<Box<Watch>>,
    expiry: Expiry,
    last_frame: Instant,
    /// When the connection was made, or a re-authentication started.
    login_began: Instant,
    /// Requests that await an answer, in the order in which the answers will come.
    awaiting: VecDeque<Exchange>,
    /// Answers that wait for an inquiry, and those behind them.
    answered: VecDeque<Answered>,
    /// A request that waits for an inquiry, or for fresh OAuth keys.
    parked: Option<Bytes>,
    awaits_keys: bool,
    /// The standing of the latest request.
    standing: Standing,
    ending: Option<Ending>,
    is_client_gone: bool,
    memberships: Memberships,
    commits: Commits,
    deletions: Deletions,
    /// The `Request` event of the request being judged, if a rule wants one.
    details: Option<Box<RequestDetails>>,
}

impl Session {
    pub fn new(setup: Setup, recorder: Recorder, now: Now) -> Self {
        Self {
            to_broker: Outbox::default(),
            to_client: Outbox::default(),
            rulings: Rulings::of(&recorder),
            watch: None,
            is_memory_tight: false,
            recorder,
            names: Names::new(setup.topology.clone()),
            memberships: Memberships::new(setup.topology.members.clone()),
            setup,
            login: Login::default(),
            awaiting: VecDeque::new(),
            answered: VecDeque::new(),
            parked: None,
            awaits_keys: false,
            expiry: Expiry::default(),
            last_frame: now.instant,
            login_began: now.instant,
            standing: Standing::Client,
            ending: None,
            is_client_gone: false,
            commits: Commits::default(),
            deletions: Deletions::default(),
            details: None,
        }
    }

    /// Takes over the rules of a reload.
    pub fn follow(&mut self, rules: &Arc<Rules>) {
        if self.recorder.follow(rules) {
            self.rulings = Rulings::of(&self.recorder);
        }
    }

    /// Whether anything depends on what requests name. If not, this is a plain proxy.
    fn is_attentive(&self) -> bool {
        self.recorder.rules().is_enabled() || self.rulings.is_some()
    }

    /// A login step stops the requests behind it, so each is judged under a settled identity.
    pub fn wants_request(&self) -> bool {
        self.ending.is_none()
            && self.parked.is_none()
            && self.watch.is_none()
            && self.answered.is_empty()
            && self.awaiting.len() < self.setup.limits.max_in_flight.get()
            && !self.awaiting.back().is_some_and(Exchange::is_login_step)
    }

    /// The standing of the latest request, which its answer shares.
    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// When [`Self::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        [
            self.recorder.deadline(),
            self.time_limit().map(|(at, _)| at),
            self.watch.as_ref().and_then(|watch| watch.retry_at),
            self.ending.as_ref().map(|ending| ending.deadline),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn tick(&mut self, now: Now) {
        self.recorder.tick(now);
        self.retry_state(now);
        self.enforce_time_limit(now);
        if self.ending.as_ref().is_some_and(|ending| ending.deadline <= now.instant) {
            self.abort(now);
        }
    }
}
