//! Writes events as JSON lines. Each event is serialized once, and all emitters share the bytes.
//!
//! A line always starts with `timestamp`, `event`, `v`, `seq`, `processUuid`, an optional
//! `instanceName` and `processAgeMicros`, and ends with the fields of the hash chain.
//! [`crate::Stamp`] and [`crate::chain`] rely on that order. Redaction happens before the line is
//! hashed, so a redacted trail still verifies.

use std::sync::Arc;

use serde::Serialize;

use crate::chain::{self, Digest, Signer};
use crate::printable_json::{append_fields, write_json};
use crate::{Body, Event, Process, Session, Timestamp, fast_json};

/// Writes the events of one process. The bytes parse as a [`crate::Line`].
pub struct LineWriter {
    process: Vec<u8>,
    /// Consecutive events often belong to one session, so the last session's serialized fields are
    /// cached.
    session: Option<Arc<Session>>,
    session_fields: Vec<u8>,
    /// The last timestamp and its text. All events of one Kafka frame have the same time.
    time: (Timestamp, [u8; 27]),
    last_digest: Option<Digest>,
}

impl LineWriter {
    /// `previous` is the digest of the previous process's last line, if it is known.
    pub fn new(process: &Process, previous: Option<Digest>) -> Self {
        let mut fields = Vec::new();
        append_fields(&mut fields, |json| process.serialize(json));
        let time = (Timestamp::default(), Timestamp::default().digits());
        Self {
            process: fields,
            session: None,
            session_fields: Vec::new(),
            time,
            last_digest: previous,
        }
    }

    pub fn last_digest(&self) -> Option<Digest> {
        self.last_digest
    }

    /// Appends one event and its line break to `out`, chained to the line before. If `signer` is
    /// given, the line is also signed.
    pub fn write(
        &mut self,
        event: &Event,
        seq: u64,
        age_micros: u64,
        signer: Option<&Signer>,
        out: &mut Vec<u8>,
    ) {
        let start = out.len();
        self.write_fields(event, seq, age_micros, out);
        if let Some(prev) = &self.last_digest {
            chain::append_prev(prev, out);
        }
        if let Some(signer) = signer {
            signer.append_signature(start, out);
        }
        out.push(b'}');
        self.last_digest = Some(chain::digest(&out[start..]));
        out.push(b'\n');
    }

    /// Writes the event without its closing brace, so that the chain's fields can follow.
    fn write_fields(&mut self, event: &Event, seq: u64, age_micros: u64, out: &mut Vec<u8>) {
        let (kind, start) = (event.body.kind(), out.len());
        out.extend_from_slice(b"{\"timestamp\":\"");
        if self.time.0 != event.timestamp {
            self.time = (event.timestamp, event.timestamp.digits());
        }
        out.extend_from_slice(&self.time.1);
        out.extend_from_slice(b"\",\"event\":\"");
        out.extend_from_slice(kind.name().as_bytes());
        fast_json::write::number(out, b"\",\"v\":", kind.version());
        fast_json::write::number(out, b",\"seq\":", seq);
        out.extend_from_slice(&self.process);
        fast_json::write::number(out, b",\"processAgeMicros\":", age_micros);
        if let Some(session) = &event.session {
            if !self.session.as_ref().is_some_and(|known| Arc::ptr_eq(known, session)) {
                self.session_fields.clear();
                append_fields(&mut self.session_fields, |json| session.serialize(json));
                self.session = Some(session.clone());
            }
            out.extend_from_slice(&self.session_fields);
        }
        if let Some(request) = &event.request {
            fast_json::write::request(out, request);
        }
        if let Some(coalesced) = &event.coalesced {
            fast_json::write::coalesced(out, coalesced);
        }
        // serde can write every event. The two that dominate a trail have a faster, equivalent path.
        match &event.body {
            Body::Read(read) => fast_json::write::read(out, read),
            Body::Write(write) => fast_json::write::write(out, write),
            other => append_fields(out, |json| other.serialize_fields(json)),
        }
        if let Some(redaction) = &event.redaction {
            out.push(b'}');
            let mut fields =
                serde_json::from_slice(&out[start..]).expect("the line was just written");
            redaction.apply(&mut fields);
            out.truncate(start);
            write_json(&fields, out);
            out.pop();
        }
    }
}
