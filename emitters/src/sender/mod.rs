//! Delivers a batch to a destination that can refuse it. The `http`, `otlp` and `kafka` emitters
//! only know how to make one request; what to do with the answer is decided here, once.
//!
//! A refusal does not say whether the fault lies with one event, with the size of the request, or
//! with the destination: Splunk answers 400 both to a malformed event and, when its index is
//! missing, to every event. So the [`Sender`] finds out by experiment:
//!
//! 1. It halves a refused request until one is accepted or a single event is refused.
//! 2. It then offers other events. If those are refused too, the destination is at fault, and the
//!    batch fails and is retried.
//! 3. If another event is accepted, it offers the refused one again, since the destination may have
//!    been mended in between. Only an event that is still refused is dropped.
//!
//! Invariants: an event is dropped only after step 3; an `EventsDropped` or a `Checkpoint` is never
//! dropped; and a retry of a batch goes on where the last attempt stopped.

mod size;

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use serde::Deserialize;
use uuid::Uuid;

use self::size::RequestSize;
use crate::{Batch, Delivery, Record};

/// How many refused events in a row are tried before the sender looks elsewhere for one that is accepted.
const MAX_SUSPECTS: usize = 8;
/// How often an event must be refused after another was accepted. Twice, because a balancer that
/// alternates between a sound and a broken server would fail a single trial every time.
const CONFIRMATIONS: usize = 2;

/// Why a destination did not take a whole request.
pub(crate) struct Failure {
    pub cause: String,
    /// Whether the destination refused the content or the size of the request, as HTTP 400 and 413
    /// do.
    pub is_refusal: bool,
    /// How long the destination asks the sender to wait before a retry.
    pub wait: Option<Duration>,
    /// The `seq` of each event that was accepted despite the failure.
    pub accepted: Vec<u64>,
}

