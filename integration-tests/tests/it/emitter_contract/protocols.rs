//! Just enough of HTTP, gRPC and Kafka's protocol to receive events and to answer as a test wants.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::metadata_response::{
    MetadataResponsePartition, MetadataResponseTopic,
};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::decode_request_header_from_buffer;
use kafka_protocol::records::RecordBatchDecoder;
use kwitness_integration_tests::raw::{read_frame, text};
use kwitness_integration_tests::scripted::{self, Call};
use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use prost::Message;
use ureq::http::{HeaderMap, Request, Response};

use super::destination::{Behaviour, Kind, Stage, State, Verdict, Words};

/// What a collector gives as its reason for a refusal, followed by the request's `Authorization`.
pub const REASON: &str = "Incorrect index";

pub fn serve(kind: Kind, stream: TcpStream, state: &Arc<State>) {
    if *state.behaviour.lock() == Behaviour::Hangs(Stage::Connected) {
        return;
    }
    match kind {
        Kind::Http => drop(http(stream, state)),
        Kind::Otlp => grpc(stream, state),
        Kind::Kafka => kafka(stream, state),
        Kind::Log => unreachable!("a log has no server"),
    }
}

/// The request line and the headers. `None` at the end of the stream.
pub fn read_head(reader: &mut impl BufRead) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        reader.read_line(&mut head).ok().filter(|count| *count > 0)?;
    }
    Some(head)
}

pub fn header<'a>(head: &'a str, wanted: &str) -> Option<&'a str> {
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    headers.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

fn http(mut stream: TcpStream, state: &State) -> std::io::Result<()> {
    let mut reader = BufReader::new(stream.try_clone()?);
    while let Some(head) = read_head(&mut reader) {
        state.heads.lock().push(head.clone());
        let length = header(&head, "content-length").map_or(0, |length| length.parse().unwrap());
        let behaviour = *state.behaviour.lock();
        if matches!(behaviour, Behaviour::Limits(limit, Words::Usual) if length > limit) {
            // Like nginx, it goes by the header. The body that it leaves unread resets the connection.
            state.refusals.fetch_add(1, Ordering::Relaxed);
            stream
                .write_all(b"HTTP/1.1 413 No\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")?;
            break;
        }
        let mut body = vec![0; length];
        reader.read_exact(&mut body)?;
        let (status, reason) = match state.judge(&body.lines().collect::<Result<Vec<_>, _>>()?) {
            Verdict::Accept => (200, String::new()),
            Verdict::Refuse => {
                (400, format!("{REASON}\n{}", header(&head, "authorization").unwrap_or_default()))
            }
            Verdict::TooLarge(Words::None) => break,
            Verdict::TooLarge(_) => (403, "blocked by a rule".into()),
            Verdict::Hang(Stage::AnswerBegun) => return stream.write_all(b"HTTP/1.1 200 OK\r\nDa"),
            Verdict::Hang(_) => return Ok(()),
        };
        let length = reason.len();
        let answer = format!("HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n\r\n{reason}");
        stream.write_all(answer.as_bytes())?;
    }
    stream.shutdown(Shutdown::Both)
}

fn grpc(stream: TcpStream, state: &Arc<State>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let socket = Arc::new(stream.try_clone().unwrap());
    stream.set_nonblocking(true).unwrap();
    runtime.block_on(async {
        let stream = tokio::net::TcpStream::from_std(stream).unwrap();
        let Ok(mut connection) = h2::server::handshake(stream).await else { return };
        while let Some(Ok((request, respond))) = connection.accept().await {
            tokio::spawn(export(request, respond, state.clone(), socket.clone()));
        }
    });
}

