//! Opens connections to a cluster's servers, and passes over those that are sick.
//!
//! A server is a host name and a port, and the name resolves to one or more endpoints. Servers are
//! raced against each other, and so are the endpoints of one name. A completed TCP handshake proves
//! little: a hung broker's kernel still accepts connections, and so does a load balancer with no
//! backend. Wherever there is a choice, an endpoint must therefore have answered the proxy's own
//! ApiVersions request a moment ago before a client is handed to it. That probe needs a connection
//! of its own, because a SASL listener allows only one ApiVersions request before the login.
//!
//! The order of servers and endpoints is shared between sessions. It rests on the outcome of the
//! proxy's own connections alone, never on what became of a client's requests.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use kwitness_config::{Address, Limits};
use kwitness_emitters::telemetry;
use kwitness_events::BrokerLink;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::race::first_success;
use crate::diagnostics::warn_rarely;
use crate::gateway::Stream;
use crate::gateway::read_ahead::ReadAhead;
use crate::identity::{Badge, Identities};
use crate::tls;
use kwitness_session::Topology;

/// For this long after it answered, an endpoint gets clients without another probe.
const ANSWER_VALID_FOR: Duration = Duration::from_secs(1);
/// An endpoint that has not answered for this long loses its place at the front.
const ANSWER_KEPT_FOR: Duration = Duration::from_secs(3600);
/// How many brokers from the last list are tried when the bootstrap servers fail.
const SPARE_BROKERS: usize = 3;

/// Sets the options of a client's or a broker's socket.
pub(in crate::gateway) fn tune(socket: &TcpStream, limits: &Limits) -> io::Result<()> {
    socket.set_nodelay(true)?;
    if limits.tcp_keep_alive.0.is_zero() {
        return Ok(());
    }
    // Linux takes whole seconds in this range.
    let idle = limits.tcp_keep_alive.0.clamp(Duration::from_secs(1), Duration::from_secs(32_767));
    let between_probes = idle.min(Duration::from_secs(15));
    SockRef::from(socket)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(between_probes))
}

/// A bootstrap server, or a broker from the cluster's list.
#[derive(Clone)]
pub(super) struct Server {
    pub address: Address,
    pub node_id: Option<i32>,
}

impl Server {
    pub fn link(&self, reason: Option<String>) -> BrokerLink {
        BrokerLink { broker_address: Some(self.address.to_string()), node_id: self.node_id, reason }
    }
}

/// One of the addresses that a server's name resolves to.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub host: String,
    pub socket: SocketAddr,
    pub has_siblings: bool,
}

/// Why an endpoint is of no use.
#[derive(Debug)]
pub(super) enum Problem {
    /// It gave no TCP connection.
    NotConnected(String),
    /// It took the connection, and did not answer in time.
    Silent(String),
    /// It took the connection, and then TLS or Kafka's protocol failed.
    Failed(String),
}

impl Problem {
    pub fn reason(&self) -> &str {
        let (Self::NotConnected(reason) | Self::Silent(reason) | Self::Failed(reason)) = self;
        reason
    }
}

/// Why a server is of no use.
pub(super) struct Failure {
    pub server: Server,
    pub reason: String,
    /// An endpoint that took the connection, and did not answer in time.
    pub silent: Option<Endpoint>,
}

impl Failure {
    /// Sorted, so that the same outage gives the same text.
    pub fn describe_all(failures: &[Self]) -> String {
        let describe = |failure: &Self| format!("{}: {}", failure.server.address, failure.reason);
        let mut all: Vec<_> = failures.iter().map(describe).collect();
        all.sort();
        all.join("; ")
    }
}

/// What is wanted of an endpoint. An attempt ends by itself, within a few times `connectTimeout`.
pub(super) trait Goal: Clone + Send + Sync + 'static {
    type Output: Send + 'static;

    fn attempt(
        self,
        dialer: &Dialer,
        endpoint: &Endpoint,
    ) -> impl Future<Output = Result<Self::Output, Problem>> + Send;
}

pub(super) struct Dialer {
    pub cluster: Arc<str>,
    pub topology: Arc<Topology>,
    pub identities: Arc<Identities>,
    pub limits: Limits,
    pub bootstrap: Vec<Address>,
    /// The index of the bootstrap server that won the last race.
    preferred: AtomicUsize,
    /// Whether the last race was won by a broker that is not a bootstrap server.
    is_bootstrap_sick: AtomicBool,
    /// When each endpoint last answered the proxy's own request.
    answered: Mutex<HashMap<SocketAddr, Instant>>,
}

