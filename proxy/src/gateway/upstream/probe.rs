//! The requests that the proxy sends on connections of its own, and what their fate says of a server.
//!
//! Every Kafka listener answers ApiVersions without a login. A listener that closes the connection
//! instead is sick, or disagrees with `target.tls`. Speaking to it the other way tells which.

use std::io;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use kwitness_emitters::outbound;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::dialer::{Dialer, Endpoint, Goal, Problem};
use crate::gateway::Stream;
use crate::gateway::frames::foreign_protocol;
use crate::tls;
use kwitness_session::InternalRequest;

/// ApiVersions v0, which every broker takes: length, key, version, correlation id and client id.
const API_VERSIONS: &[u8] = b"\0\0\0\x12\0\x12\0\0\0\0\0\x01\0\x08kwitness";
/// Where a request has its correlation id, and where a response has.
const REQUEST_ID: std::ops::Range<usize> = 8..12;
const RESPONSE_ID: std::ops::Range<usize> = 4..8;
/// The time for the second look at a server that has failed. It only improves the message.
const DIAGNOSIS: Duration = Duration::from_secs(5);

const EXPECTS_TLS: &str = "the listener expects TLS, but target.tls is not set";
const EXPECTS_PLAINTEXT: &str = "the listener does not speak TLS, but target.tls is set";

/// A fresh connection for a client.
#[derive(Clone, Copy)]
pub(super) struct Connected {
    /// Whether to probe even an endpoint that is the only one of its name.
    pub must_answer: bool,
}

impl Goal for Connected {
    type Output = Stream;

    async fn attempt(self, dialer: &Dialer, endpoint: &Endpoint) -> Result<Stream, Problem> {
        if (self.must_answer || endpoint.has_siblings) && !dialer.has_just_answered(endpoint) {
            Answers.attempt(dialer, endpoint).await?;
        }
        dialer.open(endpoint).await
    }
}

/// An answer to ApiVersions.
#[derive(Clone, Copy)]
pub(super) struct Answers;

impl Goal for Answers {
    type Output = ();

    async fn attempt(self, dialer: &Dialer, endpoint: &Endpoint) -> Result<(), Problem> {
        match ask(dialer, endpoint, API_VERSIONS).await {
            Err(Problem::Failed(reason)) => {
                let mismatch = timeout(DIAGNOSIS, tls_mismatch(dialer, endpoint)).await;
                Err(Problem::Failed(mismatch.ok().flatten().map_or(reason, Into::into)))
            }
            outcome => outcome.map(drop),
        }
    }
}

/// The cluster's list of brokers, which goes into the topology.
#[derive(Clone, Copy)]
pub(super) struct ListBrokers;

pub(super) enum Listing {
    Listed,
    NeedsLogin,
}

impl Goal for ListBrokers {
    type Output = Listing;

    async fn attempt(self, dialer: &Dialer, endpoint: &Endpoint) -> Result<Listing, Problem> {
        let InternalRequest { mut frame, answer } = InternalRequest::metadata(Vec::new());
        let request: Bytes = frame.copy_to_bytes(frame.remaining());
        match ask(dialer, endpoint, &request).await {
            Ok(response) => {
                let response = InternalRequest::read(answer, &response).map_err(|_| {
                    Problem::Failed("the broker's answer to Metadata is malformed".into())
                })?;
                dialer.topology.learn_metadata(response, Instant::now());
                Ok(Listing::Listed)
            }
            Err(Problem::Failed(_)) => {
                Answers.attempt(dialer, endpoint).await.map(|()| Listing::NeedsLogin)
            }
            Err(problem) => Err(problem),
        }
    }
}

/// Sends one request on a new connection, and returns the response's whole frame.
async fn ask(dialer: &Dialer, endpoint: &Endpoint, request: &[u8]) -> Result<Vec<u8>, Problem> {
    let (stream, patience) = (dialer.open(endpoint).await?, dialer.limits.connect_timeout.0);
    let response = exchange(stream, request, dialer.limits.max_response_size.bytes());
    let response = timeout(patience, response).await.map_err(|_| {
        Problem::Silent(format!("it takes connections, but does not answer within {patience:?}"))
    })?;
    let response = response.map_err(|error| {
        Problem::Failed(tls::explain(&error, "broker").unwrap_or_else(|| match error.kind() {
            io::ErrorKind::InvalidData => error.to_string(),
            _ => "it takes connections, but closes them without an answer".into(),
        }))
    })?;
    dialer.note_answer(endpoint);
    Ok(response)
}

async fn exchange(mut stream: Stream, request: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    let sent = async {
        stream.write_all(request).await?;
        stream.flush().await
    };
    // Even if the request could not be sent, a TLS alert that says why may be waiting.
    let _ = sent.await;
    let length = stream.read_u32().await?;
    let mut frame = length.to_be_bytes().to_vec();
    let foreign = foreign_protocol(&frame);
    if foreign.is_none() && length as usize <= limit {
        (&mut stream).take(length.into()).read_to_end(&mut frame).await?;
        if frame.len() < 4 + length as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let flaw = match foreign {
        Some("TLS") => EXPECTS_TLS,
        _ if frame.get(RESPONSE_ID) == request.get(REQUEST_ID) => {
            let _ = stream.shutdown().await;
            return Ok(frame);
        }
        _ => "it answers, but not in Kafka's protocol",
    };
    Err(io::Error::new(io::ErrorKind::InvalidData, flaw))
}

/// Speaks plaintext where TLS is configured, or starts a TLS handshake where it is not. Neither
/// carries a secret, and the connection is used for nothing else.
async fn tls_mismatch(dialer: &Dialer, endpoint: &Endpoint) -> Option<&'static str> {
    let mut socket = dialer.open_tcp(endpoint).await.ok()?;
    if dialer.tls.is_some() {
        let limit = dialer.limits.max_response_size.bytes();
        return exchange(Box::new(socket), API_VERSIONS, limit)
            .await
            .ok()
            .map(|_| EXPECTS_PLAINTEXT);
    }
    socket.write_all(&client_hello(&endpoint.host)?).await.ok()?;
    let start = socket.read_u32().await.ok()?.to_be_bytes();
    (foreign_protocol(&start) == Some("TLS")).then_some(EXPECTS_TLS)
}

fn client_hello(host: &str) -> Option<Vec<u8>> {
    let config = outbound::with_versions(ClientConfig::builder_with_provider(outbound::provider()))
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let (name, mut hello) = (ServerName::try_from(host.to_owned()).ok()?, Vec::new());
    ClientConnection::new(config.into(), name).ok()?.write_tls(&mut hello).ok()?;
    Some(hello)
}
