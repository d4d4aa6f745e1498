//! [`Session`] coordinates the parts of one connection. It owns them, and decides in which order they
//! see a frame: `request.rs` for the client's frames, `response.rs` for the broker's, `own_login.rs` for
//! logins that the proxy answers, and `close.rs` for the end.
//! The parts do not know the session, or each other's state.
//!
//! Invariants:
//! - A frame is judged whole before any byte of it is put in an outbox.
//! - The events of a frame are recorded no later than the call that puts it in an outbox. A caller
//!   that publishes the events before it sends the bytes lets nothing pass unrecorded.
//! - Every forwarded request is accounted for: by its response, or else as of unknown outcome.

mod close;
mod own_login;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use kwitness_config::Limits;
use kwitness_protocol::Outbox;

use crate::auditors::changes::{ChangeAuditor, ConfigSnapshot};
use crate::auditors::deletions::Deletions;
use crate::authenticator::Authenticator;
use crate::context::Context;
use crate::enforcement::Enforcer;
use crate::errand::OwnLogin;
use crate::in_flight::{InFlight, Purpose};
use crate::internal_request::InternalRequest;
use crate::lifecycle::{Awaited, Lifecycle};
use crate::limits::SessionLimits;
use crate::membership::Memberships;
use crate::recorder::{ClientRole, Recorder};
use crate::routing::{Advertiser, GuessedBroker, Router};
use crate::rules::Rules;
use crate::sasl::{Logins, TokenInspector};
use crate::time::Now;
use crate::topic_names::TopicNames;
use crate::topology::Topology;

/// What a session needs to know of its virtual cluster and its gateway.
pub struct Setup {
    pub topology: Arc<Topology>,
    pub tokens: Arc<dyn TokenInspector>,
    pub logins: Logins,
    pub advertiser: Advertiser,
    pub limits: Arc<Limits>,
}

pub struct Session {
    cx: Context,
    lifecycle: Lifecycle,
    in_flight: InFlight,
    authenticator: Authenticator,
    /// Present when the proxy checks logins itself.
    own_login: Option<Box<OwnLogin>>,
    /// Present when the virtual cluster has a policy.
    enforcer: Option<Box<Enforcer>>,
    changes: ChangeAuditor,
    /// Present while the configuration around one change is being read.
    snapshot: Option<Box<ConfigSnapshot>>,
    deletions: Deletions,
    router: Router,
    limits: SessionLimits,
    /// That of the latest request.
    role: ClientRole,
    /// While set, fetches ask for less, so that they need not queue for memory behind the huge ones.
    pub is_memory_tight: bool,
}

impl Session {
    /// Unless the proxy checks its login, the session takes no request until it is told that it is
    /// [`Self::connected`].
    pub fn new(setup: Setup, recorder: Recorder, now: Now) -> Self {
        let Setup { topology, tokens, logins, advertiser, limits } = setup;
        let own_login = matches!(logins, Logins::Checked(_)).then(Box::default);
        Self {
            enforcer: Enforcer::of(&recorder),
            cx: Context { recorder, names: TopicNames::new(topology.clone()), now },
            lifecycle: if own_login.is_some() { Lifecycle::Serving } else { Lifecycle::Connecting },
            own_login,
            in_flight: InFlight::default(),
            authenticator: Authenticator::new(logins, tokens, topology.clone()),
            changes: ChangeAuditor::new(Memberships::new(topology.members.clone())),
            snapshot: None,
            deletions: Deletions::default(),
            router: Router::new(advertiser, topology),
            limits: SessionLimits::new(limits, now.instant),
            role: ClientRole::Client,
            is_memory_tight: false,
        }
    }

    /// There is now a connection to a broker. `guess` is set if it may be the wrong one.
    pub fn connected(&mut self, guess: Option<GuessedBroker>, now: Now) {
        self.router.connected(guess);
        self.limits.restart(now.instant);
        self.lifecycle.connected();
    }

    /// Takes over the rules of a reload.
    pub fn follow(&mut self, rules: &Arc<Rules>) {
        if self.cx.recorder.follow(rules) {
            self.enforcer = Enforcer::of(&self.cx.recorder);
        }
    }

    pub fn recorder(&mut self) -> &mut Recorder {
        &mut self.cx.recorder
    }

    pub fn broker_outbox(&mut self) -> &mut Outbox {
        &mut self.in_flight.to_broker
    }

    pub fn client_outbox(&mut self) -> &mut Outbox {
        &mut self.in_flight.to_client
    }

    pub fn wants_request(&self) -> bool {
        matches!(self.lifecycle, Lifecycle::Serving)
            && self.snapshot.is_none()
            && self.in_flight.has_room(self.limits.max_in_flight())
    }

    /// Whether a login waits for the issuer's keys. Call [`Self::keys_refreshed`] once they are fetched.
    pub fn awaits_keys(&self) -> bool {
        self.lifecycle.awaited() == Some(Awaited::SigningKeys)
    }

    /// Whether the broker owes no response, so that the caller may use the connection for a moment.
    pub fn is_broker_idle(&self) -> bool {
        !self.in_flight.awaits_response() && self.in_flight.to_broker.is_empty()
    }

    /// The role of the latest request, which its response shares.
    pub fn role(&self) -> ClientRole {
        self.role
    }

    /// The role that a request would have.
    pub fn role_of(&self, frame: &[u8]) -> ClientRole {
        self.cx.recorder.role_of_request(frame)
    }

    pub fn max_request_size(&self) -> usize {
        self.limits.max_request_size(self.authenticator.stage())
    }

    pub fn max_response_size(&self) -> usize {
        self.limits.max_response_size()
    }

    /// Restarts the timeouts, for time that passed while the proxy itself held the traffic back.
    pub fn excuse_wait(&mut self, now: Now) {
        self.limits.restart(now.instant);
    }

    /// When [`Self::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let end =
            self.lifecycle.deadline().or_else(|| self.limits.deadline(self.authenticator.stage()));
        let retry = self.snapshot.as_ref().and_then(|snapshot| snapshot.retry_at());
        [self.cx.recorder.deadline(), end, retry].into_iter().flatten().min()
    }

    pub fn tick(&mut self, now: Now) {
        self.cx.now = now;
        self.cx.recorder.tick(now);
        if let Some(request) =
            self.snapshot.as_mut().and_then(|snapshot| snapshot.retry(now.instant))
        {
            self.send_internal(request, Purpose::ConfigAfter);
        }
        self.enforce_deadlines();
    }

    /// Whether anything depends on what requests name. If not, this is a plain proxy.
    fn inspects_requests(&self) -> bool {
        self.cx.recorder.rules().is_enabled() || self.enforcer.is_some()
    }

    fn enforcer(&mut self) -> Option<(&mut Enforcer, &mut Context)> {
        let enforcer = self
            .enforcer
            .as_mut()?
            .follow_identity(&self.cx, self.authenticator.is_in_opaque_login());
        Some((enforcer, &mut self.cx))
    }

    fn send_internal(&mut self, request: InternalRequest, purpose: Purpose) {
        self.in_flight.send_internal(request, purpose, self.cx.now.instant);
    }
}
