//! Whether a new connection becomes a session, and what is recorded when it does not.

use std::time::Duration;

use kwitness_emitters::telemetry;
use kwitness_events::{Body, Party, Violation};
use tokio::time::timeout;

use super::Shared;
use super::connection_limits::TurnedAway;
use super::frames::Peer;
use super::handshake::Refusal;
use crate::clock;
use kwitness_session::{ClientRole, Recorder};
use kwitness_session::{Closer, Fault};

/// How long a new connection waits for room in a full queue before it is turned away.
const ADMISSION_WAIT: Duration = Duration::from_secs(10);
/// During a shutdown, the time for a new connection to show that it is an emitter's.
const EMITTER_WAIT: Duration = Duration::from_secs(1);
/// An emitter's first frame is far smaller.
const FIRST_FRAME: usize = 4096;

/// Returns who ended the connection and why, or `None` when it is to leave no events.
pub(super) fn record_refusal(refusal: Refusal, recorder: &mut Recorder) -> Option<(Party, String)> {
    Some(match refusal {
        Refusal::TurnedAway(TurnedAway { limit, unrecorded }) => {
            telemetry::turned_away(limit).increment(1);
            crate::diagnostics::warn_rarely(format!(
                "connections are turned away: limits.{limit} is reached"
            ));
            let others = match unrecorded? {
                0 => String::new(),
                count => format!("; {count} earlier refusals have no events"),
            };
            let fault =
                Fault::new(Violation::LimitExceeded, format!("limits.{limit} is reached{others}"));
            return record_refusal(Refusal::Violation(fault), recorder);
        }
        Refusal::Left => (Party::Client, "the client closed the connection".into()),
        Refusal::Stopping => Closer::Shutdown.describe(),
        Refusal::Violation(fault) => {
            fault.record(Party::Client, recorder, clock::now());
            (Party::Proxy, fault.close_reason())
        }
        Refusal::Tls(initiator, failure) => {
            recorder.record(clock::now(), None, Body::ClientTlsHandshakeFailure(*failure));
            (initiator, "the TLS handshake failed".into())
        }
    })
}

/// While the queue is full or the proxy is stopping, only emitters get in. Nothing of a connection
/// that is turned away reaches a broker or the queue, as if it had never left the backlog.
/// Returns whether the session's events are still in time for the trail.
pub(super) async fn admit(client: &mut Peer, recorder: &Recorder, shared: &Shared) -> Option<bool> {
    if shared.bus.has_room() && !shared.is_stopping() {
        return Some(true);
    }
    let as_emitter = async {
        let role = recorder.role_of_request(client.peek_frame(FIRST_FRAME).await?);
        let is_let_in = if shared.is_stopping() {
            role == ClientRole::OwnEmitter
        } else {
            shared.lets_pass(|| role)
        };
        is_let_in.then_some(())
    };
    let (is_let_in, why_not) = match shared.is_stopping() {
        true => (matches!(timeout(EMITTER_WAIT, as_emitter).await, Ok(Some(()))), "stopping"),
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
