//! The HTTP port for scrapes and probes. It runs on no thread that carries traffic.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use kwitness_console::Token;
use kwitness_events::{Body, Event, ManagementOutcome, ManagementRequest, Timestamp};
use metrics_exporter_prometheus::PrometheusHandle;
use parking_lot::Mutex;
use tokio::net::TcpListener;

use crate::gateway::Shared;
use crate::http;
use crate::protection::Protection;
use crate::server::Readiness;
use crate::throttle::Throttle;

pub async fn serve(
    (listener, Protection { tls, token }): (TcpListener, Protection),
    shared: Arc<Shared>,
    readiness: Arc<Readiness>,
    metrics: PrometheusHandle,
) {
    let strays = Mutex::new(Throttle::new(10.0, 1.0));
    let answer = move |request: Parts, _, peer| {
        let response = answer(&request, token.as_ref(), &readiness, &metrics);
        record(&request, response.status(), peer, &shared, &mut strays.lock());
        std::future::ready(response)
    };
    http::serve(listener, tls, answer).await;
}

/// Anyone who reaches the port can ask, so this must not be a way to fill the queue.
fn record(
    request: &Parts,
    status: StatusCode,
    peer: SocketAddr,
    shared: &Shared,
    throttle: &mut Throttle,
) {
    let outcome = match status {
        StatusCode::NOT_FOUND => ManagementOutcome::NotFound,
        StatusCode::METHOD_NOT_ALLOWED => ManagementOutcome::MethodNotAllowed,
        StatusCode::UNAUTHORIZED => ManagementOutcome::Unauthorized,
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
        method: cut(request.method.as_str()),
        path: cut(request.uri.path()),
        status: status.as_u16(),
        outcome,
        suppressed: Some(suppressed).filter(|count| *count > 0),
    });
    shared.bus.publish([Event {
        redaction: rules.default_redaction(),
        ..Event::of_process(Timestamp::now(), body)
    }]);
}

/// Probes need no token, because a load balancer often cannot send one.
fn answer(
    request: &Parts,
    token: Option<&Token>,
    readiness: &Readiness,
    metrics: &PrometheusHandle,
) -> Response<Full<Bytes>> {
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    let mut content_type = "text/plain; charset=utf-8";
    let (status, body) = match request.uri.path() {
        "/metrics" if token.is_some_and(|token| !token.is_borne_by(&request.headers)) => {
            (StatusCode::UNAUTHORIZED, "send management.token in Authorization: Bearer\n".into())
        }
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
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
