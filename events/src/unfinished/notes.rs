//! The notes of strict delivery, in the `postcard` encoding. `docs/journal.md` specifies them.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{Flow, Moved};
use crate::{Event, Line, Process, Timestamp};

/// One future event: its coalescing window, and its number there.
#[derive(Clone, Copy)]
pub struct Entry {
    pub window: Uuid,
    pub number: u32,
}

/// The order of the variants and their fields is the format. A note is about the window, and belongs
/// to the request, that were named last.
#[derive(Serialize, Deserialize)]
pub(super) enum Note<'a> {
    Begin(Uuid),
    Continue(Uuid),
    Request {
        micros: i64,
        correlation_id: i32,
    },
    /// `json` is an event of this flow in which nothing has moved, as the rules let it be stored.
    Flow {
        number: u32,
        is_write: bool,
        json: Cow<'a, str>,
        omit: Cow<'a, [String]>,
    },
    Entry {
        number: u32,
        flow: u32,
        partition: i32,
    },
    Add {
        entry: u32,
        moved: Cow<'a, Moved>,
    },
    /// The entry's event is about to be appended to the journal, at this position.
    Placed {
        entry: u32,
        run: u64,
        seq: u64,
    },
}

/// What a session has noted since it last published its events.
#[derive(Default)]
pub struct Notes {
    pub bytes: Vec<u8>,
    pub begun: Vec<Uuid>,
    /// The windows whose last events are among those that are published with these notes.
    pub ended: Vec<Uuid>,
    /// Which of those events, by its index, stands for which entry.
    pub finished: Vec<(usize, Entry)>,
    window: Option<Uuid>,
}

impl Notes {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.ended.is_empty() && self.finished.is_empty()
    }

    pub fn begin(&mut self) -> Uuid {
        let window = *self.window.insert(Uuid::new_v4());
        self.begun.push(window);
        self.write(window, &Note::Begin(window));
        window
    }

    pub fn request(&mut self, window: Uuid, time: Timestamp, correlation_id: i32) {
        self.write(window, &Note::Request { micros: time.micros(), correlation_id });
    }

    /// `event` has the session, the API and the redaction of the flow's events.
    pub fn flow(&mut self, window: Uuid, number: u32, flow: &Flow, event: Event) {
        let Event { timestamp, session, request, body, redaction, .. } = event;
        let process = Process { process_uuid: Uuid::nil(), instance_name: None };
        let session = session.map(std::sync::Arc::unwrap_or_clone);
        let line = Line {
            timestamp,
            v: 1,
            seq: 0,
            process,
            process_age_micros: 0,
            prev: None,
            body,
            session,
            request,
            coalesced: None,
        };
        let mut json = serde_json::to_value(line).unwrap_or_default();
        if let (Some(redaction), Value::Object(fields)) = (&redaction, &mut json) {
            redaction.apply(fields);
        }
        let omit = redaction.as_ref().map_or(&[][..], |redaction| &redaction.omit).into();
        self.write(
            window,
            &Note::Flow {
                number,
                is_write: flow.outcome.is_some(),
                json: json.to_string().into(),
                omit,
            },
        );
    }

    pub fn entry(&mut self, Entry { window, number }: Entry, flow: u32, partition: i32) {
        self.write(window, &Note::Entry { number, flow, partition });
    }

    pub fn add(&mut self, entry: Entry, moved: &Moved) {
        self.write(entry.window, &Note::Add { entry: entry.number, moved: Cow::Borrowed(moved) });
    }

    pub fn placed(&mut self, entry: Entry, run: u64, seq: u64) {
        self.write(entry.window, &Note::Placed { entry: entry.number, run, seq });
    }

    fn write(&mut self, window: Uuid, note: &Note) {
        if self.window.replace(window) != Some(window) {
            self.write(window, &Note::Continue(window));
        }
        postcard::to_io(note, &mut self.bytes)
            .expect("a note has only types that postcard can write");
    }
}
