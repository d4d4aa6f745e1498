//! The `events` and `format` keys, which work on every emitter.

use std::sync::Arc;

use kwitness_events::format::Format;
use kwitness_events::{Fields, Kind, Stamp};

use crate::batch::Shape;
use crate::{Batch, Delivery, Emitter, Record};

pub(crate) struct Shaped {
    pub inner: Box<dyn Emitter>,
    pub name: String,
    pub events: Option<Vec<Kind>>,
    pub format: Option<Arc<dyn Format>>,
}

impl Shaped {
    /// A subset still says when some of it is missing.
    fn takes(&self, record: &Record) -> bool {
        let (Some(kinds), Some(stamp)) = (&self.events, Stamp::of(record.json)) else {
            return true;
        };
        kinds.iter().any(|kind| kind.name() == stamp.event)
            || stamp.event == Kind::EventsDropped.name()
                && Fields::parse(record.json).is_ok_and(|gap| *gap.emitter == self.name)
    }

    /// The events of `batch` that the emitter takes, in its format. `None` if there are none.
    fn shape(&self, batch: &Batch, reject: &dyn Fn(&Record, &str)) -> Option<Batch> {
        let media_type =
            self.format.as_ref().map_or(batch.media_type(), |format| format.media_type());
        let (mut lines, mut shape) =
            (Vec::new(), Shape { seqs: Vec::new(), payloads: Vec::new(), media_type });
        for record in batch.records().filter(|record| self.takes(record)) {
            let mut payload = Vec::new();
            match self.format.as_ref().map(|format| format.write(record.json, &mut payload)) {
                None => payload.extend_from_slice(record.json),
                Some(Ok(())) if !payload.contains(&b'\n') => {}
                Some(outcome) => {
                    reject(
                        &record,
                        &outcome.map_or_else(
                            |error| format!("the format fails: {error}"),
                            |()| "the format wrote a line break".into(),
                        ),
                    );
                    continue;
                }
            }
            for (all, one) in [(&mut lines, record.json), (&mut shape.payloads, &payload)] {
                all.extend_from_slice(one);
                all.push(b'\n');
            }
            shape.seqs.push(record.seq);
        }
        Some(Batch {
            process: batch.process,
            first_seq: *shape.seqs.first()?,
            count: shape.seqs.len() as u64,
            lines,
            shape: Some(shape),
            later: batch
                .later
                .as_ref()
                .and_then(|later| self.shape(later, &|_, _| {}))
                .map(Box::new),
        })
    }
}

impl Emitter for Shaped {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let shaped = self.shape(batch, &|record, cause| delivery.reject(record, cause));
        shaped.map_or(Ok(()), |shaped| self.inner.emit(&shaped, delivery))
    }

    fn reopen(&mut self) {
        self.inner.reopen();
    }

    fn wants_backlog(&self) -> bool {
        self.inner.wants_backlog()
    }
}
