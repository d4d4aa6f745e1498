//! A broker that does what a test tells it to, for what a real one cannot be made to do.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use kafka_protocol::messages::metadata_response::MetadataResponseBroker;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{
    Decodable, Encodable, HeaderVersion, decode_request_header_from_buffer,
};

use crate::raw::{framed, read_frame, text};

/// One request, and the means to answer it.
pub struct Call<'a> {
    pub header: RequestHeader,
    pub body: Bytes,
    pub stream: &'a mut TcpStream,
}

/// Listens on `host`, and runs `script` for every request. Returns its port.
pub fn serve_on(host: &str, script: impl Fn(Call) + Send + Sync + 'static) -> u16 {
    let (listener, script) = (TcpListener::bind((host, 0)).unwrap(), Arc::new(script));
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let script = script.clone();
            stream.set_nodelay(true).unwrap();
            let connection = move || {
                while let Some(frame) = read_frame(&mut stream) {
                    let mut body = with_ascii_client_id(frame);
                    let header = decode_request_header_from_buffer(&mut body).unwrap();
                    script(Call { header, body, stream: &mut stream });
                }
            };
            std::thread::Builder::new().stack_size(256 << 10).spawn(connection).unwrap();
        }
    });
    port
}

/// The decoder here takes only UTF-8.
fn with_ascii_client_id(frame: Bytes) -> Bytes {
    let mut frame = BytesMut::from(frame);
    let length = usize::try_from(i16::from_be_bytes([frame[8], frame[9]])).unwrap_or(0);
    frame[10..][..length].iter_mut().for_each(|byte| *byte &= 0x7f);
    frame.freeze()
}

/// Returns its address.
pub fn serve(script: impl Fn(Call) + Send + Sync + 'static) -> String {
    format!("127.0.0.1:{}", serve_on("127.0.0.1", script))
}

/// A broker that lists no brokers, acknowledges every write and has nothing to fetch.
pub fn agreeable() -> String {
    serve(|mut call| call.agree())
}

impl Call<'_> {
    pub fn key(&self) -> ApiKey {
        self.header.request_api_key.try_into().unwrap()
    }

    pub fn request<R: Decodable>(&self) -> R {
        R::decode(&mut self.body.clone(), self.header.request_api_version).unwrap()
    }

    pub fn frame<R: Encodable + HeaderVersion>(&self, response: &R) -> Vec<u8> {
        let (mut payload, version) = (BytesMut::new(), self.header.request_api_version);
        let header = ResponseHeader::default().with_correlation_id(self.header.correlation_id);
        header.encode(&mut payload, R::header_version(version)).unwrap();
        response.encode(&mut payload, version).unwrap();
        framed(&payload)
    }

    pub fn write(&mut self, bytes: &[u8]) {
        let _ = self.stream.write_all(bytes);
    }

    pub fn answer<R: Encodable + HeaderVersion>(&mut self, response: &R) {
        self.write(&self.frame(response));
    }

    pub fn close(&mut self) {
        let _ = self.stream.shutdown(std::net::Shutdown::Both);
    }

    /// Gives the emptiest answer that is a success. A write lands at its correlation id times 100.
    pub fn agree(&mut self) {
        match self.key() {
            ApiKey::Produce => {
                let request: ProduceRequest = self.request();
                if request.acks != 0 {
                    self.answer(&acknowledge(
                        &request,
                        0,
                        i64::from(self.header.correlation_id) * 100,
                    ));
                }
            }
            ApiKey::Fetch => self.answer(&FetchResponse::default()),
            ApiKey::Metadata => self.answer(&MetadataResponse::default()),
            ApiKey::ApiVersions => self.answer(&ApiVersionsResponse::default()),
            other => panic!("the script has no answer to {other:?}"),
        }
    }
}

pub fn acknowledge(request: &ProduceRequest, code: i16, base_offset: i64) -> ProduceResponse {
    use produce_response::{PartitionProduceResponse, TopicProduceResponse};
    let topics = request.topic_data.iter().map(|topic| {
        let answer = |index| {
            PartitionProduceResponse::default()
                .with_index(index)
                .with_error_code(code)
                .with_base_offset(base_offset)
        };
        let partitions =
            topic.partition_data.iter().map(|partition| answer(partition.index)).collect();
        TopicProduceResponse::default()
            .with_name(topic.name.clone())
            .with_topic_id(topic.topic_id)
            .with_partition_responses(partitions)
    });
    ProduceResponse::default().with_responses(topics.collect())
}

pub fn deliver(topic: &str, records: Bytes) -> FetchResponse {
    use fetch_response::{FetchableTopicResponse, PartitionData};
    let topic = FetchableTopicResponse::default().with_topic(text(topic).into());
    FetchResponse::default().with_responses(vec![
        topic.with_partitions(vec![PartitionData::default().with_records(Some(records))]),
    ])
}

pub fn listing(brokers: &[(i32, &str, u16)]) -> MetadataResponse {
    let broker = |&(id, host, port): &(i32, &str, u16)| {
        MetadataResponseBroker::default()
            .with_node_id(id.into())
            .with_host(text(host))
            .with_port(port.into())
    };
    MetadataResponse::default().with_brokers(brokers.iter().map(broker).collect())
}
