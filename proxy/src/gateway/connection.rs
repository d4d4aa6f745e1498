//! The life of one client connection, from its `ClientAccept` to its `ClientClose`.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kwitness_emitters::telemetry;
use kwitness_events::{
    self as events, Body, BrokerLink, ClientAccept, ClientClose, Party, Violation,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::task::task_tracker::TaskTrackerToken;
use uuid::Uuid;

use super::frames::Peer;
use super::greeting::{Facts, Refusal, greet};
use super::listener::Entrance;
use super::relay::{Relay, SHUTTING_DOWN, Stop};
use super::site::Site;
use super::upstream::{Upstream, Wanted};
use super::{Cluster, Shared, Stream};
use crate::audit::{Recorder, Standing};
use crate::clock::Now;
use crate::session::{self, Advertiser, Fault, Session, Setup};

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
    cluster: Option<Arc<Cluster>>,
    link: Option<BrokerLink>,
    /// Present until the closing events are published.
    tracked: Option<TaskTrackerToken>,
}

impl Account {
    fn open(
        shared: &Arc<Shared>,
        facts: &Facts,
        tracked: Option<TaskTrackerToken>,
        recorder: &mut Recorder,
    ) -> Self {
        let cluster = facts.site.as_ref().map(|site| site.cluster.clone());
        if tracked.is_some() {
            shared.bus.publish(recorder.take_events());
            cluster.iter().for_each(|cluster| cluster.meters().opened());
        }
        Self { shared: shared.clone(), cluster, link: None, tracked }
    }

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
        self.cluster.iter().for_each(|cluster| cluster.meters().open.decrement(1));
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
    let (accepted, mut facts) =
        (Now::read(), Facts::new(peer, socket.local_addr().ok()?, &entrance));
    let patience = shared.limits.handshake_timeout.0;
    // A connection that comes during a shutdown may be an emitter's, so it gets its chance.
    let came_late = shared.is_stopping();
    let tracked = (!came_late).then_some(tracked);
    let greeting = tokio::select! {
        biased;
        greeting = timeout(patience, greet(socket, &entrance, &mut facts)) => greeting,
        () = shared.stopping.cancelled(), if !came_late => Ok(Err(Refusal::Stopping)),
    };
    let greeting = greeting.unwrap_or_else(|_| {
        Err(match facts.is_in_tls {
            true => facts.tls_failure(format!("the handshake took longer than {patience:?}")),
            false => Refusal::Violation(Fault::new(
                Violation::LimitExceeded,
                format!("no PROXY protocol header came within {patience:?}"),
            )),
        })
    });

    let mut recorder = begin_trail(&facts, accepted, &shared);
    let (stream, site) = match greeting {
        Ok(greeted) => greeted,
        Err(refusal) => {
            let tracked = tracked.filter(|_| shared.bus.has_reserve());
            let (initiator, reason) = record_refusal(refusal, &mut recorder);
            Account::open(&shared, &facts, tracked, &mut recorder).close(
                &mut recorder,
                initiator,
                reason,
                (0, 0),
            );
            return None;
        }
    };
    if let Some(success) = facts.tls.take() {
        recorder.update(|session| session.principal = facts.principal.take());
        recorder.record(Now::read(), None, Body::ClientTlsHandshakeSuccess(success));
    }
    let (Site { cluster, gateway, .. }, mut client) = (&*site, Peer::new(stream));
    let is_on_record = admit(&mut client, &recorder, &shared).await?;
    let mut account =
        Account::open(&shared, &facts, tracked.filter(|_| is_on_record), &mut recorder);

    let Upstream { stream, link, unproven } =
        connect(cluster, facts.wanted.take(), &mut account, &mut recorder).await?;
    recorder.record(Now::read(), None, Body::BrokerConnect(link.clone()));
    account.link = Some(link);

    let host = gateway
        .advertised_host
        .clone()
        .map_or_else(|| facts.dialled.ip().to_string(), |host| host.0);
    let setup = Setup {
        topology: cluster.topology.clone(),
        tokens: cluster.tokens.clone(),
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

fn begin_trail(facts: &Facts, accepted: Now, shared: &Shared) -> Recorder {
    let session = events::Session {
        session_id: Uuid::new_v4(),
        virtual_cluster: facts.site.as_ref().map(|site| site.cluster.name.clone()),
        peer_address: facts.peer.to_string(),
        ..Default::default()
    };
    let mut recorder = Recorder::new(shared.rules.load_full(), session, facts.peer.ip());
    let accept = ClientAccept {
        local_address: facts.local.to_string(),
        via_address: facts.via.map(|via| via.to_string()),
    };
    recorder.record(accepted, None, Body::ClientAccept(accept));
    recorder
}

/// Returns who ended the connection, and why.
fn record_refusal(refusal: Refusal, recorder: &mut Recorder) -> (Party, String) {
    match refusal {
        Refusal::Left => (Party::Client, "the client closed the connection".into()),
        Refusal::Stopping => (Party::Proxy, SHUTTING_DOWN.into()),
        Refusal::Violation(fault) => {
            fault.record(Party::Client, recorder, Now::read());
            (Party::Proxy, format!("protocol violation: {}", fault.detail))
        }
        Refusal::Tls(failure) => {
            let gave_up = ["the client refused", "the client closed"]
                .iter()
                .any(|start| failure.reason.starts_with(start));
            recorder.record(Now::read(), None, Body::ClientTlsHandshakeFailure(*failure));
            (if gave_up { Party::Client } else { Party::Proxy }, "the TLS handshake failed".into())
        }
    }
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
    cluster: &Cluster,
    wanted: Option<Wanted>,
    account: &mut Account,
    recorder: &mut Recorder,
) -> Option<Upstream> {
    let mut failures = Vec::new();
    let outcome = tokio::select! {
        upstream = cluster.connect(wanted, &mut failures) => upstream.ok_or("the broker cannot be reached"),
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
