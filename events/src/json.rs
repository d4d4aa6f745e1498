//! Writes events as JSON lines. Each event is serialized once, for all emitters.

use std::io;
use std::sync::Arc;

use serde::Serialize;

use crate::chain::{self, Digest, Signer};
use crate::{Body, Event, Process, Session, Timestamp, quick, text};

/// Writes the events of one process. The bytes parse as a [`crate::Line`].
pub struct LineWriter {
    process: Vec<u8>,
    /// Events come in runs from one session, so its fields are kept in written form.
    session: Option<Arc<Session>>,
    session_fields: Vec<u8>,
    /// The same for the time, which the events of one frame share.
    time: (Timestamp, [u8; 27]),
    last_digest: Option<Digest>,
}

impl LineWriter {
    /// `previous` is the digest of the last line of the process before, when that is known.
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

    /// Appends one event and its line break to `out`, chained to the line before. A `signer` signs it.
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

    /// Leaves the object open.
    fn write_fields(&mut self, event: &Event, seq: u64, age_micros: u64, out: &mut Vec<u8>) {
        let (kind, start) = (event.body.kind(), out.len());
        out.extend_from_slice(b"{\"timestamp\":\"");
        if self.time.0 != event.timestamp {
            self.time = (event.timestamp, event.timestamp.digits());
        }
        out.extend_from_slice(&self.time.1);
        out.extend_from_slice(b"\",\"event\":\"");
        out.extend_from_slice(kind.name().as_bytes());
        quick::write::number(out, b"\",\"v\":", kind.version());
        quick::write::number(out, b",\"seq\":", seq);
        out.extend_from_slice(&self.process);
        quick::write::number(out, b",\"processAgeMicros\":", age_micros);
        if let Some(session) = &event.session {
            if !self.session.as_ref().is_some_and(|known| Arc::ptr_eq(known, session)) {
                self.session_fields.clear();
                append_fields(&mut self.session_fields, |json| session.serialize(json));
                self.session = Some(session.clone());
            }
            out.extend_from_slice(&self.session_fields);
        }
        if let Some(request) = &event.request {
            quick::write::request(out, request);
        }
        if let Some(coalesced) = &event.coalesced {
            quick::write::coalesced(out, coalesced);
        }
        match &event.body {
            Body::Read(read) => quick::write::read(out, read),
            Body::Write(write) => quick::write::write(out, write),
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

/// Appends `value` as JSON that is safe to show on a terminal.
pub fn write_json(value: &impl Serialize, out: &mut Vec<u8>) {
    value
        .serialize(&mut Json::with_formatter(out, PrintableJson))
        .expect("events have string keys, and a Vec takes every write");
}

type Json<'a> = serde_json::Serializer<&'a mut Vec<u8>, PrintableJson>;

/// Appends the members of an object, each after a comma.
fn append_fields(out: &mut Vec<u8>, object: impl FnOnce(&mut Json) -> serde_json::Result<()>) {
    let start = out.len();
    object(&mut Json::with_formatter(out, PrintableJson))
        .expect("event fields have string keys, and a Vec takes every write");
    out.pop();
    if out.len() == start + 1 {
        out.pop();
    } else {
        out[start] = b',';
    }
}

/// JSON that also escapes what JSON allows but a terminal would act on.
pub(crate) struct PrintableJson;

impl serde_json::ser::Formatter for PrintableJson {
    #[inline]
    fn write_string_fragment<W: ?Sized + io::Write>(
        &mut self,
        to: &mut W,
        part: &str,
    ) -> io::Result<()> {
        if part.bytes().all(|byte| byte < 0x7f) {
            to.write_all(part.as_bytes())
        } else {
            to.write_all(text::printable(part).as_bytes())
        }
    }
}
