//! One librdkafka producer, from its first connection until it fails.
//!
//! librdkafka retries by itself, and retries within one idempotent producer create no duplicates,
//! so the emitter keeps a producer as long as it can. However, a producer reads its certificates
//! only once, and can wait for ever for a topic or cluster that has been replaced. A producer that
//! gets no acknowledgements is therefore replaced: at once if its certificate files have changed or
//! its topic is gone, and otherwise after [`GIVE_UP_AFTER`]. The new producer may repeat the events
//! that were in flight.

use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, Producer as _};

use super::acks::BROKER_TIMEOUT;
use super::client::{self, Client};
use super::config::Config;
use super::topic;
use crate::sender::Failure;
use crate::{Context, Delivery, Record};

const GIVE_UP_AFTER: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

pub(super) struct Producer {
    client: Client,
    config: Config,
    /// The key of the events that belong to no session.
    instance: String,
    credentials: Vec<Option<u32>>,
}

/// The events of one call to [`Producer::send`].
#[derive(Default)]
struct InFlight {
    outstanding: usize,
    /// The indexes of the records that were acknowledged.
    accepted: Vec<usize>,
    /// The first error that refuses a record or a record batch for its content or size.
    refusal: Option<KafkaError>,
}

impl Producer {
    /// Returns once the topic exists.
    pub fn connect(
        config: &Config,
        context: &Context,
        delivery: &Delivery,
    ) -> anyhow::Result<Self> {
        let credentials = checksums(config);
        let settings = config.client(context.kafka_client_id())?;
        let client = client::create(&settings)?;
        topic::ensure(&client, &settings, config, delivery)?;
        Ok(Self { client, config: config.clone(), instance: context.instance.clone(), credentials })
    }

    /// After a refusal nothing is left in flight, and the producer can be used again.
    pub fn send(&self, records: &[Record], delivery: &Delivery) -> Result<(), Failure> {
        self.client.context().take_connection_error();
        let mut in_flight = InFlight::default();
        let outcome = self
            .enqueue(records, &mut in_flight, delivery)
            .and_then(|()| self.wait(&mut in_flight, delivery));
        let (cause, is_refusal) = match (outcome, in_flight.refusal) {
            (Ok(()), None) => return Ok(()),
            (Ok(()), Some(refusal)) => (describe(&refusal), true),
            (Err(cause), _) => (cause, false),
        };
        let accepted = in_flight.accepted.iter().filter_map(|&index| records.get(index));
        Err(Failure {
            is_refusal,
            accepted: accepted.map(|record| record.seq).collect(),
            ..Failure::new(format!("cannot produce to {}: {cause}", self.config.topic))
        })
    }

    fn enqueue(
        &self,
        records: &[Record],
        in_flight: &mut InFlight,
        delivery: &Delivery,
    ) -> Result<(), String> {
        let mut index = 0;
        while let (Some(record), None) = (records.get(index), &in_flight.refusal) {
            let session = record.head().map_err(|error| error.to_string())?.session_id;
            let message = BaseRecord::with_opaque_to(&self.config.topic, index)
                .key(session.unwrap_or(&self.instance))
                .payload(record.payload);
            match self.client.send(message).map_err(|(error, _)| error) {
                Ok(()) => (index, in_flight.outstanding) = (index + 1, in_flight.outstanding + 1),
                Err(KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull))
                    if in_flight.outstanding > 0 =>
                {
                    self.wait(in_flight, delivery)?;
                }
                Err(error) => self.note_error(error, in_flight)?,
            }
        }
        Ok(())
    }

    /// Waits until every message in flight is acknowledged or refused.
    fn wait(&self, in_flight: &mut InFlight, delivery: &Delivery) -> Result<(), String> {
        let acks = self.client.context();
        let (mut last_report, mut last_diagnosis) = (Instant::now(), Instant::now());
        let mut cause = None;
        while in_flight.outstanding > 0 {
            let reports = acks.take_reports(POLL);
            if !reports.is_empty() {
                (last_report, last_diagnosis, cause) = (Instant::now(), Instant::now(), None);
                in_flight.outstanding = in_flight.outstanding.saturating_sub(reports.len());
                let mut outcome = Ok(());
                for (index, report) in reports {
                    match report {
                        Ok(()) => in_flight.accepted.push(index),
                        Err(error) => outcome = outcome.and(self.note_error(error, in_flight)),
                    }
                }
                outcome?;
                if in_flight.refusal.is_none() {
                    delivery.progressed();
                }
                continue;
            }
            if delivery.is_cancelled() {
                return Err("stopped while waiting for acknowledgements".into());
            }
            let mut problem = acks.take_connection_error();
            if last_diagnosis.elapsed() >= BROKER_TIMEOUT {
                let silence =
                    || format!("the brokers have acknowledged nothing for {BROKER_TIMEOUT:?}");
                let finding = topic::diagnose(&self.client, &self.config.topic)?;
                problem = problem.or(finding).or(cause.clone()).or_else(|| Some(silence()));
                last_diagnosis = Instant::now();
            }
            if let Some(problem) = problem {
                if last_report.elapsed() >= GIVE_UP_AFTER
                    || checksums(&self.config) != self.credentials
                {
                    return Err(problem);
                }
                delivery.failing(&problem);
                cause = Some(problem);
            }
        }
        Ok(())
    }

    /// Stores an error about the content or size of a record in `in_flight`. Any other error is
    /// returned.
    fn note_error(&self, error: KafkaError, in_flight: &mut InFlight) -> Result<(), String> {
        use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
        if let Some(MessageSizeTooLarge | MessageBatchTooLarge | InvalidRecord) =
            error.rdkafka_error_code()
        {
            in_flight.refusal.get_or_insert(error);
            return Ok(());
        }
        let fatal = self.client.client().fatal_error();
        Err(fatal.map_or_else(|| describe(&error), |(_, cause)| cause))
    }
}

fn describe(error: &KafkaError) -> String {
    match error.rdkafka_error_code() {
        Some(code @ RDKafkaErrorCode::MessageSizeTooLarge) => format!(
            "{code}: the limits are the topic's max.message.bytes and the producer's message.max.bytes"
        ),
        Some(code) => code.to_string(),
        None => error.to_string(),
    }
}

/// A checksum of each certificate and key file. Modification times would miss a file that was
/// replaced with `cp -p` or `mv`.
fn checksums(config: &Config) -> Vec<Option<u32>> {
    let checksum = |path| std::fs::read(path).ok().map(|bytes| crc32fast::hash(&bytes));
    config.credential_files().map(checksum).collect()
}
