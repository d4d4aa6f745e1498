//! The HTTP port for scrapes and probes. It runs on no thread that carries traffic.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use kwitness_events::{Body, Event, ManagementOutcome, ManagementRequest, Timestamp};
use metrics_exporter_prometheus::PrometheusHandle;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::gateway::Shared;
use crate::server::Readiness;
use crate::throttle::Throttle;

const MAX_CONNECTIONS: usize = 64;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn serve(
    listener: TcpListener,
    shared: Arc<Shared>,
    readiness: Arc<Readiness>,
    metrics: PrometheusHandle,
) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let strays = Arc::new(Mutex::new(Throttle::new(10.0, 1.0)));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((socket, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (shared, metrics, strays) = (shared.clone(), metrics.clone(), strays.clone());
        let readiness = readiness.clone();
        let service = hyper::service::service_fn(move |request| {
            let response = answer(&request, &readiness, &metrics);
            record(&request, response.status(), peer, &shared, &mut strays.lock());
            std::future::ready(Ok::<_, Infallible>(response))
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

/// Anyone who reaches the port can ask, so this must not be a way to fill the queue.
fn record<B>(
    request: &Request<B>,
    status: StatusCode,
    peer: SocketAddr,
    shared: &Shared,
    throttle: &mut Throttle,
) {
    let outcome = match status {
        StatusCode::NOT_FOUND => ManagementOutcome::NotFound,
        StatusCode::METHOD_NOT_ALLOWED => ManagementOutcome::MethodNotAllowed,
        _ => return,
    };
    let rules = shared.rules.load();
    let Some(suppressed) =
        throttle.admit(Instant::now(), rules.is_enabled() && shared.bus.has_room())
    else {
        return;
    };
    let cut = |text: &str| text[..text.floor_char_boundary(256)].to_owned();
    let body = Body::ManagementRequest(ManagementRequest {
        peer_address: SocketAddr::new(peer.ip().to_canonical(), peer.port()).to_string(),
        method: cut(request.method().as_str()),
        path: cut(request.uri().path()),
        status: status.as_u16(),
        outcome,
        suppressed: Some(suppressed).filter(|count| *count > 0),
    });
    shared.bus.publish([Event {
        redaction: rules.default_redaction(),
        ..Event::of_process(Timestamp::now(), body)
    }]);
}

fn answer<B>(
    request: &Request<B>,
    readiness: &Readiness,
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
        "/readyz" if is_read => match readiness.report() {
            (true, body) => (StatusCode::OK, body),
            (false, body) => (StatusCode::SERVICE_UNAVAILABLE, body),
        },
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
