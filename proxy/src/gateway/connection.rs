//! The life of one client connection, from its `ClientAccept` to its `ClientClose`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kwitness_events::{Body, Party, Violation};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::account::{Account, begin_trail};
use super::admission::{admit, record_refusal};
use super::frames::Peer;
use super::greeting::{Facts, Refusal, greet};
use super::listener::Entrance;
use super::relay::{Relay, SHUTTING_DOWN, Stop};
use super::site::Site;
use super::upstream::{Upstream, Wanted, tune};
use super::{Cluster, Shared, Stream};
use crate::audit::Recorder;
use crate::clock::Now;
use crate::session::{Advertiser, Fault, Session, Setup};

const LINGER: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    entrance: Arc<Entrance>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) {
    // Setting up needs far more state than relaying, and the box frees it.
    let Some((mut relay, mut account, cluster)) =
        Box::pin(open(socket, peer, entrance, shared, tracked)).await
    else {
        return;
    };
    let began = Instant::now();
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
    let (received, sent) = bytes;
    let waited_in_vain = received > 0 && began.elapsed() >= account.shared.limits.connect_timeout.0;
    if sent == 0 && (initiator == Party::Broker || waited_in_vain) {
        // The client may be to blame, so this only has the proxy look for itself.
        cluster.request_health_check();
    }
    if was_cut_off && reason == SHUTTING_DOWN {
        account.shared.cut_off_a_session.store(true, Ordering::Relaxed);
    }
    account.close(&mut relay.session.recorder, initiator, reason, bytes);
    let (client, broker) = relay.into_streams();
    Box::pin(async { tokio::join!(hang_up(client), hang_up(broker)) }).await;
}

async fn open(
    socket: std::net::TcpStream,
    peer: SocketAddr,
    entrance: Arc<Entrance>,
    shared: Arc<Shared>,
    tracked: TaskTrackerToken,
) -> Option<(Relay, Account, Arc<Cluster>)> {
    let socket = TcpStream::from_std(socket).ok()?;
    let _ = tune(&socket, &shared.limits);
    let (accepted, mut facts) =
        (Now::read(), Facts::new(peer, socket.local_addr().ok()?, &entrance));
    let patience = shared.limits.handshake_timeout.0;
    // A connection that comes during a shutdown may be an emitter's, so it gets its chance.
    let came_late = shared.is_stopping();
    let tracked = (!came_late).then_some(tracked);
    let greeting = tokio::select! {
        biased;
        greeting = timeout(patience, greet(socket, &entrance, &shared.door, &mut facts)) => greeting,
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
            let (initiator, reason) = record_refusal(refusal, &mut recorder)?;
            Account::open(&shared, &mut facts, tracked, &mut recorder).close(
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
        Account::open(&shared, &mut facts, tracked.filter(|_| is_on_record), &mut recorder);

    let Upstream { stream, link, unproven } =
        connect(cluster, facts.wanted.take(), &mut account, &mut recorder).await?;
    recorder.record(Now::read(), None, Body::BrokerConnect(link.clone()));
    account.link = Some(link);

    let host = gateway.advertised_host.clone().map_or_else(|| facts.dialled_host(), |host| host.0);
    let setup = Setup {
        topology: cluster.topology.clone(),
        tokens: cluster.tokens.clone(),
        advertiser: Advertiser { gateway: gateway.clone(), host },
        limits: shared.limits.clone(),
        unproven_route: unproven,
    };
    let mut relay = Relay::new(
        Session::new(setup, recorder, Now::read()),
        client,
        Peer::new(stream),
        cluster.clone(),
        shared,
    );
    if !is_on_record {
        relay.carry_last_events();
    }
    Some((relay, account, cluster.clone()))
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
        () = account.shared.stopping.cancelled(), if account.is_open() => Err(SHUTTING_DOWN),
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
