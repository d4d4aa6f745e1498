//! Finds the broker that a client asked for, and connects to it.
//!
//! A client on the bootstrap port gets any server that works. A client on a broker's port must get
//! that broker, so the proxy needs the cluster's list of brokers, and asks for it when the list that
//! it learned from traffic is missing or old. Without `target.sasl`, a listener that wants a
//! login does not answer the proxy. The client is then connected to a guess, which its session checks after the login.

mod dialer;
mod health;
mod probe;
mod race;
mod versions;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use kwitness_config::{Address, Limits, VirtualCluster};
use kwitness_emitters::telemetry;
use kwitness_events::{BrokerLink, Timestamp};
use kwitness_session::sasl::{Bearer, TokenInspector};

pub(super) use self::dialer::tune;
use self::dialer::{Dialer, Failure, Goal, Server};
use self::health::Health;
use self::probe::Connected;
use self::versions::OfferedVersions;
use super::Stream;
use crate::identity::{Badge, Identities};
use crate::kerberos::Tickets;
use crate::login::Login;
use crate::oauth::Tokens;
use kwitness_session::GuessedBroker;
use kwitness_session::Topology;

/// A list of brokers this new is not asked for again, whatever is missing from it.
const JUST_LISTED: Duration = Duration::from_millis(500);
/// Each refused question leaves a failed login in the broker's log, so they are kept rare.
const AFTER_REFUSAL: Duration = Duration::from_secs(300);

/// Shorter, since the cause may be an OAuth issuer that is down.
const AFTER_FAILED_LOGIN: Duration = Duration::from_secs(30);

/// One virtual cluster, as its connections share it.
pub struct Cluster {
    pub name: Arc<str>,
    pub topology: Arc<Topology>,
    pub tokens: Arc<Tokens>,
    pub(super) tickets: Option<Tickets>,
    pub(super) identities: Arc<Identities>,
    versions: OfferedVersions,
    meters: OnceLock<Meters>,
    dialer: Arc<Dialer>,
    health: Health,
    /// Held while the cluster is asked for its brokers. After a failure it holds the outcome, which
    /// is repeated until the time beside it.
    discovery: tokio::sync::Mutex<Option<(Discovery, Instant)>>,
}

pub struct Meters {
    connections: metrics::Counter,
    pub open: metrics::Gauge,
    pub received: metrics::Counter,
    pub sent: metrics::Counter,
}

impl Meters {
    pub fn opened(&self) {
        self.connections.increment(1);
        self.open.increment(1);
    }
}

/// Picks the node ids that a port or a server name stands for.
pub(super) type Wanted = Arc<dyn Fn(i32) -> bool + Send + Sync>;

/// The broker that a client asked for.
#[derive(Clone)]
pub(super) enum Destination {
    Any,
    Node(Wanted),
    /// The broker or bootstrap server with this host name, for `sni.keepBrokerNames`.
    Host(String),
}

pub(super) struct Upstream {
    pub stream: Stream,
    pub link: BrokerLink,
    pub guess: Option<GuessedBroker>,
}

/// What asking the cluster for its brokers gave.
#[derive(Clone, Debug)]
pub enum Discovery {
    Listed,
    /// A broker answers ApiVersions but closes the connection on Metadata, as a SASL listener does
    /// before a login.
    Refused,
    /// A broker answers, but the login of `target.sasl` failed for this reason.
    LoginFailed(String),
    /// No server answered as a Kafka broker. The text gives each one's cause, and names TLS where
    /// `target.tls` does not fit the listener.
    Unreachable(String),
}

impl Cluster {
    pub(super) fn new(
        config: &VirtualCluster,
        limits: &Limits,
        identities: Identities,
        tokens: Tokens,
        tickets: Option<Tickets>,
    ) -> Self {
        let (name, topology): (Arc<str>, Arc<Topology>) =
            (config.name.as_str().into(), Arc::default());
        let bootstrap = config.target.bootstrap_servers.0.clone();
        let identities = Arc::new(identities);
        let dialer =
            Dialer::new(name.clone(), bootstrap, topology.clone(), identities.clone(), limits);
        Self {
            name,
            topology,
            tokens: Arc::new(tokens),
            tickets,
            identities,
            versions: OfferedVersions::default(),
            meters: OnceLock::new(),
            dialer,
            health: Health::default(),
            discovery: tokio::sync::Mutex::default(),
        }
    }

    /// The first call registers the series, so it must come after the recorder is installed.
    pub fn meters(&self) -> &Meters {
        self.meters.get_or_init(|| {
            telemetry::broker_connect_failures(&self.name).increment(0);
            telemetry::cluster_reachable(&self.name).set(1);
            Meters {
                connections: telemetry::connections(&self.name),
                open: telemetry::open_connections(&self.name),
                received: telemetry::received_bytes(&self.name),
                sent: telemetry::sent_bytes(&self.name),
            }
        })
    }

    pub fn own_login(&self) -> Option<&Login> {
        self.identities.own_login.as_deref()
    }

