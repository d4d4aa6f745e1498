//! Moves frames between two sockets and the session core, in one task.
//!
//! Each turn takes the client's frames, sends, takes the broker's frames, and sends again, until
//! nothing moves.
//!
//! Invariants:
//! - Events are published before the bytes that they describe are sent. In strict delivery those bytes
//!   also wait until the events, or the notes on them, are on disk.
//! - A socket is read only once all that came from it has been written to the other, so a slow peer
//!   slows the sender down and fills no memory.
//! - While the event queue is full, only the frames of emitters move.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use kwitness_emitters::Ticket;
use kwitness_events::{Party, Violation};
use tokio::time::Sleep;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::frames::Peer;
use super::peer_socket::PeerSocket;
use super::{Cluster, Shared, Stream};
use crate::clock;
use crate::identity::Revocation;
use kwitness_session::ClientRole;
use kwitness_session::{Closer, Fault, Now, Session};

/// The time for the responses that tell what became of the last writes of a removed user.
const AFTER_REVOCATION: Duration = Duration::from_secs(1);

#[derive(PartialEq, Eq)]
pub(super) enum Stop {
    Over,
    /// The session has an errand, or the login at the broker is to be renewed.
    Errand,
    /// The proxy is stopping, and this connection is needed to deliver the last events.
    EmitterOutlivesShutdown,
}

pub(super) struct Relay {
    pub session: Session,
    /// Received from the client, and sent to it.
    pub bytes: (u64, u64),
    pub has_broker: bool,
    /// From then on, no request is forwarded until the login at the broker has been renewed.
    pub renew_login_at: Option<Instant>,
    /// Whether a request waits for that.
    awaits_renewal: bool,
    revocations: Vec<Revocation>,
    client: PeerSocket,
    broker: PeerSocket,
    cluster: Arc<Cluster>,
    shared: Arc<Shared>,
    timer: Pin<Box<Sleep>>,
    stopping: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
    /// Set while traffic waits for the bus.
    room: Option<Wait>,
    /// Set while a login waits for fresh OAuth keys.
    keys: Option<Wait>,
    /// In strict delivery: the ticket that bytes wait for.
    storing: Option<(Ticket, Wait)>,
    is_off_record: bool,
    has_run: bool,
}

type Wait = Pin<Box<dyn Future<Output = ()> + Send>>;

impl Relay {
    /// It has no broker until [`Self::attach`].
    pub fn new(
        session: Session,
        mut client: Peer,
        cluster: Arc<Cluster>,
        shared: Arc<Shared>,
    ) -> Self {
        client.frames.charge_to(shared.budget.clone(), false);
        let mut broker = PeerSocket::new(Peer::new(Box::new(tokio::io::empty())));
        broker.is_readable = false;
        Self {
            session,
            bytes: (0, 0),
            client: PeerSocket::new(client),
            broker,
            has_broker: false,
            renew_login_at: None,
            awaits_renewal: false,
            revocations: Vec::new(),
            cluster,
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
            // A token of its own keeps this session off a lock that all would share.
            stopping: Some(Box::pin(shared.stopping.child_token().cancelled_owned())),
            room: None,
            keys: None,
            storing: None,
            is_off_record: false,
            has_run: false,
            shared,
        }
    }

    pub fn attach(&mut self, mut broker: Peer) {
        broker.frames.charge_to(self.shared.budget.clone(), true);
        (self.broker, self.has_broker) = (PeerSocket::new(broker), true);
    }

    /// For use after [`Stop::Errand`], when nothing is in flight.
    pub fn broker_stream(&mut self) -> &mut Stream {
        &mut self.broker.peer.stream
    }

    pub fn end_on(&mut self, revocation: Revocation) {
        self.revocations.push(revocation);
    }

    /// Ends the session after a failed errand, which may have left half a response unread.
    pub fn give_up(&mut self, closer: Closer) {
        self.broker.is_readable = false;
        self.session.give_up(closer, clock::now());
    }

    /// From here on the connection serves the emitter alone, after the trail's last word on it.
    pub fn carry_last_events(&mut self) {
        (self.stopping, self.is_off_record) = (None, true);
    }

    pub fn into_streams(self) -> (Stream, Stream) {
        (self.client.peer.stream, self.broker.peer.stream)
    }

    pub fn run(&mut self) -> impl Future<Output = Stop> {
        std::future::poll_fn(|cx| self.poll(cx))
    }

