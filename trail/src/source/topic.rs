//! Reads an audit topic from its earliest offsets to the end offsets that it has when reading
//! starts. The consumer joins no group and commits no offsets.

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use kwitness_emitters::kafka::{DEFAULT_TOPIC, Oidc, check_mechanism, check_property};
use kwitness_events::{Stamp, Timestamp};
use rdkafka::client::OAuthToken;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};

use super::Sink;
use super::extract::{Contents, Extractor};

const BROKER_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Topic {
    servers: String,
    name: String,
    properties: Vec<(String, String)>,
}

impl std::fmt::Display for Topic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "kafka://{}/{}", self.servers, self.name)
    }
}

impl std::fmt::Debug for Topic {
    /// Omits the properties, which can contain a password.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self}")
    }
}

/// What librdkafka calls back.
#[derive(Default)]
pub(super) struct Callbacks {
    last_error: Mutex<Option<String>>,
    oidc: Oidc,
    first_token: OnceLock<Result<(), String>>,
}

impl ConsumerContext for Callbacks {}

impl ClientContext for Callbacks {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(
        &self,
        _: Option<&str>,
    ) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        let token = self.oidc.token();
        self.first_token.get_or_init(|| token.as_ref().map(drop).map_err(Clone::clone));
        Ok(token?)
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if let (Ok(mut latest), false) = (
            self.last_error.lock(),
            error.rdkafka_error_code() == Some(RDKafkaErrorCode::AllBrokersDown),
        ) {
            *latest = Some(reason.into());
        }
    }
}

pub(super) type Reader = BaseConsumer<Callbacks>;
/// The offsets of each partition.
pub(super) type Ranges = HashMap<i32, std::ops::Range<i64>>;

impl Topic {
    pub(super) fn parse(text: &str, properties: &[(String, String)]) -> Result<Self, String> {
        let (servers, name) = text.split_once('/').unwrap_or((text, DEFAULT_TOPIC));
        if servers.is_empty() || name.is_empty() {
            return Err(format!("`kafka://{text}` is not kafka://HOST:PORT/TOPIC"));
        }
        properties.iter().try_for_each(|(key, value)| check_property(key, value))?;
        check_mechanism(&properties.iter().cloned().collect())?;
        Ok(Self { servers: servers.into(), name: name.into(), properties: properties.into() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn read(&self, sink: &mut impl Sink) -> anyhow::Result<Contents> {
        let reader = self.connect()?;
        self.read_ranges(&reader, self.ranges(&reader)?, sink)
    }

    pub(super) fn read_ranges(
        &self,
        reader: &Reader,
        ranges: Ranges,
        sink: &mut impl Sink,
    ) -> anyhow::Result<Contents> {
        sink.begin(&self.to_string(), false);

        // Retention deletes from each partition separately, so the trail is complete only from the
        // latest of their first records.
        for (&partition, range) in ranges.iter().filter(|(_, range)| range.start > 0) {
            let mut start = Timestamp::now();
            self.each_record(
                reader,
                [(partition, range.start..range.end.min(range.start + 1))].into(),
                |record| {
                    let of_event = record
                        .payload()
                        .and_then(Stamp::of)
                        .and_then(|stamp| str::from_utf8(stamp.timestamp).ok()?.parse().ok());
                    let of_record = record
                        .timestamp()
                        .to_millis()
                        .map(|millis| Timestamp::from_micros(millis.saturating_mul(1000)));
                    start = of_event.max(of_record).unwrap_or(start);
                    false
                },
            )?;
            sink.expired_until(start);
        }
        let mut extractor = Extractor::new(sink);
        self.each_record(reader, ranges, |record| {
            extractor.line(record.payload().unwrap_or_default())
        })?;
        Ok(extractor.finish())
    }

    pub(super) fn connect(&self) -> anyhow::Result<Reader> {
        let mut config = ClientConfig::new();
        config
            .set("client.id", "kwitness-reader")
            .set("group.id", "kwitness-reader")
            .set("enable.metrics.push", "false");
        config
            .set("fetch.queue.backoff.ms", "10")
            .set("fetch.wait.max.ms", "100")
            .extend(self.properties.iter().cloned());
        config
            .set("bootstrap.servers", &self.servers)
            .set("enable.auto.commit", "false")
            .set("enable.partition.eof", "true");
        let (oidc, config) = Oidc::take_from(config.set("auto.offset.reset", "earliest"))
            .map_err(anyhow::Error::msg)?;
        let reader: Reader =
            config.create_with_context(Callbacks { oidc, ..Callbacks::default() })?;
        // librdkafka asks for a token only while the consumer is polled.
        let (callbacks, began) = (reader.context(), Instant::now());
        while callbacks.oidc.is_used()
            && callbacks.first_token.get().is_none()
            && began.elapsed() < BROKER_TIMEOUT
        {
            reader.poll(Duration::from_millis(5));
        }
        if let Some(Err(cause)) = callbacks.first_token.get() {
            bail!("{cause}");
        }
        Ok(reader)
    }

    pub(super) fn ranges(&self, reader: &Reader) -> anyhow::Result<Ranges> {
        let metadata = reader
            .fetch_metadata(Some(&self.name), BROKER_TIMEOUT)
            .map_err(|error| explain(reader, error))?;
        let Some(topic) = metadata.topics().first() else {
            bail!("the cluster does not list the topic")
        };
        if let Some(error) = topic.error() {
            bail!("{}", RDKafkaErrorCode::from(error));
        }
        let range = |id| {
            reader
                .fetch_watermarks(&self.name, id, BROKER_TIMEOUT)
                .map(|(low, high)| (id, low..high))
                .map_err(|error| explain(reader, error))
        };
        topic.partitions().iter().map(|partition| range(partition.id())).collect()
    }

    fn each_record(
        &self,
        reader: &Reader,
        mut open: Ranges,
        mut each: impl FnMut(&BorrowedMessage) -> bool,
    ) -> anyhow::Result<()> {
        open.retain(|_, range| !range.is_empty());
        let mut assignment = TopicPartitionList::new();
        open.iter().try_for_each(|(&id, range)| {
            assignment.add_partition_offset(&self.name, id, Offset::Offset(range.start))
        })?;
        reader.assign(&assignment)?;
        let (mut stalled_since, mut last_error) = (None, KafkaError::NoMessageReceived);
        while !open.is_empty() {
            match reader.poll(Duration::from_millis(200)) {
                Some(Ok(record)) => {
                    let Some(end) = open.get(&record.partition()).map(|range| range.end) else {
                        continue;
                    };
                    if record.offset() + 1 >= end {
                        open.remove(&record.partition());
                    }
                    if !each(&record) {
                        break;
                    }
                    stalled_since = None;
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => drop(open.remove(&partition)),
                Some(Err(error))
                    if error.rdkafka_error_code()
                        == Some(RDKafkaErrorCode::TopicAuthorizationFailed) =>
                {
                    return Err(error.into());
                }
                _ if stalled_since.get_or_insert_with(Instant::now).elapsed()
                    > BROKER_TIMEOUT * 2 =>
                {
                    return Err(explain(reader, last_error));
                }
                Some(Err(error)) => last_error = error,
                None => {}
            }
        }
        Ok(reader.unassign()?)
    }
}

fn explain(reader: &Reader, error: KafkaError) -> anyhow::Error {
    // librdkafka delivers its error callbacks only while the consumer is polled.
    (0..20).for_each(|_| drop(reader.poll(Duration::from_millis(5))));
    let last_error = reader.context().last_error.lock().ok().and_then(|mut latest| latest.take());
    last_error.map_or(error.into(), |reason| anyhow!(reason))
}
