//! The life of one client connection, from its `ClientAccept` to its `ClientClose`.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kwitness_emitters::telemetry;
use kwitness_events::{self as events, Body, BrokerLink, ClientAccept, ClientClose, Party};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::task::task_tracker::TaskTrackerToken;
use uuid::Uuid;

use super::frames::Peer;
use super::listener::Entrance;
use super::relay::{Relay, SHUTTING_DOWN, Stop};
use super::upstream::{Upstream, Wanted};
use super::{Cluster, Shared, Stream};
use crate::audit::{Recorder, Standing};
use crate::clock::Now;
use crate::session::{self, Advertiser, Session, Setup};

/// How long a new connection waits for room in a full queue before it is turned away.
const ADMISSION_WAIT: Duration = Duration::from_secs(10);
/// An emitter's first frame is far smaller.
const FIRST_FRAME: usize = 4096;
const LINGER: Duration = Duration::from_secs(1);

pub(super) fn tune(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    socket2::SockRef::from(socket).set_keepalive(true)
}

pub(super) async fn serve(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    entrance: Arc<Entrance>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) {
    // Setting up needs far more state than relaying, and the box frees it.
    let Some((mut relay, mut account)) =
        Box::pin(open(socket, peer, entrance, shared, tracked)).await
    else {
        return;
    };
    if relay.run().await == Stop::EmitterOutlivesShutdown {
        relay.session.recorder.flush();
        let reason =
            "the proxy is shutting down; its emitter keeps the connection for the last events";
        account.close(&mut relay.session.recorder, Party::Proxy, reason.into(), relay.bytes);
        relay.carry_last_events();
        relay.run().await;
    }
    let (was_cut_off, bytes) = (relay.session.was_cut_off(), relay.bytes);
    let (initiator, reason) = relay.session.finish(Now::read());
    if was_cut_off && reason == SHUTTING_DOWN {
        account.shared.cut_off_a_session.store(true, Ordering::Relaxed);
    }
    account.close(&mut relay.session.recorder, initiator, reason, bytes);
    let (client, broker) = relay.into_streams();
    Box::pin(async { tokio::join!(hang_up(client), hang_up(broker)) }).await;
}

/// What the trail and the metrics know of an open connection.
struct Account {
    shared: Arc<Shared>,
    cluster: Arc<Cluster>,
    link: Option<BrokerLink>,
    /// Present until the closing events are published.
    tracked: Option<TaskTrackerToken>,
}

impl Account {
    fn close(
        &mut self,
        recorder: &mut Recorder,
        initiator: Party,
        reason: String,
        (bytes_in, bytes_out): (u64, u64),
    ) {
        let Some(_tracked) = self.tracked.take() else { return };
        let now = Now::read();
        if let Some(link) = self.link.take() {
            recorder.record(
                now,
                None,
                Body::BrokerClose(BrokerLink { reason: Some(reason.clone()), ..link }),
            );
        }
        recorder.record(
            now,
            None,
            Body::ClientClose(ClientClose { reason, initiator, bytes_in, bytes_out }),
        );
        self.shared.bus.publish(recorder.take_events());
        self.cluster.meters.open.decrement(1);
    }
}