    fn poll(&mut self, cx: &mut Context) -> Poll<Stop> {
        // Polling the token takes locks. The task's waker never changes, so once is enough to be woken.
        let may_be_stopping =
            !std::mem::replace(&mut self.has_run, true) || self.shared.is_stopping();
        if may_be_stopping
            && self.stopping.take_if(|stopping| stopping.as_mut().poll(cx).is_ready()).is_some()
        {
            if self.session.role() == ClientRole::OwnEmitter {
                return Poll::Ready(Stop::EmitterOutlivesShutdown);
            }
            let deadline = self.shared.drain_deadline.get().copied().unwrap_or_else(Instant::now);
            self.session.close(Closer::Shutdown, deadline);
        }
        self.session.follow(&self.shared.rules.load());
        self.poll_revocations(cx);
        loop {
            let mut has_moved = self.take_requests(cx);
            has_moved |= self.wait_for_keys(cx);
            has_moved |= self.send(cx);
            has_moved |= self.take_responses(cx);
            has_moved |= self.send(cx);
            if self.session.is_over()
                && (self.session.was_cut_off()
                    || self.client.is_drained() && self.broker.is_drained())
            {
                return Poll::Ready(Stop::Over);
            }
            if self.has_errand() {
                self.awaits_renewal = false;
                return Poll::Ready(Stop::Errand);
            }
            if !has_moved && !self.wait_for_journal(cx) && !self.poll_timer(cx) {
                return Poll::Pending;
            }
        }
    }

    fn has_errand(&self) -> bool {
        self.session.errand().is_some()
            || self.awaits_renewal
                && self.session.wants_request()
                && self.session.is_broker_idle()
                && self.broker.is_drained()
    }

    fn poll_revocations(&mut self, cx: &mut Context) {
        let reason = self.revocations.iter_mut().find_map(|one| match one.as_mut().poll(cx) {
            Poll::Ready(reason) => Some(reason),
            Poll::Pending => None,
        });
        if let Some(reason) = reason {
            self.revocations.clear();
            self.session.close(Closer::Proxy(reason.into()), Instant::now() + AFTER_REVOCATION);
        }
    }

