//! The life of one client connection, from its `ClientAccept` to its `ClientClose`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::{Body, Party, Violation};
use kwitness_session::{Closer, Fault, Session};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::admission::{admit, record_refusal};
use super::connection_events::{ConnectionEvents, begin_trail};
use super::errands::Errands;
use super::frames::Peer;
use super::handshake::{ConnectionFacts, Refusal, shake_hands};
use super::port::Port;
use super::relay::{Relay, Stop};
use super::upstream::tune;
use super::{Shared, Stream};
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
    let Some((mut relay, mut events, mut errands)) =
        Box::pin(open(socket, peer, port, shared, tracked)).await
    else {
        return;
    };
    let began = Instant::now();
    if drive(&mut relay, &mut errands, &mut events).await == Stop::EmitterOutlivesShutdown {
        relay.session.recorder().flush();
        let reason =
            "the proxy is shutting down; its emitter keeps the connection for the last events";
        events.close(relay.session.recorder(), Party::Proxy, reason.into(), relay.bytes);
        relay.carry_last_events();
        drive(&mut relay, &mut errands, &mut events).await;
    }
    let (was_cut_off, bytes) = (relay.session.was_cut_off(), relay.bytes);
    let (initiator, reason) = relay.session.finish(clock::now());
    let (received, sent) = bytes;
    let waited_in_vain = received > 0 && began.elapsed() >= events.shared.limits.connect_timeout.0;
    if sent == 0 && (initiator == Party::Broker || waited_in_vain) {
        // The client may be to blame, so this only has the proxy look for itself.
        errands.gateway.cluster.request_health_check();
    }
    if was_cut_off && relay.session.closer() == Some(&Closer::Shutdown) {
        events.shared.cut_off_a_session.store(true, Ordering::Relaxed);
    }
    events.close(relay.session.recorder(), initiator, reason, bytes);
    let (client, broker) = relay.into_streams();
    Box::pin(async { tokio::join!(hang_up(client), hang_up(broker)) }).await;
}

async fn drive(relay: &mut Relay, errands: &mut Errands, events: &mut ConnectionEvents) -> Stop {
    loop {
        match relay.run().await {
            Stop::Errand => Box::pin(errands.run(relay, events)).await,
            stop => return stop,
        }
    }
}

async fn open(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    port: Arc<Port>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) -> Option<(Relay, ConnectionEvents, Errands)> {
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
    let events = ConnectionEvents::open(
        &shared,
        &mut facts,
        tracked.filter(|_| is_on_record),
        &mut recorder,
    );

    let host =
        gateway.config.advertised_host.clone().map_or_else(|| facts.dialled_host(), |host| host.0);
    let session =
        Session::new(gateway.session_setup(host, shared.limits.clone()), recorder, clock::now());
    let mut relay = Relay::new(session, client, cluster.clone(), shared);
    if !is_on_record {
        relay.carry_last_events();
    }
    Some((relay, events, Errands::new(gateway, facts.destination, facts.certificate)))
}

/// Closing with unread bytes sends a reset, which can destroy answers that the peer has yet to read.
async fn hang_up(mut stream: Stream) {
    let _ = timeout(LINGER, async {
        let _ = stream.shutdown().await;
        let _ = tokio::io::copy(&mut stream.take(1 << 20), &mut tokio::io::sink()).await;
    })
    .await;
}
