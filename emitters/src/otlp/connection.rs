//! A blocking gRPC connection to a collector. No call on it outlasts the emitter's `timeout`.

use std::error::Error as _;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use hyper_util::rt::TokioIo;
use kwitness_config::Interval;
use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::collector::logs::v1::logs_service_client::LogsServiceClient;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio_rustls::TlsConnector;
use tonic::codec::CompressionEncoding;
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tonic_types::StatusExt;
use ureq::http::{HeaderMap, Uri};

use super::config::Config;
use crate::http_client::{address, bare_host, explain_tls, is_https};
use crate::sender::Failure;
use crate::{collector, outbound};

/// How long a server has to send the TLS alert that explains a closed connection.
const ALERT_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Connection {
    client: LogsServiceClient<Channel>,
    dialer: Dialer,
    timeout: Duration,
    runtime: BackgroundRuntime,
}

impl Connection {
    /// Prepares the connection. It is not established until the first export.
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let url: Uri = config.url.parse()?;
        let tls = is_https(&url).then(|| outbound::tls_config(&config.tls)).transpose()?;
        let tls = tls.map(|mut tls| {
            tls.alpn_protocols = vec![b"h2".into()];
            TlsConnector::from(Arc::new(tls))
        });
        // The dialer does TLS itself, with the rules of every other connection of kwitness, so tonic
        // is told of plain HTTP. `origin` is what the collector sees.
        let authority = url.authority().map_or("", |authority| authority.as_str());
        let authority = authority.rsplit('@').next().unwrap_or_default();
        let origin = format!("{}://{authority}", url.scheme_str().unwrap_or("http"));
        let endpoint =
            Endpoint::from_shared(format!("http://{authority}"))?.origin(origin.parse()?);

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let dialer = Dialer { url, tls };
        let for_tonic = dialer.clone();
        let connector = tower::service_fn(move |_| {
            let dialer = for_tonic.clone();
            async move { dialer.dial().await.map(TokioIo::new) }
        });
        let channel = runtime.block_on(async { endpoint.connect_with_connector_lazy(connector) });
        let mut client = LogsServiceClient::new(channel);
        if config.gzip {
            client = client.send_compressed(CompressionEncoding::Gzip);
        }
        let timeout = config.timeout.unwrap_or(Interval::seconds(30)).0;
        Ok(Self { client, dialer, timeout, runtime: BackgroundRuntime(Some(runtime)) })
    }

    pub fn export(
        &mut self,
        headers: &HeaderMap,
        logs: ExportLogsServiceRequest,
    ) -> Result<(), Failure> {
        let Self { client, dialer, timeout, runtime } = self;
        let metadata = MetadataMap::from_headers(headers.clone());
        let request = Request::from_parts(metadata, Default::default(), logs);
        let quote = |text: &str| collector::quote(text, &dialer.url, headers);
        let exchange = async {
            match client.export(request).await {
                Ok(response) => match response.into_inner().partial_success {
                    // The collector does not say which events it rejected. The sender finds them by
                    // halving the request, which repeats the accepted ones.
                    Some(partial) if partial.rejected_log_records > 0 => Err(Failure::refusal(
                        format!("the collector rejects events: {}", quote(&partial.error_message)),
                    )),
                    _ => Ok(()),
                },
                // Only a status that tonic made from an error of the connection has a source.
                Err(status) if status.source().is_some() => Err(dialer.explain(status).await),
                Err(status) => Err(failure(&status, &quote(status.message()))),
            }
        };
        // tonic's own timeout ends when the response's headers arrive.
        runtime.run_within(*timeout, exchange).unwrap_or_else(|| {
            Err(Failure::new(format!(
                "{} has not answered within {timeout:?}",
                address(&dialer.url)
            )))
        })
    }
}

fn failure(status: &Status, message: &str) -> Failure {
    let cause = format!("the collector answers {:?}: {message}", status.code());
    let wait = status.get_details_retry_info().and_then(|info| info.retry_delay);
    // ResourceExhausted also stands for a quota or a rate limit, for which no event may be dropped.
    let message = message.to_lowercase();
    let is_about_size =
        ["large", "big", "size", "length", "too long"].iter().any(|word| message.contains(word));
    match status.code() {
        Code::InvalidArgument | Code::OutOfRange => Failure::refusal(cause),
        Code::ResourceExhausted if wait.is_none() && is_about_size => Failure::refusal(cause),
        _ => Failure { wait, ..Failure::new(cause) },
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone)]
struct Dialer {
    url: Uri,
    tls: Option<TlsConnector>,
}

impl Dialer {
    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let tcp = TcpStream::connect(address(&self.url)).await?;
        tcp.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Box::new(tcp)) };
        let name = bare_host(&self.url).to_owned().try_into().map_err(io::Error::other)?;
        Ok(Box::new(tls.connect(name, tcp).await.map_err(explain_tls)?))
    }

    /// Names the cause of a broken connection. In TLS 1.3 a server refuses a client's certificate
    /// after the handshake, and HTTP/2 hides that alert, so this connects once more to read it.
    async fn explain(&self, status: Status) -> Failure {
        let first_read = async { self.dial().await?.read_u8().await.map_err(explain_tls) };
        let outcome = match self.tls {
            Some(_) => tokio::time::timeout(ALERT_WAIT, first_read).await.ok(),
            None => None,
        };
        let cause = match outcome {
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidData => error.to_string(),
            _ => anyhow!(status).root_cause().to_string(),
        };
        Failure::new(format!("the request to {} fails: {cause}", address(&self.url)))
    }
}

/// A runtime that is dropped without waiting for a name lookup that hangs.
struct BackgroundRuntime(Option<Runtime>);

impl BackgroundRuntime {
    fn run_within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        self.0.as_ref()?.block_on(async { tokio::time::timeout(limit, work).await.ok() })
    }
}

impl Drop for BackgroundRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