    fn take_requests(&mut self, cx: &mut Context) -> bool {
        let mut has_moved = false;
        while self.client.is_readable && self.session.wants_request() {
            match self.client.peer.frames.peek(self.session.max_request_size()) {
                Ok(Some(frame)) => {
                    let (length, role) = (frame.len(), || self.session.role_of(frame));
                    if self.is_off_record && role() != ClientRole::OwnEmitter {
                        self.session.close(Closer::Shutdown, Instant::now());
                        return true;
                    }
                    if !self.shared.lets_pass(role) {
                        return self.wait_for_room(cx) || has_moved;
                    }
                    if self.renew_login_at.is_some_and(|due| due <= Instant::now()) {
                        self.awaits_renewal = true;
                        break;
                    }
                    self.bytes.0 += length as u64;
                    self.cluster.meters().received.increment(length as u64);
                    self.session.is_memory_tight = self.shared.budget.is_tight();
                    self.session.request(self.client.peer.frames.take(length), clock::now());
                    if self.session.role() == ClientRole::OwnEmitter {
                        self.shared.carries_own_emitter.store(true, Ordering::Relaxed);
                    }
                }
                Ok(None)
                    if !self.session.broker_outbox().is_empty() || self.broker.is_backed_up() =>
                {
                    break;
                }
                // The proxy's own answers count too, or a client that never reads could pile them up.
                Ok(None)
                    if self.client.pieces_waiting() > self.shared.limits.max_in_flight.get() =>
                {
                    break;
                }
                Ok(None) => match self.client.poll_fill(cx, "client") {
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(reason)) => self.session.client_closed(&reason, clock::now()),
                    Poll::Pending => break,
                },
                Err(fault) => self.session.violation(Party::Client, fault, clock::now()),
            }
            has_moved = true;
        }
        has_moved
    }

    fn take_responses(&mut self, cx: &mut Context) -> bool {
        let mut has_moved = false;
        while self.broker.is_readable && self.session.expects_responses() {
            let frames = &mut self.broker.peer.frames;
            match frames.peek(self.session.max_response_size()) {
                Ok(Some(frame)) => {
                    let length = frame.len();
                    // Answers to a session that is ending are few, and tell what became of its writes.
                    if !self.shared.lets_pass(|| self.session.role())
                        && self.session.closer().is_none()
                    {
                        return self.wait_for_room(cx) || has_moved;
                    }
                    self.session.response(frames.take(length), clock::now());
                }
                Ok(None)
                    if !self.session.client_outbox().is_empty() || self.client.is_backed_up() =>
                {
                    break;
                }
                Ok(None) => match self.broker.poll_fill(cx, "broker") {
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(reason)) => self.session.broker_closed(&reason, clock::now()),
                    Poll::Pending => break,
                },
                Err(fault) => self.session.violation(Party::Broker, fault, clock::now()),
            }
            has_moved = true;
        }
        has_moved
    }

    fn send(&mut self, cx: &mut Context) -> bool {
        let mut has_moved =
            !self.session.broker_outbox().is_empty() || !self.session.client_outbox().is_empty();
        let ticket = self.publish();
        self.broker.enqueue(self.session.broker_outbox(), ticket);
        self.client.enqueue(self.session.client_outbox(), ticket);
        self.broker.open_gate(&self.shared.bus);
        self.client.open_gate(&self.shared.bus);

        // A broker that has closed may have answered first, so the reading side reports it.
        if self.broker.send(cx, &mut 0).is_some() {
            has_moved = true;
            self.client.peer.frames.recycle();
        }
        let mut sent = 0;
        if let Some(outcome) = self.client.send(cx, &mut sent) {
            has_moved = true;
            self.broker.peer.frames.recycle();
            if let Err(error) = outcome {
                self.session
                    .client_closed(&format!("cannot write to the client: {error}"), clock::now());
            }
        }
        if sent > 0 {
            self.bytes.1 += sent;
            self.cluster.meters().sent.increment(sent);
        }
        has_moved
    }

    /// Returns the ticket that the bytes behind these events must wait for, if they must.
    fn publish(&mut self) -> Option<Ticket> {
        let recorder = self.session.recorder();
        let recorded = recorder.has_events().then(|| recorder.take_events_and_notes());
        let ticket = self.shared.bus.publish_noted(recorded.filter(|_| !self.is_off_record)?);
        // The emitter is what frees a full disk, so it cannot wait for one.
        (self.shared.bus.is_strict() && self.session.role() != ClientRole::OwnEmitter)
            .then_some(ticket)
    }

    /// Returns whether more can be let through already.
    fn wait_for_journal(&mut self, cx: &mut Context) -> bool {
        let Some(ticket) =
            [self.broker.awaited(), self.client.awaited()].into_iter().flatten().min()
        else {
            self.storing = None;
            return false;
        };
        self.storing.take_if(|(awaited, _)| *awaited != ticket);
        self.storing.get_or_insert_with(|| {
            let bus = self.shared.bus.clone();
            (ticket, Box::pin(async move { bus.make_durable(ticket).await }))
        });
        self.storing.take_if(|(_, wait)| wait.as_mut().poll(cx).is_ready()).is_some()
    }

    /// Returns whether the keys have come.
    fn wait_for_keys(&mut self, cx: &mut Context) -> bool {
        let Some(keys) = self.cluster.tokens.keys.as_ref().filter(|_| self.session.awaits_keys())
        else {
            return false;
        };
        self.keys.get_or_insert_with(|| Box::pin(keys.clone().refresh()));
        let have_come = self.keys.take_if(|wait| wait.as_mut().poll(cx).is_ready()).is_some();
        if have_come {
            self.session.keys_refreshed(clock::now());
        }
        have_come
    }

    /// Returns whether there is room already.
    fn wait_for_room(&mut self, cx: &mut Context) -> bool {
        let bus = self.shared.bus.clone();
        self.room.get_or_insert_with(|| Box::pin(async move { bus.room().await }));
        self.room.take_if(|room| room.as_mut().poll(cx).is_ready()).is_some()
    }

    /// Returns whether a deadline has come. The timer is moved only to an earlier time; one that
    /// fires too early is simply set again.
    fn poll_timer(&mut self, cx: &mut Context) -> bool {
        let deadlines = [self.session.deadline(), self.frame_deadline().map(|(at, _)| at)];
        let Some(deadline) = deadlines.into_iter().flatten().min().map(Into::into) else {
            return false;
        };
        if deadline < self.timer.deadline() || self.timer.is_elapsed() {
            self.timer.as_mut().reset(deadline);
        }
        let has_fired = self.timer.as_mut().poll(cx).is_ready();
        if has_fired {
            self.tick(clock::now());
        }
        has_fired
    }

    fn tick(&mut self, now: Now) {
        if !self.shared.bus.has_room() {
            self.session.excuse_wait(now);
            self.client.peer.frames.renew_lease();
            self.broker.peer.frames.renew_lease();
        }
        if let Some((_, slow)) = self.frame_deadline().filter(|(at, _)| *at <= now.instant) {
            let limit = self.shared.limits.frame_timeout.0;
            let detail =
                format!("a large frame was not through within {limit:?} (limits.frameTimeout)");
            self.session.violation(slow, Fault::new(Violation::LimitExceeded, detail), now);
            self.session.close(Closer::Proxy(String::new()), now.instant);
        }
        self.session.tick(now);
    }

    /// When a frame has held memory of the budget for too long, and who is slow to send or take it.
    fn frame_deadline(&self) -> Option<(Instant, Party)> {
        let of = |from: &PeerSocket, to: &PeerSocket, [sender, receiver]: [Party; 2]| {
            let since =
                from.peer.frames.leased_since().filter(|_| self.session.closer().is_none())?;
            let slow = if to.is_drained() { sender } else { receiver };
            Some((since.checked_add(self.shared.limits.frame_timeout.0)?, slow))
        };
        let request = of(&self.client, &self.broker, [Party::Client, Party::Broker]);
        let response = of(&self.broker, &self.client, [Party::Broker, Party::Client]);
        request.into_iter().chain(response).min_by_key(|(at, _)| *at)
    }
}
