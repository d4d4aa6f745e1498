//! The requests that the proxy sends on connections of its own, and what their fate says of a server.
//!
//! Every Kafka listener answers ApiVersions without a login. A listener that closes the connection
//! instead is sick, or disagrees with `target.tls`. Speaking to it the other way tells which.

use std::time::{Duration, Instant};

use kwitness_emitters::outbound;
use kwitness_protocol::{Draft, Field, key};
use kwitness_session::{InternalRequest, VersionRange, range_of};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::dialer::{Dialer, Endpoint, Goal, Problem};
use crate::identity::Badge;
use crate::wire::{self, Answer, EXPECTS_TLS, Stream};

/// The time for the second look at a server that has failed. It only improves the message.
const DIAGNOSIS: Duration = Duration::from_secs(5);

const EXPECTS_PLAINTEXT: &str = "the listener does not speak TLS, but target.tls is set";

/// A fresh connection for a client.
#[derive(Clone)]
pub(super) struct Connected {
    pub badge: Badge,
    /// Whether to probe even an endpoint that is the only one of its name.
    pub must_answer: bool,
}

impl Goal for Connected {
    type Output = Stream;

    async fn attempt(self, dialer: &Dialer, endpoint: &Endpoint) -> Result<Stream, Problem> {
        if (self.must_answer || endpoint.has_siblings) && !dialer.has_just_answered(endpoint) {
            Answers.attempt(dialer, endpoint).await?;
        }
        dialer.open(endpoint, &self.badge).await
    }
}

/// An answer to ApiVersions.
#[derive(Clone, Copy)]
pub(super) struct Answers;

impl Goal for Answers {
    type Output = ();

    async fn attempt(self, dialer: &Dialer, endpoint: &Endpoint) -> Result<(), Problem> {
        match ask(dialer, endpoint, api_versions()).await {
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
    /// With the reason why `target.sasl` did not work.
    LoginFailed(String),
}

impl Goal for ListBrokers {
    type Output = Listing;

    async fn attempt(self, dialer: &Dialer, endpoint: &Endpoint) -> Result<Listing, Problem> {
        let mut stream = match dialer.open(endpoint, &Badge::default()).await {
            // Asking once more finds out whether the listener disagrees with `target.tls`.
            Err(Problem::Failed(reason)) => {
                return Answers.attempt(dialer, endpoint).await.and(Err(Problem::Failed(reason)));
            }
            opened => opened?,
        };
        if let Some(login) = &dialer.identities.own_login
            && let Err(reason) = login.log_in(&mut stream, dialer.limits.connect_timeout.0).await
        {
            return Answers.attempt(dialer, endpoint).await.map(|()| Listing::LoginFailed(reason));
        }
        // It names no topic, so the proxy learns nothing with its own rights that a client could be told.
        match ask_on(dialer, stream, InternalRequest::metadata(Vec::new())).await {
            Ok(answer) => {
                let response = answer.view().map_err(|error| Problem::Failed(error.to_string()))?;
                dialer.note_answer(endpoint);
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

/// The versions that the broker on a fresh connection offers.
pub(super) async fn versions(dialer: &Dialer, stream: Stream) -> Result<Vec<VersionRange>, String> {
    let answer = ask_on(dialer, stream, api_versions())
        .await
        .map_err(|problem| problem.reason().to_owned())?;
    let response = answer.view().map_err(|error| error.to_string())?;
    Ok(response.each(Field::ApiKeys).filter_map(range_of).collect())
}

/// Every broker takes version 0.
fn api_versions() -> InternalRequest {
    InternalRequest::new(key::API_VERSIONS, 0, Draft::new)
}

/// Sends one request on a new connection.
async fn ask(
    dialer: &Dialer,
    endpoint: &Endpoint,
    request: InternalRequest,
) -> Result<Answer, Problem> {
    let stream = dialer.open(endpoint, &Badge::default()).await?;
    ask_on(dialer, stream, request).await.inspect(|_| dialer.note_answer(endpoint))
}

async fn ask_on(
    dialer: &Dialer,
    mut stream: Stream,
    request: InternalRequest,
) -> Result<Answer, Problem> {
    let patience = dialer.limits.connect_timeout.0;
    let exchange = async {
        let answer =
            wire::call(&mut stream, request, dialer.limits.max_response_size.bytes()).await?;
        let _ = stream.shutdown().await;
        Ok(answer)
    };
    let answer = timeout(patience, exchange).await.map_err(|_| {
        Problem::Silent(format!("it takes connections, but does not answer within {patience:?}"))
    })?;
    answer.map_err(|error| {
        Problem::Failed(wire::explain(
            &error,
            "it takes connections, but closes them without an answer",
        ))
    })
}

/// Speaks plaintext where TLS is configured, or starts a TLS handshake where it is not. Neither
/// carries a secret, and the connection is used for nothing else.
async fn tls_mismatch(dialer: &Dialer, endpoint: &Endpoint) -> Option<&'static str> {
    let mut socket = dialer.open_tcp(endpoint).await.ok()?;
    if dialer.identities.target_tls.is_some() {
        return ask_on(dialer, Box::new(socket), api_versions())
            .await
            .ok()
            .map(|_| EXPECTS_PLAINTEXT);
    }
    socket.write_all(&client_hello(&endpoint.host)?).await.ok()?;
    let start = socket.read_u32().await.ok()?.to_be_bytes();
    wire::is_tls(&start).then_some(EXPECTS_TLS)
}

fn client_hello(host: &str) -> Option<Vec<u8>> {
    let config = outbound::with_versions(ClientConfig::builder_with_provider(outbound::provider()))
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let (name, mut hello) = (ServerName::try_from(host.to_owned()).ok()?, Vec::new());
    ClientConnection::new(config.into(), name).ok()?.write_tls(&mut hello).ok()?;
    Some(hello)
}
