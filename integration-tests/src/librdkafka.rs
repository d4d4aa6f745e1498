//! librdkafka clients that remember what they saw and where they connected.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};

use crate::trail::Trail;
use crate::{PATIENCE, Seen, unique, wait_for};

/// Settings, and the notes of every client made from them.
#[derive(Clone)]
pub struct Rd {
    pub config: ClientConfig,
    pub notes: Notes,
}

#[derive(Clone, Default)]
pub struct Notes {
    pub acknowledged: Arc<Mutex<Vec<Seen>>>,
    pub ports: Arc<Mutex<BTreeSet<u16>>>,
    pub errors: Arc<Mutex<Vec<String>>>,
}

impl ClientContext for Notes {
    fn log(&self, _: RDKafkaLogLevel, _: &str, message: &str) {
        let port = || {
            message
                .split_once("Connecting to ipv")?
                .1
                .split(' ')
                .next()?
                .rsplit(':')
                .next()?
                .parse::<u16>()
                .ok()
        };
        self.ports.lock().extend(port());
    }

    fn error(&self, _: KafkaError, reason: &str) {
        self.errors.lock().push(reason.into());
    }
}

impl ConsumerContext for Notes {}

impl ProducerContext for Notes {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        match result {
            Ok(message) => self.acknowledged.lock().push(seen(message)),
            Err((error, _)) => self.errors.lock().push(error.to_string()),
        }
    }
}

pub fn seen(message: &impl Message) -> Seen {
    Seen {
        partition: message.partition(),
        offset: message.offset(),
        value: message.payload().unwrap_or_default().into(),
    }
}

/// Bytes that compress a little, and differ for each `number`.
pub fn payload(number: usize) -> Vec<u8> {
    (0..1 + number * 7919 % 2000)
        .map(|index| if index % 3 == 0 { (index * 31 + number * 17) as u8 } else { 0 })
        .collect()
}

impl Rd {
    pub fn to(bootstrap: &str) -> Self {
        let mut config = ClientConfig::new();
        config.set_log_level(RDKafkaLogLevel::Debug);
        let rd = Self { config, notes: Notes::default() };
        rd.set("bootstrap.servers", bootstrap)
            .set("debug", "broker")
            .set("enable.metrics.push", "false")
    }

    pub fn set(mut self, key: &str, value: &str) -> Self {
        self.config.set(key, value);
        self
    }

    pub fn sasl(self, mechanism: &str, user: &str, password: &str) -> Self {
        let rd = self.set("security.protocol", "SASL_PLAINTEXT").set("sasl.mechanism", mechanism);
        rd.set("sasl.username", user).set("sasl.password", password)
    }

    /// TLS that trusts the test CA, after any SASL settings.
    pub fn tls(self, identity: Option<&crate::pki::Identity>) -> Self {
        let protocol = if self.config.get("sasl.mechanism").is_some() { "SASL_SSL" } else { "SSL" };
        let rd =
            self.set("security.protocol", protocol).set("ssl.ca.pem", &crate::pki::CA.cert_pem());
        let Some(identity) = identity else { return rd };
        rd.set("ssl.key.pem", &identity.key_pem()).set("ssl.certificate.pem", &identity.cert_pem())
    }

    pub fn producer(&self) -> ThreadedProducer<Notes> {
        self.config.create_with_context(self.notes.clone()).unwrap()
    }

    /// Writes `count` records round the first `partitions`, and returns the acknowledged ones.
    #[track_caller]
    pub fn produce(&self, topic: &str, partitions: i32, count: usize) -> Vec<Seen> {
        self.send(&self.producer(), topic, partitions, count)
    }

    #[track_caller]
    pub fn send(
        &self,
        producer: &ThreadedProducer<Notes>,
        topic: &str,
        partitions: i32,
        count: usize,
    ) -> Vec<Seen> {
        for number in 0..count {
            let value = payload(number);
            producer
                .send(
                    BaseRecord::<(), _>::to(topic)
                        .partition(number as i32 % partitions)
                        .payload(&value),
                )
                .unwrap();
        }
        producer.flush(PATIENCE).unwrap();
        let mut acknowledged = std::mem::take(&mut *self.notes.acknowledged.lock());
        assert_eq!(acknowledged.len(), count, "{:?}", self.notes.errors.lock());
        acknowledged.sort();
        acknowledged
    }

    pub fn consumer(&self) -> BaseConsumer<Notes> {
        let mut config = self.config.clone();
        if config.get("group.id").is_none() {
            config.set("group.id", unique("group"));
        }
        config.set("auto.offset.reset", "earliest").create_with_context(self.notes.clone()).unwrap()
    }

    /// Reads `count` records from the start, as a member of a group.
    #[track_caller]
    pub fn consume(&self, topic: &str, count: usize) -> Vec<Seen> {
        let consumer = self.consumer();
        consumer.subscribe(&[topic]).unwrap();
        let mut records = Vec::new();
        wait_for("records", || {
            records.extend(drain(&consumer, seen));
            (records.len() >= count).then_some(())
        });
        records.sort();
        records
    }

    /// All that an audit topic holds now, in the order of `seq`, with each event's key.
    pub fn audit_topic(&self, topic: &str) -> (Trail, Vec<String>) {
        let consumer = self
            .clone()
            .set("enable.partition.eof", "true")
            .set("enable.auto.commit", "false")
            .consumer();
        let mut open =
            consumer.fetch_metadata(Some(topic), PATIENCE).unwrap().topics()[0].partitions().len();
        let mut partitions = TopicPartitionList::new();
        (0..open).for_each(|partition| {
            partitions.add_partition_offset(topic, partition as i32, Offset::Beginning).unwrap()
        });
        consumer.assign(&partitions).unwrap();
        let mut records = Vec::new();
        wait_for("the end of the audit topic", || {
            while let Some(outcome) = consumer.poll(Duration::from_millis(50)) {
                match outcome {
                    Ok(record) => records.push((
                        Trail::parse(record.payload()).0.remove(0),
                        String::from_utf8(record.key().unwrap().into()).unwrap(),
                    )),
                    Err(KafkaError::PartitionEOF(_)) => open = open.saturating_sub(1),
                    Err(_) => {}
                }
            }
            (open == 0).then_some(())
        });
        records.sort_by_key(|(event, _)| event["seq"].as_u64());
        let (events, keys) = records.into_iter().unzip();
        (Trail(events), keys)
    }
}

/// The records that a consumer has ready.
pub fn drain<T>(
    consumer: &BaseConsumer<Notes>,
    each: impl Fn(&rdkafka::message::OwnedMessage) -> T,
) -> Vec<T> {
    let polled = std::iter::from_fn(|| consumer.poll(Duration::from_millis(20)));
    polled.take(10_000).filter_map(|outcome| Some(each(&outcome.ok()?.detach()))).collect()
}
