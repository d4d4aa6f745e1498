//! Collects what librdkafka reports through callbacks: delivery reports and connection errors.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Statistics};

use super::oidc::Oidc;
use crate::Context;

/// If the brokers neither answer nor cause an error for this long, the emitter reports a failure.
pub(super) const BROKER_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Acks {
    client_id: String,
    oidc: Oidc,
    /// The outcome of each message, with the number that it was sent under.
    reports: Mutex<Vec<Report>>,
    reported: Condvar,
    connection_error: Mutex<Option<String>>,
    has_producer_id: AtomicBool,
}

pub(super) type Report = (usize, Result<(), KafkaError>);

impl Acks {
    pub fn new(client_id: &str, oidc: Oidc) -> Self {
        Self {
            client_id: client_id.into(),
            oidc,
            reports: Mutex::default(),
            reported: Condvar::new(),
            connection_error: Mutex::default(),
            has_producer_id: AtomicBool::new(false),
        }
    }

    /// The reports since the last call. It waits up to `wait` for one.
    pub fn take_reports(&self, wait: Duration) -> Vec<Report> {
        let mut reports = self.reports.lock();
        self.reported.wait_while_for(&mut reports, |reports| reports.is_empty(), wait);
        std::mem::take(&mut reports)
    }

    /// The latest connection error, which librdkafka is retrying by itself.
    pub fn take_connection_error(&self) -> Option<String> {
        self.connection_error.lock().take()
    }

    /// Whether the brokers have answered InitProducerId. It needs `statistics.interval.ms`.
    pub fn has_producer_id(&self) -> bool {
        self.has_producer_id.load(Ordering::Relaxed)
    }

    fn without_secret(&self, text: &str) -> String {
        match self.client_id.is_empty() {
            true => text.into(),
            false => text.replace(&self.client_id, Context::CLIENT_ID_PREFIX),
        }
    }
}

impl ClientContext for Acks {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(
        &self,
        _: Option<&str>,
    ) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        Ok(self.oidc.token()?)
    }

    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {facility}: {}", self.without_secret(message));
    }

    fn stats(&self, statistics: Statistics) {
        let is_assigned = statistics.eos.is_some_and(|eos| eos.idemp_state == "Assigned");
        self.has_producer_id.store(is_assigned, Ordering::Relaxed);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // "All brokers are down" follows the error that says why.
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.connection_error.lock() = Some(self.without_secret(reason));
        }
    }
}

impl ProducerContext for Acks {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, number: usize) {
        let outcome = result.as_ref().map(drop).map_err(|(error, _)| error.clone());
        self.reports.lock().push((number, outcome));
        self.reported.notify_one();
    }
}
