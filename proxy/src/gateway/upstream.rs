//! Finds the broker that a client asked for, and connects to it.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use kwitness_config::{Address, Limits, VirtualCluster};
use kwitness_emitters::telemetry;
use kwitness_events::BrokerLink;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::Stream;
use super::frames::Peer;
use super::read_ahead::ReadAhead;
use crate::oauth::Tokens;
use crate::session::{Inquiry, UnprovenRoute};
use crate::tls::{self, Renewable};
use crate::topology::Topology;

/// A list of brokers this new is not asked for again, whatever is missing from it.
const JUST_LISTED: Duration = Duration::from_millis(500);
/// Each refused question leaves a failed login in the broker's log, so they are kept rare.
const AFTER_REFUSAL: Duration = Duration::from_secs(300);

/// One virtual cluster, as its connections share it.
pub struct Cluster {
    pub name: Arc<str>,
    pub topology: Arc<Topology>,
    pub tokens: Arc<Tokens>,
    pub(super) tls: Option<Arc<Renewable<ClientConfig>>>,
    meters: OnceLock<Meters>,
    bootstrap: Vec<Address>,
    /// The bootstrap server that answered last.
    preferred: AtomicUsize,
    limits: Limits,
    /// Held while the cluster is asked for its brokers. It holds the time before which not to ask.
    discovery: tokio::sync::Mutex<Option<Instant>>,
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

pub(super) struct Upstream {
    pub stream: Stream,
    pub link: BrokerLink,
    pub unproven: Option<UnprovenRoute>,
}

/// What asking the cluster for its brokers gave.
#[derive(Debug)]
pub enum Discovery {
    Listed,
    /// A broker took the connection and closed it, as one does that wants a login first.
    Refused,
    Unreachable(String),
}

impl Cluster {
    pub(super) fn new(
        config: &VirtualCluster,
        limits: &Limits,
        tls: Option<Arc<Renewable<ClientConfig>>>,
        tokens: Tokens,
    ) -> Self {
        Self {
            name: config.name.as_str().into(),
            topology: Arc::default(),
            tokens: Arc::new(tokens),
            tls,
            meters: OnceLock::new(),
            bootstrap: config.target.bootstrap_servers.0.clone(),
            preferred: AtomicUsize::new(0),
            limits: limits.clone(),
            discovery: tokio::sync::Mutex::default(),
        }
    }

    /// The first call registers the series, so it must come after the recorder is installed.
    pub fn meters(&self) -> &Meters {
        self.meters.get_or_init(|| Meters {
            connections: telemetry::connections(&self.name),
            open: telemetry::open_connections(&self.name),
            received: telemetry::received_bytes(&self.name),
            sent: telemetry::sent_bytes(&self.name),
        })
    }

    /// Every attempt that fails is added to `failures`.
    pub(super) async fn connect(
        &self,
        wanted: Option<Wanted>,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<Upstream> {
        let Some(wanted) = wanted else {
            return self.connect_anywhere(failures).await.map(|(upstream, _)| upstream);
        };
        let unproven = |upstream, connected_to| Upstream {
            unproven: Some(UnprovenRoute { is_wanted: wanted.clone(), connected_to }),
            ..upstream
        };
        let mut tried = None;
        if let ([(id, address)], true) =
            (self.topology.brokers(&*wanted).as_slice(), self.topology.is_fresh(Instant::now()))
        {
            match self.dial(address, Some(*id), failures).await {
                Some(upstream) => return Some(upstream),
                None => tried = Some(address.clone()),
            }
        }
        let is_listed = matches!(self.discover().await, Discovery::Listed);
        let reason = match self.topology.brokers(&*wanted).as_slice() {
            [(_, address)] if tried.as_ref() == Some(address) => return None,
            [(id, address)] if is_listed => return self.dial(address, Some(*id), failures).await,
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
                    && let Some(upstream) = self.dial(address, Some(*id), failures).await
                {
                    return Some(unproven(upstream, address.clone()));
                }
                return self
                    .connect_anywhere(failures)
                    .await
                    .map(|(upstream, address)| unproven(upstream, address));
            }
        };
        failures.push(BrokerLink { broker_address: None, node_id: None, reason: Some(reason) });
        None
    }

