//! One librdkafka producer, from its first connection until it fails.
//!
//! librdkafka retries by itself, and within one idempotent producer a retry makes no duplicate, so
//! a producer is given time. But it reads its certificates only once, and can go on waiting for a
//! topic or a cluster that has been replaced. So a producer that gets no acknowledgement is given
//! up: at once if its certificate files have changed or its topic is gone, and otherwise after
//! [`GIVE_UP`]. Its successor may repeat the events that were in flight.

use std::time::{Duration, Instant};

use anyhow::Context as _;
use rdkafka::ClientConfig;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, Producer as _, ThreadedProducer};

use super::acks::{Acks, PATIENCE};
use super::{Config, topic};
use crate::sender::Failure;
use crate::{Context, Delivery, Record};

const GIVE_UP: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

pub(super) type Client = ThreadedProducer<Acks>;

pub(super) fn create(settings: &ClientConfig) -> anyhow::Result<Client> {
    let acks = Acks::new(settings.get("client.id").unwrap_or_default());
    settings.create_with_context(acks).context("cannot create the Kafka producer")
}

pub(super) struct Producer {
    client: Client,
    config: Config,
    /// The key of the events that belong to no session.
    instance: String,
    credentials: Vec<Option<u32>>,
}

/// The events of one call to [`Producer::send`].
#[derive(Default)]
struct Flight {
    outstanding: usize,
    /// Places in the slice of records.
    accepted: Vec<usize>,
    /// The first objection to an event or a record batch.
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
        let client = create(&settings)?;
        topic::ensure(&client, &settings, config, delivery)?;
        Ok(Self { client, config: config.clone(), instance: context.instance.clone(), credentials })
    }

    /// After a refusal nothing is left in flight, and the producer can be used again.
    pub fn send(&self, records: &[Record], delivery: &Delivery) -> Result<(), Failure> {
        self.client.context().take_trouble();
        let mut flight = Flight::default();
        let outcome = self
            .enqueue(records, &mut flight, delivery)
            .and_then(|()| self.wait(&mut flight, delivery));
        let (cause, is_refusal) = match (outcome, flight.refusal) {
            (Ok(()), None) => return Ok(()),
            (Ok(()), Some(refusal)) => (describe(&refusal), true),
            (Err(cause), _) => (cause, false),
        };
        let accepted = flight.accepted.iter().filter_map(|&place| records.get(place));
        Err(Failure {
            is_refusal,
            accepted: accepted.map(|record| record.seq).collect(),
            ..Failure::new(format!("cannot produce to {}: {cause}", self.config.topic))
        })
    }

    fn enqueue(
        &self,
        records: &[Record],
        flight: &mut Flight,
        delivery: &Delivery,
    ) -> Result<(), String> {
        let mut place = 0;
        while let (Some(record), None) = (records.get(place), &flight.refusal) {
            let session = record.head().map_err(|error| error.to_string())?.session_id;
            let message = BaseRecord::with_opaque_to(&self.config.topic, place)
                .key(session.unwrap_or(&self.instance))
                .payload(record.payload);
            match self.client.send(message).map_err(|(error, _)| error) {
                Ok(()) => (place, flight.outstanding) = (place + 1, flight.outstanding + 1),
                Err(KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull))
                    if flight.outstanding > 0 =>
                {
                    self.wait(flight, delivery)?;
                }
                Err(error) => self.note_error(error, flight)?,
            }
        }
        Ok(())
    }

    /// Waits until every message in flight is acknowledged or refused.
    fn wait(&self, flight: &mut Flight, delivery: &Delivery) -> Result<(), String> {
        let acks = self.client.context();
        let (mut last_report, mut last_look) = (Instant::now(), Instant::now());
        let mut cause = None;
        while flight.outstanding > 0 {
            let reports = acks.take_reports(POLL);
            if !reports.is_empty() {
                (last_report, last_look, cause) = (Instant::now(), Instant::now(), None);
                flight.outstanding = flight.outstanding.saturating_sub(reports.len());
                let mut outcome = Ok(());
                for (place, report) in reports {
                    match report {
                        Ok(()) => flight.accepted.push(place),
                        Err(error) => outcome = outcome.and(self.note_error(error, flight)),
                    }
                }
                outcome?;
                if flight.refusal.is_none() {
                    delivery.progressed();
                }
                continue;
            }
            if delivery.is_cancelled() {
                return Err("stopped while waiting for acknowledgements".into());
            }
            let mut news = acks.take_trouble();
            if last_look.elapsed() >= PATIENCE {
                let silence = || format!("the brokers have acknowledged nothing for {PATIENCE:?}");
                let finding = topic::diagnose(&self.client, &self.config.topic)?;
                news = news.or(finding).or(cause.clone()).or_else(|| Some(silence()));
                last_look = Instant::now();
            }
            if let Some(news) = news {
                if last_report.elapsed() >= GIVE_UP || checksums(&self.config) != self.credentials {
                    return Err(news);
                }
                delivery.failing(&news);
                cause = Some(news);
            }
        }
        Ok(())
    }

    /// Keeps an objection to the content or the size of what was sent, and returns any other error.
    fn note_error(&self, error: KafkaError, flight: &mut Flight) -> Result<(), String> {
        use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
        if let Some(MessageSizeTooLarge | MessageBatchTooLarge | InvalidRecord) =
            error.rdkafka_error_code()
        {
            flight.refusal.get_or_insert(error);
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

/// Of each certificate and key file. Contents are compared, since `cp -p` and `mv` keep old times.
fn checksums(config: &Config) -> Vec<Option<u32>> {
    let checksum = |path| std::fs::read(path).ok().map(|bytes| crc32fast::hash(&bytes));
    config.credential_files().map(checksum).collect()
}