async fn export(
    request: Request<h2::RecvStream>,
    mut respond: h2::server::SendResponse<Bytes>,
    state: Arc<State>,
    socket: Arc<TcpStream>,
) -> Option<()> {
    let (head, mut body) = request.into_parts();
    let authorization =
        head.headers.get("authorization").map_or("", |value| value.to_str().unwrap());
    state.heads.lock().push(format!("authorization: {authorization}"));
    let mut bytes = Vec::new();
    while let Some(chunk) = body.data().await {
        let chunk = chunk.ok()?;
        body.flow_control().release_capacity(chunk.len()).ok()?;
        bytes.extend(chunk);
    }
    let logs = ExportLogsServiceRequest::decode(bytes.get(5..)?).ok()?.resource_logs;
    let records =
        logs.into_iter().flat_map(|logs| logs.scope_logs).flat_map(|logs| logs.log_records);
    let events = records.filter_map(|record| match record.body?.value? {
        Value::StringValue(line) => Some(line),
        _ => None,
    });
    let headers = Response::builder().header("content-type", "application/grpc").body(()).unwrap();
    let (code, message) = match state.judge(&events.collect::<Vec<_>>()) {
        Verdict::Accept => (0, String::new()),
        Verdict::Refuse => (3, format!("{REASON} {authorization}")),
        Verdict::TooLarge(Words::Usual) => (8, "gRPC message exceeds maximum size".into()),
        Verdict::TooLarge(Words::Unusual) => (13, "no".into()),
        Verdict::TooLarge(Words::None) => return socket.shutdown(Shutdown::Both).ok(),
        Verdict::Hang(stage) => {
            let _open =
                (stage == Stage::AnswerBegun).then(|| respond.send_response(headers, false));
            return std::future::pending().await;
        }
    };
    let mut answer = respond.send_response(headers, false).ok()?;
    if code == 0 {
        answer.send_data(Bytes::from_static(&[0; 5]), false).ok()?;
    }
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", code.into());
    trailers.insert("grpc-message", message.parse().unwrap());
    answer.send_trailers(trailers).ok()
}

fn kafka(mut stream: TcpStream, state: &State) {
    while let Some(mut body) = read_frame(&mut stream) {
        let header = decode_request_header_from_buffer(&mut body).unwrap();
        let mut call = Call { header, body, stream: &mut stream };
        match call.key() {
            ApiKey::ApiVersions => call.answer(&api_versions()),
            ApiKey::Metadata => call.answer(&metadata(*state.advertised_port.lock())),
            ApiKey::InitProducerId => {
                call.answer(&InitProducerIdResponse::default().with_producer_id(7.into()));
            }
            _ => {
                let request: ProduceRequest = call.request();
                let mut batch = request.topic_data[0].partition_data[0].records.clone().unwrap();
                let records = RecordBatchDecoder::decode(&mut batch).unwrap().records;
                let values = records.into_iter().map(|record| record.value.unwrap().to_vec());
                let events: Vec<_> =
                    values.map(|value| String::from_utf8(value).unwrap()).collect();
                let code = match state.judge(&events) {
                    Verdict::Accept => 0,
                    Verdict::Refuse => 87,
                    Verdict::TooLarge(Words::Usual) => 10,
                    Verdict::TooLarge(_) => 18,
                    Verdict::Hang(Stage::AnswerBegun) => return call.write(&[0, 0, 1, 0, 0]),
                    Verdict::Hang(_) => return,
                };
                call.answer(&scripted::acknowledge(&request, code, 0));
            }
        }
    }
}

fn api_versions() -> ApiVersionsResponse {
    let offers = [
        (ApiKey::Produce, 3, 8),
        (ApiKey::Fetch, 4, 11),
        (ApiKey::Metadata, 0, 8),
        (ApiKey::ApiVersions, 0, 3),
        (ApiKey::InitProducerId, 0, 1),
    ];
    let offer = |(key, min, max): (ApiKey, i16, i16)| {
        ApiVersion::default().with_api_key(key as i16).with_min_version(min).with_max_version(max)
    };
    ApiVersionsResponse::default().with_api_keys(offers.map(offer).into())
}

fn metadata(port: u16) -> MetadataResponse {
    let partition = MetadataResponsePartition::default()
        .with_leader_id(1.into())
        .with_replica_nodes(vec![1.into()])
        .with_isr_nodes(vec![1.into()]);
    let topic = MetadataResponseTopic::default().with_name(Some(text("kwitness-audit").into()));
    scripted::listing(&[(1, "127.0.0.1", port)])
        .with_cluster_id(Some(text("scripted")))
        .with_topics(vec![topic.with_partitions(vec![partition])])
}