    /// Asks the cluster for its brokers on a connection of the proxy's own, without a login.
    pub async fn discover(&self) -> Discovery {
        let recently = Instant::now().checked_sub(JUST_LISTED);
        let mut not_before = self.discovery.lock().await;
        if self.topology.was_listed_since(recently) {
            return Discovery::Listed;
        }
        if not_before.is_some_and(|moment| Instant::now() < moment) {
            return Discovery::Refused;
        }
        let mut failures = Vec::new();
        let (outcome, pause) = match self.connect_anywhere(&mut failures).await {
            Some((upstream, address)) => {
                match timeout(self.limits.connect_timeout.0, self.list_brokers(upstream.stream))
                    .await
                {
                    Ok(Some(())) => return Discovery::Listed,
                    Ok(None) => (Discovery::Refused, AFTER_REFUSAL),
                    Err(_) => {
                        self.preferred.fetch_add(1, Ordering::Relaxed);
                        (Discovery::Unreachable(format!("{address} does not answer")), JUST_LISTED)
                    }
                }
            }
            None => {
                let describe =
                    |link: BrokerLink| Some(format!("{}: {}", link.broker_address?, link.reason?));
                (
                    Discovery::Unreachable(
                        failures.into_iter().filter_map(describe).collect::<Vec<_>>().join("; "),
                    ),
                    JUST_LISTED,
                )
            }
        };
        *not_before = Some(Instant::now() + pause);
        outcome
    }

    async fn list_brokers(&self, stream: Stream) -> Option<()> {
        let (mut broker, mut request) = (Peer::new(stream), Inquiry::metadata(Vec::new()));
        broker.stream.write_all_buf(&mut request.frame).await.ok()?;
        broker.stream.flush().await.ok()?;
        let frame = broker.peek_frame(self.limits.max_response_size.bytes()).await?;
        self.topology.learn_metadata(Inquiry::read(request.answer, frame).ok()?, Instant::now());
        Some(())
    }

    /// Tries the bootstrap servers, then the brokers that were live when last listed.
    async fn connect_anywhere(
        &self,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<(Upstream, Address)> {
        let first = self.preferred.load(Ordering::Relaxed);
        for index in (first..first + self.bootstrap.len()).map(|index| index % self.bootstrap.len())
        {
            if let Some(upstream) = self.dial(&self.bootstrap[index], None, failures).await {
                self.preferred.store(index, Ordering::Relaxed);
                return Some((upstream, self.bootstrap[index].clone()));
            }
        }
        let others = self
            .topology
            .brokers(|_| true)
            .into_iter()
            .filter(|(_, address)| !self.bootstrap.contains(address));
        for (id, address) in others.take(3) {
            if let Some(upstream) = self.dial(&address, Some(id), failures).await {
                return Some((upstream, address));
            }
        }
        None
    }

    async fn dial(
        &self,
        address: &Address,
        node_id: Option<i32>,
        failures: &mut Vec<BrokerLink>,
    ) -> Option<Upstream> {
        let link = BrokerLink { broker_address: Some(address.to_string()), node_id, reason: None };
        let patience = self.limits.connect_timeout.0;
        let reason = match timeout(patience, self.open(address)).await {
            Ok(Ok(stream)) => return Some(Upstream { stream, link, unproven: None }),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no connection within {patience:?}"),
        };
        failures.push(BrokerLink { reason: Some(reason), ..link });
        None
    }

    async fn open(&self, address: &Address) -> io::Result<Stream> {
        let socket = TcpStream::connect((address.host.as_str(), address.port)).await?;
        super::connection::tune(&socket)?;
        let Some(config) = &self.tls else { return Ok(Box::new(socket)) };
        let name = ServerName::try_from(address.host.clone()).map_err(io::Error::other)?;
        let stream =
            TlsConnector::from(config.current()).connect(name, ReadAhead::new(socket)).await;
        Ok(Box::new(stream.map_err(|error| io::Error::other(tls::explain(&error, "broker")))?))
    }
}