async fn open(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    entrance: Arc<Entrance>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) -> Option<(Relay, Account)> {
    let socket = TcpStream::from_std(socket).ok()?;
    let _ = tune(&socket);
    let local = canonical(socket.local_addr().ok()?);
    let Entrance { cluster, gateway, broker_port } = &*entrance;
    let identity = events::Session {
        session_id: Uuid::new_v4(),
        virtual_cluster: Some(cluster.name.clone()),
        peer_address: canonical(peer).to_string(),
        ..Default::default()
    };
    let mut recorder = Recorder::new(shared.rules.load_full(), identity);
    recorder.record(
        Now::read(),
        None,
        Body::ClientAccept(ClientAccept { local_address: local.to_string() }),
    );
    let mut client = Peer::new(Box::new(socket));

    let is_on_record = admit(&mut client, &recorder, &shared).await?;
    let mut account = Account {
        shared: shared.clone(),
        cluster: cluster.clone(),
        link: None,
        tracked: is_on_record.then_some(tracked),
    };
    if is_on_record {
        shared.bus.publish(recorder.take_events());
        cluster.meters.connections.increment(1);
        cluster.meters.open.increment(1);
    }

    let wanted = broker_port.map(|port| {
        let gateway = gateway.clone();
        Arc::new(move |node_id| gateway.port_of(node_id) == Some(port)) as Wanted
    });
    let Upstream { stream, link, unproven } = connect(wanted, &mut account, &mut recorder).await?;
    recorder.record(Now::read(), None, Body::BrokerConnect(link.clone()));
    account.link = Some(link);

    let host =
        gateway.advertised_host.clone().map_or_else(|| local.ip().to_string(), |host| host.0);
    let setup = Setup {
        topology: cluster.topology.clone(),
        advertiser: Advertiser { gateway: gateway.clone(), host },
        limits: shared.limits.clone(),
        unproven_route: unproven,
    };
    let mut relay = Relay::new(
        Session::new(setup, recorder),
        client,
        Peer::new(stream),
        cluster.clone(),
        shared,
    );
    if !is_on_record {
        relay.carry_last_events();
    }
    Some((relay, account))
}

/// While the queue is full or the proxy is stopping, only emitters get in. Nothing of a connection
/// that is turned away reaches a broker or the queue, as if it had never left the backlog.
/// Returns whether the session's events are still in time for the trail.
async fn admit(client: &mut Peer, recorder: &Recorder, shared: &Shared) -> Option<bool> {
    if shared.bus.has_room() && !shared.is_stopping() {
        return Some(true);
    }
    let as_emitter = async {
        let standing = session::standing_of(recorder, client.peek_frame(FIRST_FRAME).await?);
        let is_let_in = if shared.is_stopping() {
            standing == Standing::OwnEmitter
        } else {
            shared.lets_pass(|| standing)
        };
        is_let_in.then_some(())
    };
    let (is_let_in, why_not) = match shared.is_stopping() {
        true => (matches!(timeout(LINGER, as_emitter).await, Ok(Some(()))), "stopping"),
        false => tokio::select! {
            Some(()) = as_emitter => (true, ""),
            () = shared.bus.room() => (true, ""),
            () = shared.stopping.cancelled() => (false, "stopping"),
            () = tokio::time::sleep(ADMISSION_WAIT) => (false, "queue_full"),
        },
    };
    if !is_let_in {
        telemetry::turned_away(why_not).increment(1);
    }
    is_let_in.then(|| !shared.is_stopping())
}

async fn connect(
    wanted: Option<Wanted>,
    account: &mut Account,
    recorder: &mut Recorder,
) -> Option<Upstream> {
    let mut failures = Vec::new();
    let outcome = tokio::select! {
        upstream = account.cluster.connect(wanted, &mut failures) => upstream.ok_or("the broker cannot be reached"),
        () = account.shared.stopping.cancelled(), if account.tracked.is_some() => Err(SHUTTING_DOWN),
    };
    for failure in failures {
        recorder.record(Now::read(), None, Body::BrokerConnectFailure(failure));
    }
    outcome.map_err(|reason| account.close(recorder, Party::Proxy, reason.into(), (0, 0))).ok()
}

/// Closing with unread bytes sends a reset, which can destroy answers that the peer has yet to read.
async fn hang_up(mut stream: Stream) {
    let _ = timeout(LINGER, async {
        let _ = stream.shutdown().await;
        let _ = tokio::io::copy(&mut stream.take(1 << 20), &mut tokio::io::sink()).await;
    })
    .await;
}

/// An IPv4 client of an IPv6 socket is shown by its IPv4 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
