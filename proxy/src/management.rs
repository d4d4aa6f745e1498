//! The HTTP port for scrapes and probes. It runs on no thread that carries traffic.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::gateway::Shared;

const MAX_CONNECTIONS: usize = 64;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn serve(listener: TcpListener, shared: Arc<Shared>, metrics: PrometheusHandle) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (shared, metrics) = (shared.clone(), metrics.clone());
        let service = hyper::service::service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(answer(&request, &shared, &metrics)))
        });
        tokio::spawn(async move {
            let mut http = hyper::server::conn::http1::Builder::new();
            http.timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(64 << 10);
            let _ = http.serve_connection(TokioIo::new(socket), service).await;
            drop(slot);
        });
    }
}

fn answer<B>(
    request: &Request<B>,
    shared: &Shared,
    metrics: &PrometheusHandle,
) -> Response<Full<Bytes>> {
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    let mut content_type = "text/plain; charset=utf-8";
    let (status, body) = match request.uri().path() {
        "/metrics" if is_read => {
            content_type = "text/plain; version=0.0.4; charset=utf-8";
            (StatusCode::OK, metrics.render())
        }
        "/livez" if is_read => (StatusCode::OK, "live\n".into()),
        "/readyz" if is_read => readiness(shared),
        "/metrics" | "/livez" | "/readyz" => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()),
        _ => (StatusCode::NOT_FOUND, "this port serves /metrics, /livez and /readyz\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(hyper::header::CONTENT_TYPE, hyper::header::HeaderValue::from_static(content_type));
    response
}

/// A failing emitter is named but leaves the proxy ready while its events still fit the queue: an
/// outage of the SIEM must not take every replica out of the load balancer.
fn readiness(shared: &Shared) -> (StatusCode, String) {
    let (status, headline) = match (shared.is_stopping(), shared.bus.is_blocked()) {
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, "not ready: shutting down"),
        (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "not ready: events cannot be queued"),
        _ => (StatusCode::OK, "ready"),
    };
    (
        status,
        [headline.to_owned()]
            .into_iter()
            .chain(shared.bus.faults())
            .map(|line| line + "\n")
            .collect(),
    )
}
