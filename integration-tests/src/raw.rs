//! A client that sends exactly the frames it is told to, built on `kafka-protocol`.

use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::{Bytes, BytesMut};
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request, StrBytes};
use kafka_protocol::records::{
    Compression, Record, RecordBatchDecoder, RecordBatchEncoder, RecordEncodeOptions, TimestampType,
};
use uuid::Uuid;

use crate::PATIENCE;

pub struct Raw<S = TcpStream> {
    pub stream: S,
    pub client_id: String,
    next_id: i32,
}

impl Raw {
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::over(socket(address))
    }
}

#[track_caller]
pub fn socket(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

impl<S: Read + Write> Raw<S> {
    pub fn over(stream: S) -> Self {
        Self { stream, client_id: "raw".into(), next_id: 1 }
    }

    pub fn named(self, client_id: &str) -> Self {
        Self { client_id: client_id.into(), ..self }
    }

    /// The whole frame of a request, with the next correlation id.
    pub fn frame<R: Request>(&mut self, version: i16, request: &R) -> Vec<u8> {
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.next_id)
            .with_client_id(Some(text(&self.client_id)));
        self.next_id += 1;
        let mut payload = BytesMut::new();
        header.encode(&mut payload, R::header_version(version)).unwrap();
        request.encode(&mut payload, version).unwrap();
        framed(&payload)
    }

    /// A closed connection shows when reading.
    pub fn write(&mut self, bytes: &[u8]) {
        let _ = self.stream.write_all(bytes).and_then(|()| self.stream.flush());
    }

    pub fn send<R: Request>(&mut self, version: i16, request: &R) {
        let frame = self.frame(version, request);
        self.write(&frame);
    }

    /// The payload of the next frame, or `None` when the connection is closed.
    pub fn read(&mut self) -> Option<Bytes> {
        read_frame(&mut self.stream)
    }

    pub fn try_receive<R: Request>(&mut self, version: i16) -> Option<(i32, R::Response)> {
        let mut payload = self.read()?;
        let header =
            ResponseHeader::decode(&mut payload, R::Response::header_version(version)).unwrap();
        Some((header.correlation_id, R::Response::decode(&mut payload, version).unwrap()))
    }

    pub fn try_call<R: Request>(&mut self, version: i16, request: &R) -> Option<R::Response> {
        self.send(version, request);
        let (correlation_id, response) = self.try_receive::<R>(version)?;
        assert_eq!(correlation_id, self.next_id - 1);
        Some(response)
    }

    #[track_caller]
    pub fn call<R: Request>(&mut self, version: i16, request: &R) -> R::Response {
        self.try_call(version, request).expect("the connection was closed")
    }

    #[track_caller]
    pub fn handshake(&mut self, version: i16, mechanism: &str) -> i16 {
        self.call(version, &SaslHandshakeRequest::default().with_mechanism(text(mechanism)))
            .error_code
    }

    #[track_caller]
    pub fn token(&mut self, token: &[u8]) -> SaslAuthenticateResponse {
        self.call(2, &SaslAuthenticateRequest::default().with_auth_bytes(token.to_vec().into()))
    }

    /// Logs in with PLAIN and the user's right password.
    #[track_caller]
    pub fn logged_in(mut self, user: &str) -> Self {
        assert_eq!(self.handshake(1, "PLAIN"), 0);
        assert_eq!(
            self.token(format!("\0{user}\0{}", crate::kafka::password(user)).as_bytes()).error_code,
            0
        );
        self
    }
}

pub fn read_frame(stream: &mut impl Read) -> Option<Bytes> {
    let mut read = |buffer: &mut [u8]| match stream.read_exact(buffer) {
        Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
            panic!("no frame came, and the connection stayed open")
        }
        outcome => outcome.ok(),
    };
    let mut prefix = [0; 4];
    read(&mut prefix)?;
    let mut payload = vec![0; u32::from_be_bytes(prefix) as usize];
    read(&mut payload)?;
    Some(payload.into())
}

/// A request with a version 1 header and no client id.
pub fn request(key: i16, version: i16, body: &[u8]) -> Vec<u8> {
    framed(
        &[&key.to_be_bytes(), &version.to_be_bytes(), &[0, 0, 0, 9, 0xff, 0xff][..], body].concat(),
    )
}

pub fn framed(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes(), payload].concat()
}

pub fn text(text: &str) -> StrBytes {
    StrBytes::from_string(text.into())
}

/// One batch of `count` records of `size` bytes, starting at `first`.
pub fn batch(first: i64, count: i64, size: usize) -> Bytes {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let record = |index: i64| Record {
        transactional: false,
        control: false,
        delete_horizon: false,
        partition_leader_epoch: -1,
        producer_id: -1,
        producer_epoch: -1,
        timestamp_type: TimestampType::Creation,
        offset: first + index,
        sequence: index as i32 - 1,
        timestamp: now,
        key: None,
        value: Some(vec![index as u8; size].into()),
        headers: Default::default(),
    };
    let (mut bytes, records) = (BytesMut::new(), (0..count).map(record).collect::<Vec<_>>());
    RecordBatchEncoder::encode(
        &mut bytes,
        &records,
        &RecordEncodeOptions { version: 2, compression: Compression::None },
    )
    .unwrap();
    bytes.freeze()
}

/// The offsets of the records in the whole, uncompressed batches of a fetch.
pub fn fetched_offsets(response: &FetchResponse) -> Vec<i64> {
    let mut offsets = Vec::new();
    for mut bytes in response
        .responses
        .iter()
        .flat_map(|topic| &topic.partitions)
        .filter_map(|partition| partition.records.clone())
    {
        while let Ok(set) = RecordBatchDecoder::decode(&mut bytes) {
            offsets.extend(set.records.iter().map(|record| record.offset));
        }
    }
    offsets
}

/// A topic by name and by id. Each version of a request uses the one that it has.
#[derive(Clone)]
pub struct Topic {
    pub name: String,
    pub id: Uuid,
}

impl Topic {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), id: Uuid::nil() }
    }

    pub fn produce(&self, partition: i32, records: Bytes) -> ProduceRequest {
        let partition =
            PartitionProduceData::default().with_index(partition).with_records(Some(records));
        let topic =
            TopicProduceData::default().with_name(text(&self.name).into()).with_topic_id(self.id);
        ProduceRequest::default()
            .with_acks(-1)
            .with_timeout_ms(30_000)
            .with_topic_data(vec![topic.with_partition_data(vec![partition])])
    }

    pub fn fetch(&self, partition: i32, offset: i64, max_bytes: i32) -> FetchRequest {
        let partition = FetchPartition::default()
            .with_partition(partition)
            .with_fetch_offset(offset)
            .with_partition_max_bytes(max_bytes);
        let topic =
            FetchTopic::default().with_topic(text(&self.name).into()).with_topic_id(self.id);
        FetchRequest::default().with_topics(vec![topic.with_partitions(vec![partition])])
    }
}

pub fn metadata(topics: &[&str]) -> MetadataRequest {
    let topics = topics
        .iter()
        .map(|name| MetadataRequestTopic::default().with_name(Some(text(name).into())));
    MetadataRequest::default()
        .with_topics(Some(topics.collect()))
        .with_allow_auto_topic_creation(false)
}