    /// False while `kwitness_cluster_reachable` is 0.
    pub fn is_reachable(&self) -> bool {
        self.health.is_reachable()
    }

    /// Whether one broker answers ApiVersions, with TLS if it is configured. The error is the cause.
    pub async fn try_broker(&self, address: &Address) -> Result<(), String> {
        let server = Server { address: address.clone(), node_id: None };
        self.dialer.reach(server, probe::Answers).await.map(drop).map_err(|failure| failure.reason)
    }

    /// What the broker at `destination` offers. The proxy asks on a connection of its own, so nothing
    /// of a client that has yet to log in reaches a broker.
    pub(super) async fn offered_versions(&self, destination: &Destination) -> versions::Outcome {
        let node_ids = match destination {
            Destination::Any => Vec::new(),
            Destination::Node(wanted) => {
                self.topology.brokers(&**wanted).iter().map(|(id, _)| *id).collect()
            }
            Destination::Host(host) => {
                self.servers_named(host).iter().filter_map(|server| server.node_id).collect()
            }
        };
        let ask = async {
            let mut failures = Vec::new();
            let upstream = self.connect(destination, &Badge::default(), &mut failures).await;
            let upstream = upstream
                .ok_or_else(|| failures.pop().and_then(|link| link.reason).unwrap_or_default())?;
            probe::versions(&self.dialer, upstream.stream).await.map(Arc::from)
        };
        self.versions
            .of(node_ids.first().copied(), matches!(destination, Destination::Any), ask)
            .await
    }

    /// For a command that reads the cluster. It has no gateway, and so takes no client's connection.
    pub fn of_target(config: &VirtualCluster) -> Result<Self, String> {
        let identities = Identities::load(config).map_err(|(_, fault)| fault.cause)?;
        let tokens = Tokens::new(&config.oauth).map_err(|fault| fault.cause)?;
        Ok(Self::new(config, &Limits::default(), identities, tokens, None))
    }

    /// A connection with the proxy's own identity, to this broker or to any, and when its login is due
    /// to be renewed.
    pub async fn open_own(
        &self,
        broker: Option<&Address>,
    ) -> Result<(Stream, Option<Instant>), String> {
        let (badge, mut failures) = (Badge::default(), Vec::new());
        let upstream = match broker {
            Some(address) => self.dial(address, None, &badge, &mut failures).await,
            None => self.connect(&Destination::Any, &badge, &mut failures).await,
        };
        let describe = |link: BrokerLink| {
            format!(
                "{}: {}",
                link.broker_address.unwrap_or_default(),
                link.reason.unwrap_or_default()
            )
        };
        let mut stream = upstream
            .ok_or_else(|| failures.into_iter().map(describe).collect::<Vec<_>>().join("; "))?
            .stream;
        let Some(login) = self.own_login() else { return Ok((stream, None)) };
        let granted = login.log_in(&mut stream, self.dialer.limits.connect_timeout.0).await?;
        Ok((stream, granted.renew_at))
    }

    /// Has the proxy find out, in the background, whether any broker can be reached.
    pub(super) fn request_health_check(&self) {
        self.health.request_check(&self.dialer);
    }

