//! Whether one emitter delivers, as stderr, `/readyz` and `kwitness_emitter_up` show it.
//!
//! An emitter reports its own errors. It cannot report that it is stuck in a system call, on a
//! full pipe or a dead network file system, so another thread watches how long it has been waiting.

use std::time::{Duration, Instant};

use kwitness_events::text::printable;
use parking_lot::Mutex;

use crate::telemetry;

/// A new cause is logged at once, and again at this interval while it lasts.
const REMINDER: Duration = Duration::from_secs(30);
/// How many different causes are printed in that time.
const MAX_CAUSES: usize = 5;
/// An emitter that waits this long for its destination counts as failing.
const STALL: Duration = Duration::from_secs(10);

pub(super) struct Health {
    name: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The latest cause, while the emitter fails.
    fault: Option<String>,
    /// The causes that were logged recently. Their digits are removed, because those differ between
    /// retries.
    printed: Vec<(String, Instant)>,
    /// Set while the emitter is delivering a batch, and reset whenever it reports progress.
    waiting_since: Option<Instant>,
}

impl Health {
    pub fn new(name: &str) -> Self {
        telemetry::emitter_up(name).set(1);
        Self { name: name.into(), state: Mutex::default() }
    }

    pub fn fault(&self) -> Option<String> {
        self.state.lock().fault.clone()
    }

    pub fn failing(&self, cause: &str) {
        self.set_fault(self.state.lock(), cause);
    }

    pub fn delivered(&self) {
        let mut state = self.state.lock();
        if std::mem::take(&mut *state).fault.is_some() {
            telemetry::emitter_up(&self.name).set(1);
            drop(state);
            tracing::info!("emitter {} delivers again", self.name);
        }
    }

    pub fn begin_waiting(&self) {
        self.state.lock().waiting_since = Some(Instant::now());
    }

    pub fn end_waiting(&self) {
        self.state.lock().waiting_since = None;
    }

    /// Reports an emitter that has been waiting for too long and has given no cause itself.
    pub fn watch(&self) {
        let state = self.state.lock();
        let is_stalled = state.waiting_since.is_some_and(|since| since.elapsed() >= STALL);
        if is_stalled && state.fault.is_none() {
            self.set_fault(state, &format!("the destination has taken nothing for {STALL:?}"));
        }
    }

    fn set_fault(&self, mut state: parking_lot::MutexGuard<State>, cause: &str) {
        let cause = printable(cause);
        let without_digits = cause.replace(|c: char| c.is_ascii_digit(), "");
        state.fault = Some(cause.to_string());
        state.printed.retain(|(_, at)| at.elapsed() < REMINDER);
        let is_new = state.printed.len() < MAX_CAUSES
            && state.printed.iter().all(|(old, _)| *old != without_digits);
        state.printed.extend(is_new.then(|| (without_digits, Instant::now())));
        telemetry::emitter_errors(&self.name).increment(1);
        telemetry::emitter_up(&self.name).set(0);
        drop(state);
        if is_new {
            tracing::error!("emitter {} cannot deliver: {cause}", self.name);
        }
    }
}
