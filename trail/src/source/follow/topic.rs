//! Follows an audit topic, including partitions that are added to it. It outlasts a broker's outage.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::source::extract::{Contents, Extractor, Suspended};
use crate::source::topic::{Ranges, Reader};
use crate::source::{Notice, Sink, Topic, no_events};

const MAX_RECORDS_PER_POLL: usize = 50_000;
const METADATA_INTERVAL: Duration = Duration::from_secs(10);
/// Short, because other sources wait meanwhile.
const METADATA_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct TopicFollower {
    topic: Topic,
    reader: Reader,
    /// What the topic held at the start, until the first poll has read it.
    existing: Option<Ranges>,
    assigned: HashSet<i32>,
    metadata_due: Instant,
    extractor: Suspended,
    /// The sink has been told of an error, and no record has come since.
    is_failing: bool,
}

impl TopicFollower {
    pub fn open(topic: &Topic) -> anyhow::Result<Self> {
        let reader = topic.connect()?;
        Ok(Self {
            existing: Some(topic.ranges(&reader)?),
            topic: topic.clone(),
            reader,
            assigned: HashSet::new(),
            metadata_due: Instant::now() + METADATA_INTERVAL,
            extractor: Suspended::default(),
            is_failing: false,
        })
    }

    pub fn poll(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        if let Some(ranges) = self.existing.clone() {
            let contents = self.topic.read_ranges(&self.reader, ranges.clone(), sink)?;
            if let Contents::OtherText(seems) | Contents::Unreadable(seems) = contents {
                sink.notice(Notice::NoEvents(no_events(&self.topic.to_string(), seems)));
            }
            self.assign(ranges.iter().map(|(&id, range)| (id, Offset::Offset(range.end))))?;
            self.existing = None;
            return Ok(contents != Contents::Nothing);
        }
        if Instant::now() >= self.metadata_due {
            self.assign_new_partitions()?;
        }
        self.read_new(sink)
    }

    fn read_new(&mut self, sink: &mut impl Sink) -> anyhow::Result<bool> {
        sink.begin(&self.topic.to_string(), false);
        let mut extractor = Extractor::resume(std::mem::take(&mut self.extractor), sink);
        let (mut has_read, mut failure) = (false, None);
        for _ in 0..MAX_RECORDS_PER_POLL {
            // With no timeout at all, a poll can return nothing after it has served a callback.
            match self.reader.poll(Duration::from_millis(2)) {
                Some(Ok(record)) => {
                    (has_read, self.is_failing) = (true, false);
                    if !extractor.line(record.payload().unwrap_or_default()) {
                        break;
                    }
                }
                Some(Err(KafkaError::PartitionEOF(_))) => {}
                Some(Err(error)) if is_permanent(&error) => return Err(error.into()),
                Some(Err(error)) => failure = Some(error),
                None => break,
            }
        }
        self.extractor = extractor.suspend();
        if let Some(error) = failure.filter(|_| !self.is_failing) {
            self.is_failing = true;
            sink.damage(format!("{}: {error}; still trying", self.topic));
        }
        Ok(has_read)
    }

    fn assign_new_partitions(&mut self) -> anyhow::Result<()> {
        let metadata = self.reader.fetch_metadata(Some(self.topic.name()), METADATA_TIMEOUT);
        self.metadata_due = Instant::now() + METADATA_INTERVAL;
        let Ok(metadata) = metadata else { return Ok(()) };
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        self.assign(partitions.map(|partition| (partition.id(), Offset::Beginning)))
    }

    /// Starts to read those of the partitions that are not being read yet.
    fn assign(&mut self, partitions: impl Iterator<Item = (i32, Offset)>) -> anyhow::Result<()> {
        let mut added = TopicPartitionList::new();
        for (id, offset) in partitions.filter(|(id, _)| self.assigned.insert(*id)) {
            added.add_partition_offset(self.topic.name(), id, offset)?;
        }
        if added.count() > 0 {
            self.reader.incremental_assign(&added)?;
        }
        Ok(())
    }
}

fn is_permanent(error: &KafkaError) -> bool {
    matches!(error, KafkaError::MessageConsumptionFatal(_))
        || error.rdkafka_error_code() == Some(RDKafkaErrorCode::TopicAuthorizationFailed)
}
