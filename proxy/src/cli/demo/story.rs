//! The demo's traffic: ordinary services, and then an account that misbehaves.

use std::time::{Duration, Instant};

use anyhow::ensure;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use crate::cli::output::print_stderr;

pub const TOPICS: [(&str, i32); 4] =
    [("payments", 1), ("orders", 3), ("customers", 2), ("salaries", 1)];
pub const USERS: [&str; 5] = ["checkout", "billing", "shipping", "crm", "reports"];
/// A login takes one step, so a client that closes early does not leave one unfinished.
pub const MECHANISM: &str = "PLAIN";
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Story {
    pub gateway: String,
    pub password: String,
}

impl Story {
    pub fn play(&self) -> anyhow::Result<()> {
        let tell = |what: &str| print_stderr(format_args!("-- {what}"));
        tell("checkout writes orders and payments, and crm writes customers");
        self.write("checkout", "orders", 40)?;
        self.write("checkout", "payments", 10)?;
        self.write("crm", "customers", 150)?;

        tell("billing reads the payments; shipping and reports read the orders");
        self.read("billing", "payments", 0..10)?;
        self.read("shipping", "orders", 0..40)?;
        self.read("reports", "orders", 0..40)?;
        self.write("checkout", "orders", 20)?;
        self.read("shipping", "orders", 40..60)?;

        tell("someone tries a wrong password for reports");
        self.fail_to_log_in("reports")?;

        tell("reports asks for salaries and is denied, then reads customers for the first time");
        self.client("reports")
            .create::<BaseConsumer>()?
            .fetch_metadata(Some("salaries"), TIMEOUT)?;
        self.read("reports", "customers", 0..150)
    }

    fn client(&self, user: &str) -> ClientConfig {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", &self.gateway)
            .set("client.id", user)
            .set("security.protocol", "SASL_PLAINTEXT")
            .set("sasl.mechanism", MECHANISM)
            .set("sasl.username", user)
            .set("sasl.password", &self.password)
            .set("enable.metrics.push", "false")
            .set_log_level(RDKafkaLogLevel::Critical);
        config
    }

    /// Writes that many records to each partition.
    fn write(&self, user: &str, topic: &str, records: usize) -> anyhow::Result<()> {
        let producer: BaseProducer = self.client(user).create()?;
        for partition in partitions_of(topic) {
            for number in 1..=records {
                let value = format!("record {number} of {topic}");
                let record = BaseRecord::<(), _>::to(topic).partition(partition).payload(&value);
                producer.send(record).map_err(|(error, _)| error)?;
            }
        }
        Ok(producer.flush(TIMEOUT)?)
    }

    /// Reads those offsets of each partition.
    fn read(&self, user: &str, topic: &str, offsets: std::ops::Range<i64>) -> anyhow::Result<()> {
        let mut config = self.client(user);
        let consumer: BaseConsumer = config
            .set("group.id", user)
            .set("enable.auto.commit", "false")
            .set("fetch.wait.max.ms", "50")
            .create()?;
        let mut assignment = TopicPartitionList::new();
        for partition in partitions_of(topic) {
            assignment.add_partition_offset(topic, partition, Offset::Offset(offsets.start))?;
        }
        consumer.assign(&assignment)?;
        let (mut missing, deadline) =
            (offsets.count() * assignment.count(), Instant::now() + TIMEOUT);
        while missing > 0 {
            ensure!(
                Instant::now() < deadline,
                "{user} did not get the last {missing} records of {topic}"
            );
            missing -=
                usize::from(consumer.poll(Duration::from_millis(100)).transpose()?.is_some());
        }
        Ok(())
    }

    fn fail_to_log_in(&self, user: &str) -> anyhow::Result<()> {
        let mut config = self.client(user);
        config.set("sasl.password", "letmein").set("reconnect.backoff.ms", "10000");
        let (consumer, deadline) = (
            config.set("enable.sparse.connections", "false").create::<BaseConsumer>()?,
            Instant::now() + TIMEOUT,
        );
        while !matches!(consumer.poll(Duration::from_millis(100)), Some(Err(_))) {
            ensure!(Instant::now() < deadline, "the wrong password was not refused");
        }
        Ok(())
    }
}

fn partitions_of(topic: &str) -> std::ops::Range<i32> {
    0..TOPICS.iter().find(|(name, _)| *name == topic).map_or(0, |(_, count)| *count)
}
