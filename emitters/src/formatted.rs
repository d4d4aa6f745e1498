//! Wraps an emitter to apply its `events` and `format` keys, so that both work for every type of
//! emitter.

use std::sync::Arc;

use kwitness_events::format::Format;
use kwitness_events::{Fields, Kind, Stamp};

use crate::batch::Payloads;
use crate::{Batch, Delivery, Emitter, Held, Record};

pub(crate) struct FormattedEmitter {
    pub inner: Box<dyn Emitter>,
    pub name: String,
    pub events: Option<Vec<Kind>>,
    pub format: Option<Arc<dyn Format>>,
}

impl FormattedEmitter {
    /// Whether the emitter gets this event. It always gets the `EventsDropped` events about itself,
    /// so that its output shows what is missing from it.
    fn takes(&self, record: &Record) -> bool {
        let (Some(kinds), Some(stamp)) = (&self.events, Stamp::of(record.json)) else {
            return true;
        };
        kinds.iter().any(|kind| kind.name() == stamp.event)
            || stamp.event == Kind::EventsDropped.name()
                && Fields::parse(record.json).is_ok_and(|gap| *gap.emitter == self.name)
    }

    /// The events of `batch` that the emitter takes, in its format. `None` if there are none.
    fn convert(&self, batch: &Batch, reject: &dyn Fn(&Record, &str)) -> Option<Batch> {
        let media_type =
            self.format.as_ref().map_or(batch.media_type(), |format| format.media_type());
        let (mut lines, mut formatted) =
            (Vec::new(), Payloads { seqs: Vec::new(), payloads: Vec::new(), media_type });
        for record in batch.records().filter(|record| self.takes(record)) {
            let mut payload = Vec::new();
            match self.format.as_ref().map(|format| format.write(record.json, &mut payload)) {
                None => payload.extend_from_slice(record.json),
                Some(Ok(())) if !payload.contains(&b'\n') => {}
                Some(outcome) => {
                    reject(
                        &record,
                        &outcome.map_or_else(
                            |error| {
                                format!(
                                    "the event cannot be converted to the emitter's format: {error}"
                                )
                            },
                            |()| "the format wrote a line break".into(),
                        ),
                    );
                    continue;
                }
            }
            for (all, one) in [(&mut lines, record.json), (&mut formatted.payloads, &payload)] {
                all.extend_from_slice(one);
                all.push(b'\n');
            }
            formatted.seqs.push(record.seq);
        }
        Some(Batch {
            process: batch.process,
            first_seq: *formatted.seqs.first()?,
            count: formatted.seqs.len() as u64,
            lines,
            queue_bytes: batch.queue_bytes,
            formatted: Some(formatted),
            later: batch
                .later
                .as_ref()
                .and_then(|later| self.convert(later, &|_, _| {}))
                .map(Box::new),
        })
    }
}

impl Emitter for FormattedEmitter {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let formatted = self.convert(batch, &|record, cause| delivery.reject(record, cause));
        match formatted {
            Some(formatted) => self.inner.emit(&formatted, delivery),
            // The events that were left out fill the queue all the same.
            None if self.inner.held().is_some() => self.inner.emit(
                &Batch { count: 0, lines: Vec::new(), formatted: None, later: None, ..*batch },
                delivery,
            ),
            None => Ok(()),
        }
    }

    fn held(&self) -> Option<Held> {
        self.inner.held()
    }

    fn flush(&mut self, delivery: &Delivery) -> anyhow::Result<()> {
        self.inner.flush(delivery)
    }

    fn reopen(&mut self) {
        self.inner.reopen();
    }

    fn wants_backlog(&self) -> bool {
        self.inner.wants_backlog()
    }
}
