//! Wraps an emitter to apply its `summarize` key.
//!
//! A period is a fixed slice of `processAgeMicros`, and the emitter's position stays at its first
//! gathered event until its summaries are delivered. What a period gives therefore depends on the
//! events alone: after a crash the same summaries are made again, byte for byte.

mod period;

use std::collections::VecDeque;
use std::time::Duration;

use kwitness_events::{Kind, Stamp};
use uuid::Uuid;

use self::period::Period;
use crate::{Batch, Delivery, Emitter, Held, Record};

/// The most summaries in one batch.
const BATCH_EVENTS: usize = 1000;

pub(crate) struct Summarizer {
    inner: Box<dyn Emitter>,
    length_micros: u64,
    period: Option<Period>,
    /// What is ready for `inner`. It stays here until it is delivered, so a retry adds nothing twice.
    ready: VecDeque<Ready>,
    /// The process and first `seq` of the last batch that was gathered.
    gathered: Option<(Uuid, u64)>,
}

enum Ready {
    Batch(Batch),
    /// All summaries of the period that was held so have gone to `inner`.
    EndOfPeriod(Held),
}

/// Events that pass as they are.
#[derive(Default)]
struct Passing {
    seqs: Vec<u64>,
    lines: Vec<u8>,
}

impl Passing {
    fn push(&mut self, seq: u64, line: &[u8]) {
        self.seqs.push(seq);
        self.lines.extend_from_slice(line);
        self.lines.push(b'\n');
    }

    fn take(&mut self, process: Uuid) -> Option<Batch> {
        let Self { seqs, lines } = std::mem::take(self);
        let size = lines.len() as u64;
        Batch::of_lines(process, seqs, lines, size)
    }
}

impl Summarizer {
    pub fn new(inner: Box<dyn Emitter>, period: Duration) -> Self {
        Self {
            inner,
            length_micros: period.as_micros() as u64,
            period: None,
            ready: VecDeque::new(),
            gathered: None,
        }
    }

    fn gather(&mut self, batch: &Batch, max_held_bytes: u64) {
        let mut passing = Passing::default();
        for Record { seq, json, .. } in batch.records() {
            let Some(stamp) = Stamp::of(json) else {
                passing.push(seq, json);
                continue;
            };
            let is_over = |period: &Period| {
                stamp.age_micros >= period.held.due_age_micros || period.is_full(max_held_bytes)
            };
            // The summaries go before the shutdown, so that it stays the end of the process.
            if self.period.as_ref().is_some_and(|period| {
                is_over(period) || stamp.event == Kind::ProxyCleanShutdown.name()
            }) {
                self.ready.extend(passing.take(batch.process).map(Ready::Batch));
                self.close_period();
            }
            if self.period.is_none() && is_gathered(&stamp) {
                let due_age_micros =
                    (stamp.age_micros / self.length_micros + 1) * self.length_micros;
                self.period =
                    Some(Period::new(batch.process, Held { first_seq: seq, due_age_micros }));
            }
            if !self.period.as_mut().is_some_and(|period| period.take(&stamp, json)) {
                passing.push(seq, json);
            }
        }
        self.ready.extend(passing.take(batch.process).map(Ready::Batch));
    }

    fn close_period(&mut self) {
        let Some(period) = self.period.take() else { return };
        let (process, held) = (period.process, period.held);
        for summaries in period.into_lines().chunks(BATCH_EVENTS) {
            let mut batch = Passing::default();
            summaries.iter().for_each(|(seq, line)| batch.push(*seq, line));
            self.ready.extend(batch.take(process).map(Ready::Batch));
        }
        self.ready.push_back(Ready::EndOfPeriod(held));
    }

    fn deliver_ready(&mut self, later: Option<&Batch>, delivery: &Delivery) -> anyhow::Result<()> {
        // An emitter tries its destination with later events. It must get no `Read` that way.
        let later = later.and_then(|later| {
            let mut passing = Passing::default();
            let others = later
                .records()
                .filter(|record| Stamp::of(record.json).is_none_or(|stamp| !is_gathered(&stamp)));
            others.for_each(|record| passing.push(record.seq, record.json));
            passing.take(later.process).map(Box::new)
        });
        while let Some(ready) = self.ready.front_mut() {
            match ready {
                Ready::Batch(batch) => {
                    batch.later.clone_from(&later);
                    self.inner.emit(batch, delivery)?;
                }
                // What `inner` holds is numbered by its last events, and would not keep the earlier
                // ones in the queue.
                Ready::EndOfPeriod(_) if self.inner.held().is_some() => {
                    self.inner.flush(delivery)?
                }
                Ready::EndOfPeriod(_) => {}
            }
            self.ready.pop_front();
        }
        Ok(())
    }
}

fn is_gathered(stamp: &Stamp) -> bool {
    matches!(Kind::from_name(stamp.event), Some(Kind::Read | Kind::Write | Kind::OperationAllowed))
}

impl Emitter for Summarizer {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        if self.gathered.replace((batch.process, batch.first_seq))
            != Some((batch.process, batch.first_seq))
        {
            self.gather(batch, delivery.max_held_bytes());
        }
        self.deliver_ready(batch.later.as_deref(), delivery)?;
        // With nothing of its own to hold, `inner` would not learn how the queue grows.
        if self.period.is_none() && self.inner.held().is_some() {
            self.inner.flush(delivery)?;
        }
        Ok(())
    }

    fn held(&self) -> Option<Held> {
        let closed = self.ready.iter().filter_map(|ready| {
            if let Ready::EndOfPeriod(held) = ready { Some(*held) } else { None }
        });
        let own = closed.chain(self.period.as_ref().map(|period| period.held)).next();
        // Only the period decides when to flush, or its summaries would depend on timing.
        match (own, self.inner.held()) {
            (Some(own), Some(inner)) => {
                Some(Held { first_seq: own.first_seq.min(inner.first_seq), ..own })
            }
            (own, inner) => own.or(inner),
        }
    }

    fn flush(&mut self, delivery: &Delivery) -> anyhow::Result<()> {
        self.close_period();
        self.deliver_ready(None, delivery)?;
        self.inner.flush(delivery)
    }

    fn reopen(&mut self) {
        self.inner.reopen();
    }

    fn wants_backlog(&self) -> bool {
        self.inner.wants_backlog()
    }
}