    /// Every attempt that fails is added to `failures`.
    pub(super) async fn connect(
        &self,
        destination: &Destination,
        badge: &Badge,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<Upstream> {
        let wanted = match destination {
            Destination::Any => return Some(self.connect_anywhere(badge, failures).await?.0),
            Destination::Host(host) => return self.connect_to_host(host, badge, failures).await,
            Destination::Node(wanted) => wanted,
        };
        let guess = |upstream, connected_to| Upstream {
            guess: Some(GuessedBroker { is_wanted: wanted.clone(), connected_to }),
            ..upstream
        };
        let mut tried = None;
        if let ([(id, address)], true) =
            (self.topology.brokers(&**wanted).as_slice(), self.topology.is_fresh(Instant::now()))
        {
            match self.dial(address, Some(*id), badge, failures).await {
                Some(upstream) => return Some(upstream),
                None => tried = Some(address.clone()),
            }
        }
        let is_listed = matches!(self.discover().await, Discovery::Listed);
        let reason = match self.topology.brokers(&**wanted).as_slice() {
            [(_, address)] if tried.as_ref() == Some(address) => return None,
            [(id, address)] if is_listed => {
                return self.dial(address, Some(*id), badge, failures).await;
            }
            [] if is_listed => "no live broker belongs to this address".to_owned(),
            [(first, _), (second, _), ..]
                if is_listed || self.topology.is_fresh(Instant::now()) =>
            {
                let reason = format!(
                    "brokers {first} and {second} of {} fall on the same port; list the ids under nodeIds",
                    self.name
                );
                crate::diagnostics::warn_rarely(reason.clone());
                reason
            }
            last_known => {
                if let [(id, address)] = last_known
                    && let Some(upstream) = self.dial(address, Some(*id), badge, failures).await
                {
                    return Some(guess(upstream, address.clone()));
                }
                return self
                    .connect_anywhere(badge, failures)
                    .await
                    .map(|(upstream, address)| guess(upstream, address));
            }
        };
        failures.push(BrokerLink { broker_address: None, node_id: None, reason: Some(reason) });
        None
    }

    /// Asks the cluster for its brokers on a connection of the proxy's own.
    pub async fn discover(&self) -> Discovery {
        let recently = Instant::now().checked_sub(JUST_LISTED);
        let mut last_failure = self.discovery.lock().await;
        if self.topology.was_listed_since(recently) {
            return Discovery::Listed;
        }
        if let Some((outcome, _)) = last_failure.as_ref().filter(|(_, end)| Instant::now() < *end) {
            return outcome.clone();
        }
        let mut failures = Vec::new();
        let (outcome, pause) = match self.dialer.any_server(probe::ListBrokers, &mut failures).await
        {
            Some((_, probe::Listing::Listed)) => return Discovery::Listed,
            Some((_, probe::Listing::NeedsLogin)) => (Discovery::Refused, AFTER_REFUSAL),
            Some((_, probe::Listing::LoginFailed(reason))) => {
                crate::diagnostics::warn_rarely(format!("{}: target.sasl: {reason}", self.name));
                (Discovery::LoginFailed(reason), AFTER_FAILED_LOGIN)
            }
            None => (Discovery::Unreachable(Failure::describe_all(&failures)), JUST_LISTED),
        };
        *last_failure = Some((outcome.clone(), Instant::now() + pause));
        outcome
    }

    /// Whether a broker or a bootstrap server has this host name, as far as is known.
    pub(super) fn has_host(&self, host: &str) -> bool {
        !self.servers_named(host).is_empty()
    }

    /// The brokers with this host name, or else the first such bootstrap server.
    fn servers_named(&self, host: &str) -> Vec<Server> {
        let is_named = |address: &Address| address.host.eq_ignore_ascii_case(host);
        let brokers =
            self.topology.brokers(|_| true).into_iter().filter(|(_, address)| is_named(address));
        let mut servers: Vec<_> =
            brokers.map(|(id, address)| Server { address, node_id: Some(id) }).collect();
        if servers.is_empty() {
            let bootstrap = self.dialer.bootstrap.iter().find(|address| is_named(address));
            servers.extend(
                bootstrap.map(|address| Server { address: address.clone(), node_id: None }),
            );
        }
        servers
    }

    async fn connect_to_host(
        &self,
        host: &str,
        badge: &Badge,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<Upstream> {
        let reason = match self.servers_named(host).as_slice() {
            [only] => return self.dial(&only.address, only.node_id, badge, failures).await,
            [] => format!("no live broker of {} is named {host}", self.name),
            _ => format!(
                "several brokers of {} are named {host}, so sni.keepBrokerNames cannot tell them apart",
                self.name
            ),
        };
        crate::diagnostics::warn_rarely(reason.clone());
        failures.push(BrokerLink { broker_address: None, node_id: None, reason: Some(reason) });
        None
    }

    /// Tries the bootstrap servers, then the brokers that were live when last listed.
    async fn connect_anywhere(
        &self,
        badge: &Badge,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<(Upstream, Address)> {
        let mut failed = Vec::new();
        let goal =
            Connected { badge: badge.clone(), must_answer: self.dialer.has_choice_of_servers() };
        let found = self.dialer.any_server(goal, &mut failed).await;
        self.conclude(found, failed, badge, failures).await
    }

    async fn dial(
        &self,
        address: &Address,
        node_id: Option<i32>,
        badge: &Badge,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<Upstream> {
        let server = Server { address: address.clone(), node_id };
        let (found, failed) = match self
            .dialer
            .reach(server, Connected { badge: badge.clone(), must_answer: false })
            .await
        {
            Ok(found) => (Some(found), Vec::new()),
            Err(failure) => (None, vec![failure]),
        };
        Some(self.conclude(found, failed, badge, failures).await?.0)
    }

    /// When no server answered the probe in time, one that took the connection may just be slow, and
    /// the client's own timeouts decide how long to wait for it.
    async fn conclude(
        &self,
        mut found: Option<(Server, Stream)>,
        failed: Vec<Failure>,
        badge: &Badge,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<(Upstream, Address)> {
        if found.is_none() {
            self.request_health_check();
            if let Some(Failure { server, silent: Some(endpoint), .. }) =
                failed.iter().find(|failure| failure.silent.is_some())
            {
                let stream = Connected { badge: badge.clone(), must_answer: false }
                    .attempt(&self.dialer, endpoint)
                    .await;
                found = stream.ok().map(|stream| (server.clone(), stream));
            }
        }
        failures
            .extend(failed.into_iter().map(|failure| failure.server.link(Some(failure.reason))));
        let (server, stream) = found?;
        Some((Upstream { stream, link: server.link(None), guess: None }, server.address))
    }
}

impl TokenInspector for Cluster {
    fn inspect(&self, token: Option<&str>, now: Timestamp) -> Bearer {
        self.tokens.inspect(token, now)
    }

    fn ticket_holder(&self, token: &[u8]) -> Option<String> {
        self.tickets.as_ref()?.holder(token)
    }
}
