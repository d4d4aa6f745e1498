//! The life of one client connection, from its `ClientAccept` to its `ClientClose`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::{Body, Party, Violation};
use kwitness_session::{Closer, Fault, Recorder, Session};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::admission::{admit, record_refusal};
use super::connection_events::{ConnectionEvents, begin_trail};
use super::frames::Peer;
use super::handshake::{ConnectionFacts, Refusal, shake_hands};
use super::port::Port;
use super::relay::{Relay, Stop};
use super::upstream::{Upstream, Wanted, tune};
use super::{Cluster, Shared, Stream};
use crate::clock;

const LINGER: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    port: Arc<Port>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) {
    // Setting up needs far more state than relaying, and the box frees it.
    let Some((mut relay, mut events, cluster)) =
        Box::pin(open(socket, peer, port, shared, tracked)).await
    else {
        return;
    };
    let began = Instant::now();
    if relay.run().await == Stop::EmitterOutlivesShutdown {
        relay.session.recorder().flush();
        let reason =
            "the proxy is shutting down; its emitter keeps the connection for the last events";
        events.close(relay.session.recorder(), Party::Proxy, reason.into(), relay.bytes);
        relay.carry_last_events();
        relay.run().await;
    }
    let (was_cut_off, bytes) = (relay.session.was_cut_off(), relay.bytes);
    let (initiator, reason) = relay.session.finish(clock::now());
    let (received, sent) = bytes;
    let waited_in_vain = received > 0 && began.elapsed() >= events.shared.limits.connect_timeout.0;
    if sent == 0 && (initiator == Party::Broker || waited_in_vain) {
        // The client may be to blame, so this only has the proxy look for itself.
        cluster.request_health_check();
    }
    if was_cut_off && relay.session.closer() == Some(&Closer::Shutdown) {
        events.shared.cut_off_a_session.store(true, Ordering::Relaxed);
    }
    events.close(relay.session.recorder(), initiator, reason, bytes);
    let (client, broker) = relay.into_streams();
    Box::pin(async { tokio::join!(hang_up(client), hang_up(broker)) }).await;
}

async fn open(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    port: Arc<Port>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) -> Option<(Relay, ConnectionEvents, Arc<Cluster>)> {
    let socket = TcpStream::from_std(socket).ok()?;
    let _ = tune(&socket, &shared.limits);
    let (accepted, mut facts) =
        (clock::now(), ConnectionFacts::new(peer, socket.local_addr().ok()?, &port));
    let patience = shared.limits.handshake_timeout.0;
    // A connection that comes during a shutdown may be an emitter's, so it gets its chance.
    let came_late = shared.is_stopping();
    let tracked = (!came_late).then_some(tracked);
    let handshake = tokio::select! {
        biased;
        handshake = timeout(patience, shake_hands(socket, &port, &shared.connections, &mut facts)) => handshake,
        () = shared.stopping.cancelled(), if !came_late => Ok(Err(Refusal::Stopping)),
    };
    let handshake = handshake.unwrap_or_else(|_| {
        Err(match facts.is_in_tls {
            true => facts.tls_failure(format!("the handshake took longer than {patience:?}")),
            false => Refusal::Violation(Fault::new(
                Violation::LimitExceeded,
                format!("no PROXY protocol header came within {patience:?}"),
            )),
        })
    });

    let mut recorder = begin_trail(&facts, accepted, &shared);
    let (stream, gateway) = match handshake {
        Ok(accepted) => accepted,
        Err(refusal) => {
            let tracked = tracked.filter(|_| shared.bus.has_reserve());
            let (initiator, reason) = record_refusal(refusal, &mut recorder)?;
            ConnectionEvents::open(&shared, &mut facts, tracked, &mut recorder).close(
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
        recorder.record(clock::now(), None, Body::ClientTlsHandshakeSuccess(success));
    }
    let (cluster, mut client) = (&gateway.cluster, Peer::new(stream));
    let is_on_record = admit(&mut client, &recorder, &shared).await?;
    let mut events = ConnectionEvents::open(
        &shared,
        &mut facts,
        tracked.filter(|_| is_on_record),
        &mut recorder,
    );

    let host =
        gateway.config.advertised_host.clone().map_or_else(|| facts.dialled_host(), |host| host.0);
    let mut session =
        Session::new(gateway.session_setup(host, shared.limits.clone()), recorder, clock::now());

    let Upstream { stream, link, guess } =
        connect(cluster, facts.wanted.take(), &mut events, session.recorder()).await?;
    session.recorder().record(clock::now(), None, Body::BrokerConnect(link.clone()));
    session.connected(guess, clock::now());
    events.link = Some(link);

    let mut relay = Relay::new(session, client, Peer::new(stream), cluster.clone(), shared);
    if !is_on_record {
        relay.carry_last_events();
    }
    Some((relay, events, cluster.clone()))
}

async fn connect(
    cluster: &Cluster,
    wanted: Option<Wanted>,
    events: &mut ConnectionEvents,
    recorder: &mut Recorder,
) -> Option<Upstream> {
    let mut failures = Vec::new();
    let outcome = tokio::select! {
        upstream = cluster.connect(wanted, &mut failures) => upstream.ok_or(Closer::Proxy("the broker cannot be reached".into())),
        () = events.shared.stopping.cancelled(), if events.is_open() => Err(Closer::Shutdown),
    };
    for failure in failures {
        recorder.record(clock::now(), None, Body::BrokerConnectFailure(failure));
    }
    outcome.map_err(|closer| events.close(recorder, Party::Proxy, closer.describe().1, (0, 0))).ok()
}

/// Closing with unread bytes sends a reset, which can destroy answers that the peer has yet to read.
async fn hang_up(mut stream: Stream) {
    let _ = timeout(LINGER, async {
        let _ = stream.shutdown().await;
        let _ = tokio::io::copy(&mut stream.take(1 << 20), &mut tokio::io::sink()).await;
    })
    .await;
}
