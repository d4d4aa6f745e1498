//! Record batches, sound and unsound, in which each record's value says who sent it where.

use bytes::BytesMut;
use kafka_protocol::records::{
    Compression, Record, RecordBatchEncoder, RecordEncodeOptions, TimestampType,
};

const START: &str = "<record|";

/// The value of a record. No two records of a round have the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Label {
    /// The correlation id of the Produce request, or 0 for a record that the round starts with.
    pub request: i32,
    pub serial: u32,
    pub principal: String,
    /// The topic's name or `uuid:` and its id, whichever the request used.
    pub topic: String,
    pub partition: i64,
}

impl Label {
    fn value(&self) -> String {
        let Self { request, serial, principal, topic, partition } = self;
        format!("{START}{request}|{serial}|{principal}|{topic}|{partition}>")
    }

    /// Every whole label in `bytes`, in order. That includes the ones in a batch that is cut off.
    pub fn all_in(bytes: &[u8]) -> Vec<Self> {
        let parse = |start: usize| {
            let rest = &bytes[start + START.len()..];
            let text = std::str::from_utf8(&rest[..memchr::memchr(b'>', rest)?]).ok()?;
            let [request, serial, principal, topic, partition] =
                text.split('|').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            Some(Self {
                request: request.parse().ok()?,
                serial: serial.parse().ok()?,
                principal: principal.into(),
                topic: topic.into(),
                partition: partition.parse().ok()?,
            })
        };
        memchr::memmem::find_iter(bytes, START).filter_map(parse).collect()
    }
}

/// What the header of a batch claims.
#[derive(Clone, Copy, Default)]
pub struct Header {
    /// The producer's id and epoch.
    pub producer: Option<(i64, i16)>,
    pub is_transactional: bool,
    pub is_control: bool,
    pub base_offset: i64,
    /// Leaves offsets out between the records, so that the count contradicts the last offset.
    pub has_gaps: bool,
}

pub fn batch(header: Header, labels: &[Label]) -> Vec<u8> {
    let timestamp = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let (producer_id, producer_epoch) = header.producer.unwrap_or((-1, -1));
    let record = |(label, index): (&Label, i32)| {
        let delta = if header.has_gaps { index * 2 } else { index };
        Record {
            transactional: header.is_transactional,
            control: header.is_control,
            delete_horizon: false,
            partition_leader_epoch: -1,
            producer_id,
            producer_epoch,
            timestamp_type: TimestampType::Creation,
            offset: header.base_offset + i64::from(delta),
            sequence: delta - i32::from(header.producer.is_none()),
            timestamp,
            key: None,
            value: Some(label.value().into()),
            headers: Default::default(),
        }
    };
    let (mut bytes, records) =
        (BytesMut::new(), labels.iter().zip(0..).map(record).collect::<Vec<_>>());
    let options = RecordEncodeOptions { version: 2, compression: Compression::None };
    RecordBatchEncoder::encode(&mut bytes, &records, &options).unwrap();
    bytes.into()
}

/// Spoils a batch in one of the ways that a broker notices at different stages.
pub fn spoil(batch: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    const MAGIC: usize = 16;
    const CHECKSUM: usize = 17;
    match rng.u8(..5) {
        0 => batch[MAGIC] = rng.choice([0, 1, 5]).unwrap(),
        1 => batch[CHECKSUM] ^= 1,
        2 => batch.truncate(rng.choice([0, 5, 20, 70]).unwrap()),
        3 => batch.extend(vec![0; rng.choice([3, 12, 40]).unwrap()]),
        // The start of a second batch.
        _ => batch.extend_from_within(..rng.choice([14, 61]).unwrap()),
    }
}