impl Dialer {
    pub fn new(
        cluster: Arc<str>,
        bootstrap: Vec<Address>,
        topology: Arc<Topology>,
        identities: Arc<Identities>,
        limits: &Limits,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            topology,
            identities,
            limits: limits.clone(),
            bootstrap,
            preferred: AtomicUsize::new(0),
            is_bootstrap_sick: AtomicBool::new(false),
            answered: Mutex::default(),
        })
    }

    pub fn has_choice_of_servers(&self) -> bool {
        self.bootstrap.len() > 1 || self.is_bootstrap_sick.load(Relaxed)
    }

    pub fn has_just_answered(&self, endpoint: &Endpoint) -> bool {
        self.answered
            .lock()
            .get(&endpoint.socket)
            .is_some_and(|moment| moment.elapsed() <= ANSWER_VALID_FOR)
    }

    pub fn note_answer(&self, endpoint: &Endpoint) {
        let mut answered = self.answered.lock();
        answered.retain(|_, moment| moment.elapsed() < ANSWER_KEPT_FOR);
        answered.insert(endpoint.socket, Instant::now());
    }

    /// Races the bootstrap servers, and then a few of the brokers that were live when last listed.
    pub async fn any_server<G: Goal>(
        self: &Arc<Self>,
        goal: G,
        failures: &mut Vec<Failure>,
    ) -> Option<(Server, G::Output)> {
        let mut first: Vec<_> = (self.bootstrap.iter().cloned())
            .map(|address| Server { address, node_id: None })
            .collect();
        first.rotate_left(self.preferred.load(Relaxed));
        let mut second: Vec<_> = (self.topology.brokers(|_| true).into_iter())
            .filter(|(_, address)| !self.bootstrap.contains(address))
            .map(|(id, address)| Server { address, node_id: Some(id) })
            .take(SPARE_BROKERS)
            .collect();
        if self.is_bootstrap_sick.load(Relaxed) {
            first.append(&mut second);
        }
        for servers in [first, second] {
            let attempts = servers.into_iter().map(|server| {
                let (dialer, goal) = (self.clone(), goal.clone());
                async move { dialer.reach(server, goal).await }
            });
            if let Some((server, output)) = first_success(attempts.collect(), failures).await {
                let index = self.bootstrap.iter().position(|address| *address == server.address);
                self.is_bootstrap_sick.store(index.is_none(), Relaxed);
                index.inspect(|index| self.preferred.store(*index, Relaxed));
                return Some((server, output));
            }
        }
        None
    }

    /// Resolves the server's name and races its endpoints. A failure is counted and warned of.
    pub async fn reach<G: Goal>(
        self: &Arc<Self>,
        server: Server,
        goal: G,
    ) -> Result<(Server, G::Output), Failure> {
        let (Address { host, port }, patience) = (&server.address, self.limits.connect_timeout.0);
        let resolved = timeout(patience, tokio::net::lookup_host((host.as_str(), *port))).await;
        let outcome = match resolved.map(|resolved| resolved.map(Vec::from_iter)) {
            Ok(Ok(sockets)) => self.reach_one_of(&server.address, sockets, goal).await,
            Ok(Err(error)) => Err((format!("the name cannot be resolved: {error}"), None)),
            Err(_) => Err((format!("the name was not resolved within {patience:?}"), None)),
        };
        match outcome {
            Ok(output) => Ok((server, output)),
            Err((reason, silent)) => {
                telemetry::broker_connect_failures(&self.cluster).increment(1);
                let (cluster, address) = (&self.cluster, &server.address);
                warn_rarely(format!("{cluster}: the broker at {address} cannot be used: {reason}"));
                Err(Failure { server, reason, silent })
            }
        }
    }

    /// An error holds the reason, and an endpoint that was merely silent.
    async fn reach_one_of<G: Goal>(
        self: &Arc<Self>,
        address: &Address,
        mut sockets: Vec<SocketAddr>,
        goal: G,
    ) -> Result<G::Output, (String, Option<Endpoint>)> {
        sockets.dedup();
        let has_siblings = sockets.len() > 1;
        if has_siblings {
            let answered = self.answered.lock();
            sockets.sort_by_key(|socket| std::cmp::Reverse(answered.get(socket).copied()));
        }
        let attempts = sockets.into_iter().map(|socket| {
            let endpoint = Endpoint { host: address.host.clone(), socket, has_siblings };
            self.clone().try_endpoint(endpoint, goal.clone())
        });
        let mut problems = Vec::new();
        if let Some(output) = first_success(attempts.collect(), &mut problems).await {
            return Ok(output);
        }
        problems.sort_by_key(|(endpoint, _)| endpoint.socket);
        let describe = |(endpoint, problem): &(Endpoint, Problem)| match has_siblings {
            true => format!("at {}, {}", endpoint.socket.ip(), problem.reason()),
            false => problem.reason().to_owned(),
        };
        let reason = problems.iter().map(describe).collect::<Vec<_>>().join("; ");
        let silent =
            problems.into_iter().find(|(_, problem)| matches!(problem, Problem::Silent(_)));
        Err((reason, silent.map(|(endpoint, _)| Endpoint { has_siblings: false, ..endpoint })))
    }

    async fn try_endpoint<G: Goal>(
        self: Arc<Self>,
        endpoint: Endpoint,
        goal: G,
    ) -> Result<G::Output, (Endpoint, Problem)> {
        let problem = match goal.attempt(&self, &endpoint).await {
            Ok(output) => return Ok(output),
            Err(problem) => problem,
        };
        self.answered.lock().remove(&endpoint.socket);
        // A name often has an address that nothing listens on, such as the IPv6 one of `localhost`.
        if endpoint.has_siblings && !matches!(problem, Problem::NotConnected(_)) {
            let (Endpoint { host, socket, .. }, reason) = (&endpoint, problem.reason());
            warn_rarely(format!(
                "{}: address {socket} of {host} is passed over: {reason}",
                self.cluster
            ));
        }
        Err((endpoint, problem))
    }

    /// Connects as `target.tls` says, with the certificate of `badge` if it has one.
    pub async fn open(&self, endpoint: &Endpoint, badge: &Badge) -> Result<Stream, Problem> {
        let socket = self.open_tcp(endpoint).await?;
        let config =
            badge.tls.clone().map_or_else(|| self.identities.own_tls(), |tls| Ok(Some(tls)));
        let Some(config) = config.map_err(Problem::Failed)? else { return Ok(Box::new(socket)) };
        let name = ServerName::try_from(endpoint.host.clone()).map_err(|_| {
            Problem::Failed("its host name is not one that a TLS certificate can hold".into())
        })?;
        let handshake = TlsConnector::from(config).connect(name, ReadAhead::new(socket));
        let patience = self.limits.connect_timeout.0;
        match timeout(patience, handshake).await {
            Ok(Ok(stream)) if has_subject_of_server(badge, stream.get_ref().1) => Err(Problem::Failed(
"the client has the subject of the broker's own certificate; list it under clientIdentity.certificate.neverIssue".into(),
)),
Ok(Ok(stream)) => Ok(Box::new(stream)),
            Ok(Err(error)) => Err(Problem::Failed(tls::explain_handshake(&error, "broker"))),
            Err(_) => Err(Problem::Failed(format!("no TLS handshake within {patience:?}"))),
        }
    }

    pub async fn open_tcp(&self, endpoint: &Endpoint) -> Result<TcpStream, Problem> {
        let patience = self.limits.connect_timeout.0;
        let socket = timeout(patience, TcpStream::connect(endpoint.socket))
            .await
            .map_err(|_| Problem::NotConnected(format!("no connection within {patience:?}")))?;
        socket
            .and_then(|socket| tune(&socket, &self.limits).map(|()| socket))
            .map_err(|error| Problem::NotConnected(error.to_string()))
    }
}

/// Brokers are commonly super users under the subjects of their own certificates.
fn has_subject_of_server(badge: &Badge, connection: &rustls::ClientConnection) -> bool {
    let of_server = || tls::subject(connection.peer_certificates()?.first()?);
    badge
        .subject
        .as_ref()
        .is_some_and(|own| of_server().is_some_and(|other| other.eq_ignore_ascii_case(own)))
}

#[cfg(test)]
mod tests;
