//! A session without sockets, for this project's tests and fuzz targets.

use bytes::{Buf, Bytes};
use kwitness_config::Mechanism;
use kwitness_events::Event;

use crate::errand::Errand;
use crate::recorder::Recorder;
use crate::sasl::Verdict;
use crate::session::{Session, Setup};
use crate::time::Now;

pub struct InMemory {
    pub(crate) session: Session,
    pub(crate) now: Now,
}

impl InMemory {
    pub fn new(setup: Setup, recorder: Recorder, now: Now) -> Self {
        let mut session = Session::new(setup, recorder, now);
        session.connected(None, now);
        Self { session, now }
    }

    /// Returns whether the session took the frame.
    pub fn client_sends(&mut self, frame: Bytes) -> bool {
        self.session.wants_request().then(|| self.session.request(frame, self.now)).is_some()
    }

    /// Does what the session waits for, on a gateway that checks logins.
    pub fn run_errands(&mut self, mut check: impl FnMut(Mechanism, &[u8]) -> Verdict) {
        while let Some(errand) = self.session.errand() {
            match errand {
                Errand::ApiVersions => self.session.answer_api_versions(Ok(&[]), self.now),
                Errand::Token { mechanism, token } => {
                    self.session.answer_token(check(mechanism, &token), self.now)
                }
                Errand::Connect => self.session.connected(None, self.now),
            }
        }
    }

    pub fn broker_sends(&mut self, frame: Bytes) {
        if self.session.expects_responses() {
            self.session.response(frame, self.now);
        }
    }

    /// What the broker and the client have been sent since the last call.
    pub fn take_sent(&mut self) -> [Bytes; 2] {
        [Session::broker_outbox, Session::client_outbox].map(|outbox| {
            let outbox = outbox(&mut self.session);
            outbox.copy_to_bytes(outbox.remaining())
        })
    }

    pub fn finish(mut self) -> Vec<Event> {
        self.session.finish(self.now);
        self.session.recorder().take_events()
    }
}
