//! Builds the events that a crashed process had noted, but not yet stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::notes::{Entry, Note, Notes};
use super::{Flow, Moved, Tally};
use crate::{Event, Redaction, RequestRef, Session, Timestamp, Topic, WriteOutcome};

#[derive(Default)]
pub struct Replay {
    /// Only those whose beginning has been read. The events of any other are in the journal.
    windows: HashMap<Uuid, Window>,
    window: Uuid,
    request: (Timestamp, i32),
}

#[derive(Default)]
struct Window {
    flows: HashMap<u32, Template>,
    entries: BTreeMap<u32, Unfinished>,
}

struct Template {
    flow: Flow,
    session: Arc<Session>,
    api: String,
    redaction: Option<Arc<Redaction>>,
}

#[derive(Default)]
struct Unfinished {
    flow: u32,
    partition: i32,
    tally: Tally,
    moved: Moved,
    /// The last note of this kind counts. An earlier one was made by a process that crashed.
    place: Option<(u64, u64)>,
}

impl Replay {
    /// Takes whole notes, in the order in which they were made.
    pub fn read(&mut self, mut bytes: &[u8]) -> Result<(), String> {
        while !bytes.is_empty() {
            let (note, rest) =
                postcard::take_from_bytes(bytes).map_err(|error| error.to_string())?;
            self.apply(note).map_err(|error| error.to_string())?;
            bytes = rest;
        }
        Ok(())
    }

    fn apply(&mut self, note: Note) -> serde_json::Result<()> {
        match (note, self.windows.get_mut(&self.window)) {
            (Note::Begin(id), _) => {
                self.window = id;
                self.windows.insert(id, Window::default());
            }
            (Note::Continue(id), _) => self.window = id,
            (Note::Request { micros, correlation_id }, _) => {
                self.request = (Timestamp::from_micros(micros), correlation_id)
            }
            (_, None) => {}
            (Note::Flow { number, is_write, json, omit }, Some(window)) => {
                window.flows.insert(number, Template::parse(is_write, &json, omit.into())?);
            }
            (Note::Entry { number, flow, partition }, Some(window)) => {
                window
                    .entries
                    .insert(number, Unfinished { flow, partition, ..Unfinished::default() });
            }
            (Note::Add { entry, moved }, Some(window)) => {
                window.entries.entry(entry).and_modify(|entry| {
                    entry.tally.add(self.request.0, self.request.1);
                    entry.moved.add(&moved);
                });
            }
            (Note::Placed { entry, run, seq }, Some(window)) => {
                window.entries.entry(entry).and_modify(|entry| entry.place = Some((run, seq)));
            }
        }
        Ok(())
    }

    /// The events that a journal lacks if it ends before this run and `seq`, oldest first, and the
    /// notes to publish them with.
    pub fn finish(self, end: (u64, u64)) -> (Vec<Event>, Notes) {
        let (mut all, mut notes) = (Vec::new(), Notes::default());
        for (id, Window { flows, entries }) in self.windows {
            notes.ended.push(id);
            let missing = entries
                .into_iter()
                .filter(|(_, entry)| entry.place.is_none_or(|place| place >= end));
            all.extend(missing.filter_map(|(number, entry)| {
                Some((flows.get(&entry.flow)?.event(entry), Entry { window: id, number }))
            }));
        }
        all.sort_by_key(|(event, _)| event.timestamp);
        let (events, entries): (Vec<_>, Vec<_>) = all.into_iter().unzip();
        notes.finished = entries.into_iter().enumerate().collect();
        (events, notes)
    }
}

impl Template {
    fn parse(is_write: bool, json: &str, omit: Vec<String>) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Stored {
            #[serde(flatten)]
            session: Session,
            #[serde(flatten)]
            topic: Topic,
            api: Option<String>,
            outcome: Option<WriteOutcome>,
            #[serde(alias = "groupId")]
            transactional_id: Option<Arc<str>>,
            producer_id: Option<i64>,
        }
        // What stands in for an omitted field is omitted again when the event is written.
        let mut fields: Map<String, Value> = serde_json::from_str(json)?;
        fields.entry("peerAddress").or_insert("".into());
        let Stored { session, topic, api, outcome, transactional_id, producer_id } =
            serde_json::from_value(fields.into())?;
        let outcome = is_write.then(|| outcome.unwrap_or(WriteOutcome::Unknown));
        Ok(Self {
            flow: Flow { topic, outcome, on_behalf_of: transactional_id, producer_id },
            session: Arc::new(session),
            api: api.unwrap_or_default(),
            redaction: (!omit.is_empty()).then(|| Arc::new(Redaction { omit, pseudonyms: None })),
        })
    }

    fn event(&self, Unfinished { partition, tally, moved, .. }: Unfinished) -> Event {
        Event {
            timestamp: tally.last,
            session: Some(self.session.clone()),
            request: Some(RequestRef {
                api: self.api.clone().into(),
                correlation_id: tally.correlation_id,
            }),
            coalesced: tally.coalesced(),
            body: self.flow.clone().body(partition, moved),
            redaction: self.redaction.clone(),
        }
    }
}