impl Failure {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_refusal: false, wait: None, accepted: Vec::new() }
    }

    pub fn refusal(cause: impl Into<String>) -> Self {
        Self { is_refusal: true, ..Self::new(cause) }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum OnReject {
    #[default]
    Drop,
    Retry,
}

/// Makes one request that holds these events.
pub(crate) type Request<'a> = dyn FnMut(&[Record]) -> Result<(), Failure> + 'a;

#[derive(Default)]
pub(crate) struct Sender {
    on_reject: OnReject,
    size: RequestSize,
    progress: Progress,
    /// The event accepted last. Sending it again shows whether the destination still accepts events.
    last_accepted: Option<SavedRecord>,
    /// How many attempts in a row have found no event that the destination accepts.
    attempts_all_refused: usize,
}

/// The state of the current batch, kept across retries.
#[derive(Default)]
struct Progress {
    /// The batch's process and first `seq`.
    batch: (Uuid, u64),
    /// The events that are accepted or dropped.
    settled: HashSet<u64>,
    dropped: Vec<(u64, String)>,
}

#[derive(Clone)]
struct SavedRecord {
    seq: u64,
    json: Vec<u8>,
    payload: Vec<u8>,
}

impl Sender {
    pub fn new(on_reject: OnReject) -> Self {
        Self { on_reject, ..Self::default() }
    }

    pub fn deliver(
        &mut self,
        batch: &Batch,
        delivery: &Delivery,
        request: &mut Request,
    ) -> anyhow::Result<()> {
        let id = (batch.process, batch.first_seq);
        if self.progress.batch != id {
            self.progress = Progress { batch: id, ..Progress::default() };
        }
        let mut pending: Vec<_> = batch.records().collect();
        Attempt { sender: self, batch, delivery, request }.run(&mut pending)?;
        for (seq, cause) in std::mem::take(&mut self.progress).dropped {
            if let Some(record) = batch.records().find(|record| record.seq == seq) {
                delivery.reject(&record, &cause);
            }
        }
        Ok(())
    }
}

/// One try at delivering what is left of a batch.
struct Attempt<'a, 'r> {
    sender: &'a mut Sender,
    batch: &'a Batch,
    delivery: &'a Delivery,
    request: &'a mut Request<'r>,
}

impl Attempt<'_, '_> {
    fn run(&mut self, pending: &mut Vec<Record>) -> anyhow::Result<()> {
        self.forget_settled(pending);
        loop {
            let (count, bytes) = self.sender.size.fitting(pending);
            if count == 0 {
                return Ok(());
            }
            let Err(failure) = self.send(&pending[..count]) else {
                self.sender.size.accepted(bytes, count < pending.len());
                self.settle(pending.drain(..count).map(|record| record.seq));
                continue;
            };
            self.sender.size.failed(bytes, failure.is_refusal);
            match failure.is_refusal {
                false => return Err(self.error(failure)),
                true if count == 1 => self.isolate(pending, failure.cause)?,
                true => self.sender.progress.settled.extend(failure.accepted),
            }
            self.forget_settled(pending);
        }
    }

    fn forget_settled(&self, pending: &mut Vec<Record>) {
        pending.retain(|record| !self.sender.progress.settled.contains(&record.seq));
    }

    /// The first of `pending` was refused on its own. Drops it if the destination accepts others,
    /// together with those right behind it that are refused as well.
    fn isolate(&mut self, pending: &[Record], cause: String) -> anyhow::Result<()> {
        self.ensure_droppable(&pending[0], &cause)?;
        let mut suspects = 1;
        let mut is_working = false;
        // If the last attempt found that everything is refused, do not try the following events
        // again.
        let reach = if self.sender.attempts_all_refused == 0 { MAX_SUSPECTS } else { 1 };
        for record in pending.iter().take(reach).skip(1) {
            is_working = self.offer(record)?.is_none();
            if is_working {
                self.settle([record.seq]);
                break;
            }
            suspects += 1;
        }
        if !is_working && !self.accepts_another(&pending[suspects..])? {
            self.sender.attempts_all_refused += 1;
            self.delivery.ask_for_later_events();
            bail!(cause);
        }
        pending[..suspects].iter().try_for_each(|record| self.confirm(record))
    }

    /// Tests whether the destination accepts anything. It first resends an event that was accepted
    /// before, and then one from further ahead, a different one on each attempt. The second test
    /// gets past a long run of refused events, such as those that became too old for a collector
    /// during an outage.
    fn accepts_another(&mut self, ahead: &[Record]) -> anyhow::Result<bool> {
        if let Some(SavedRecord { seq, json, payload }) = &self.sender.last_accepted.clone()
            && self.offer(&Record { seq: *seq, json, payload })?.is_none()
        {
            return Ok(true);
        }
        let later = self.batch.later.iter().flat_map(|later| later.records());
        let candidates: Vec<_> = ahead.iter().copied().chain(later).collect();
        let turn = self.sender.attempts_all_refused.saturating_sub(1);
        let Some(index) = (turn * 31).checked_rem(candidates.len()) else { return Ok(false) };
        let index = candidates.len() - 1 - index;
        let is_accepted = self.offer(&candidates[index])?.is_none();
        if is_accepted && index < ahead.len() {
            self.settle([candidates[index].seq]);
        }
        Ok(is_accepted)
    }

    /// Offers a refused event again, now that another has been accepted, and drops it if that fails.
    fn confirm(&mut self, record: &Record) -> anyhow::Result<()> {
        let mut refusal = None;
        for _ in 0..CONFIRMATIONS {
            refusal = self.offer(record)?;
            if refusal.is_none() {
                break;
            }
        }
        if let Some(cause) = refusal {
            self.ensure_droppable(record, &cause)?;
            self.sender.progress.dropped.push((record.seq, cause));
        }
        self.settle([record.seq]);
        Ok(())
    }

    fn ensure_droppable(&self, record: &Record, cause: &str) -> anyhow::Result<()> {
        ensure!(self.sender.on_reject == OnReject::Drop, "{cause}");
        ensure!(
            !record.is_bookkeeping(),
            "{cause} (event {} is a Checkpoint or an EventsDropped, which is never dropped)",
            record.seq
        );
        Ok(())
    }

    /// Sends one event. Returns the cause if it is refused; any other failure ends the attempt.
    fn offer(&mut self, record: &Record) -> anyhow::Result<Option<String>> {
        match self.send(&[*record]) {
            Ok(()) => Ok(None),
            Err(failure) if failure.is_refusal => Ok(Some(failure.cause)),
            Err(failure) => Err(self.error(Failure { accepted: Vec::new(), ..failure })),
        }
    }

    fn send(&mut self, records: &[Record]) -> Result<(), Failure> {
        if self.delivery.is_cancelled() {
            return Err(Failure::new("stopped"));
        }
        (self.request)(records)?;
        self.sender.attempts_all_refused = 0;
        self.sender.last_accepted = records.last().map(|record| SavedRecord {
            seq: record.seq,
            json: record.json.into(),
            payload: record.payload.into(),
        });
        Ok(())
    }

    fn settle(&mut self, seqs: impl IntoIterator<Item = u64>) {
        self.sender.progress.settled.extend(seqs);
        self.delivery.progressed();
    }

    fn error(&mut self, failure: Failure) -> anyhow::Error {
        self.sender.progress.settled.extend(failure.accepted);
        self.delivery.retry_after(failure.wait.unwrap_or_default());
        anyhow!(failure.cause)
    }
}
