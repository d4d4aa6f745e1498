//! Something that a peer must not send. It ends the connection, and gives a `ProtocolViolation`.

use kwitness_events::{Body, Party, ProtocolViolation, Violation};
use kwitness_protocol::Malformed;

use crate::recorder::{Cause, Recorder};
use crate::time::Now;

pub struct Fault {
    pub reason: Violation,
    pub detail: String,
    cause: Option<Cause>,
}

impl Fault {
    pub fn new(reason: Violation, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into(), cause: None }
    }

    pub(crate) fn caused_by(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    pub fn record(&self, sender: Party, recorder: &mut Recorder, now: Now) {
        let violation =
            ProtocolViolation { reason: self.reason, detail: self.detail.clone(), sender };
        recorder.record(now, self.cause, Body::ProtocolViolation(violation));
    }

    /// The `reason` of the connection's closing events.
    pub fn close_reason(&self) -> String {
        format!("protocol violation: {}", self.detail)
    }
}

impl From<Malformed> for Fault {
    fn from(malformed: Malformed) -> Self {
        let reason = match malformed {
            Malformed::TooManyElements => Violation::LimitExceeded,
            _ => Violation::MalformedFrame,
        };
        Self::new(reason, malformed.to_string())
    }
}
