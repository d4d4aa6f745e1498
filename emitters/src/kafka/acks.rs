//! Follows what librdkafka reports: acknowledgements, failures and connection trouble.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};

use crate::{Context, Delivery};

/// A cluster that takes this long without giving a reason counts as failing.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Acks {
    client_id: String,
    state: Mutex<State>,
    settled: Condvar,
}

#[derive(Default)]
struct State {
    outstanding: usize,
    failure: Option<KafkaError>,
    trouble: Option<String>,
}

impl Acks {
    pub fn new(client_id: &str) -> Self {
        Self { client_id: client_id.into(), state: Mutex::default(), settled: Condvar::new() }
    }

    pub fn expect_one(&self) {
        self.state.lock().outstanding += 1;
    }

    pub fn settle_one(&self) {
        let mut state = self.state.lock();
        state.outstanding -= 1;
        if state.outstanding == 0 {
            self.settled.notify_one();
        }
    }

    /// The latest connection error, which librdkafka is retrying by itself.
    pub fn take_trouble(&self) -> Option<String> {
        self.state.lock().trouble.take()
    }

    pub fn wait_for_all(&self, delivery: &Delivery) -> anyhow::Result<()> {
        let mut silent_until = Some(Instant::now() + PATIENCE);
        let mut state = self.state.lock();
        loop {
            if let Some(failure) = state.failure.take() {
                return Err(failure.into());
            }
            if state.outstanding == 0 {
                return Ok(());
            }
            anyhow::ensure!(!delivery.is_cancelled(), "stopped while waiting for acknowledgements");
            if let Some(trouble) = state.trouble.take() {
                silent_until = None;
                delivery.failing(&trouble);
            } else if silent_until.take_if(|until| *until < Instant::now()).is_some() {
                delivery
                    .failing(&format!("the brokers have acknowledged nothing for {PATIENCE:?}"));
            }
            self.settled.wait_for(&mut state, Duration::from_millis(100));
        }
    }

    fn without_secret(&self, text: &str) -> String {
        text.replace(&self.client_id, Context::CLIENT_ID_PREFIX)
    }
}

impl ClientContext for Acks {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {facility}: {}", self.without_secret(message));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // "All brokers are down" follows the error that says why.
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            self.state.lock().trouble = Some(self.without_secret(reason));
        }
    }
}

impl ProducerContext for Acks {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.state.lock().failure.get_or_insert_with(|| error.clone());
        }
        self.settle_one();
    }
}
