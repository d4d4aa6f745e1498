//! Answers one HTTP request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use tokio::sync::Semaphore;

use crate::answers::integrity::LastCheck;
use crate::guard::Guard;
use crate::html::layout;
use crate::job::{Body, Job};
use crate::pages::{self, downloads};
use crate::params::Params;
use crate::trail::Trail;

/// Each can take about 120 MiB.
const MAX_QUESTIONS: usize = 3;
const MAX_TAILS: usize = 4;
const WAIT_FOR_TURN: Duration = Duration::from_secs(10);
/// For what a user starts on purpose, and knows to take long.
const LONG: Duration = Duration::from_secs(3600);

const HTML: &str = "text/html; charset=utf-8";
const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
    ("cross-origin-resource-policy", "same-origin"),
    // nginx would hold the first results back until it has all.
    ("x-accel-buffering", "no"),
];
const ASSETS: [(&str, &str, &str); 3] = [
    ("/console.css", "text/css; charset=utf-8", include_str!("../assets/console.css")),
    ("/console.js", "text/javascript; charset=utf-8", include_str!("../assets/console.js")),
    ("/icon.svg", "image/svg+xml", include_str!("../assets/icon.svg")),
];

pub struct Console {
    trail: Arc<Trail>,
    guard: Guard,
    time_limit: Duration,
    questions: Arc<Semaphore>,
    /// Leaves the other turns to pages while a verification or an export runs.
    long_questions: Arc<Semaphore>,
    tails: Arc<Semaphore>,
    last_check: Arc<LastCheck>,
}

impl Console {
    pub fn new(trail: Trail, guard: Guard, time_limit: Duration) -> Self {
        let [questions, long_questions, tails] =
            [MAX_QUESTIONS, 1, MAX_TAILS].map(|count| Arc::new(Semaphore::new(count)));
        Self {
            trail: Arc::new(trail),
            guard,
            time_limit,
            questions,
            long_questions,
            tails,
            last_check: Arc::default(),
        }
    }

    pub async fn answer(
        &self,
        request: Parts,
        local: SocketAddr,
        peer: SocketAddr,
    ) -> Response<Body> {
        let (path, params) =
            (request.uri.path(), Params::parse(request.uri.query().unwrap_or_default()));
        let (user, asset) =
            (self.guard.user(&request.headers, peer), ASSETS.iter().find(|(own, ..)| *own == path));
        let mut response = match (&user, asset) {
            _ if !self.guard.knows_host(&request.headers, local) => respond(
                StatusCode::MISDIRECTED_REQUEST,
                "text/plain",
                Body::whole(
                    "This console does not know that host name. Start it with --host NAME.\n",
                ),
            ),
            _ if request.method != Method::GET => refuse(
                StatusCode::METHOD_NOT_ALLOWED,
                "The console only reads, and takes only GET.",
            ),
            (_, Some((_, kind, text))) => respond(StatusCode::OK, kind, Body::whole(*text)),
            (Err(why), _) => refuse(StatusCode::FORBIDDEN, why),
            (Ok(user), _) => match self.sign_in(&request, &params, local) {
                Some(response) => response,
                None => self.ask(path, params.clone(), user.clone()).await,
            },
        };
        if asset.is_none() {
            let (user, status) = (user.ok().flatten(), response.status().as_u16());
            let user = user.map(|user| format!(" user={user:?}")).unwrap_or_default();
            tracing::info!(
                "peer={peer}{user} status={status} asked={}",
                params.without(&["token"]).link(path)
            );
        }
        for (name, value) in HEADERS {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }

    /// `None` if the request may go on.
    fn sign_in(
        &self,
        request: &Parts,
        params: &Params,
        local: SocketAddr,
    ) -> Option<Response<Body>> {
        let (headers, rest) = (&request.headers, params.without(&["token"]));
        match params.get("token") {
            Some(token) if self.guard.token.is(token) => {
                // A browser would take `//host` or `/\host` for another site.
                let is_own =
                    request.uri.path().bytes().skip(1).all(|byte| byte.is_ascii_alphabetic());
                let response = respond(StatusCode::SEE_OTHER, HTML, Body::whole(""));
                let response = with(
                    response,
                    header::LOCATION,
                    &rest.link(if is_own { request.uri.path() } else { "/" }),
                );
                Some(with(response, header::SET_COOKIE, &self.guard.cookie(headers, local)))
            }
            None if self.guard.is_signed_in(headers, local) => {
                let is = |name, value| headers.get(name).is_none_or(|given| given == value);
                let is_invited =
                    is("sec-fetch-site", "same-origin") || is("sec-fetch-dest", "document");
                (!is_invited).then(|| {
                    refuse(
                        StatusCode::FORBIDDEN,
                        "Another site may link to the console, but not load from it.",
                    )
                })
            }
            token => {
                let page = Body::whole(layout::sign_in(&rest, token.is_some()).0);
                Some(with(
                    respond(StatusCode::UNAUTHORIZED, HTML, page),
                    header::WWW_AUTHENTICATE,
                    "Bearer",
                ))
            }
        }
    }

    async fn ask(&self, path: &str, params: Params, user: Option<String>) -> Response<Body> {
        type Work = Box<dyn FnOnce(&Job) -> anyhow::Result<()> + Send>;
        let (fault, last_check) = (params.filter().err(), self.last_check.clone());
        let status = if fault.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
        let (kind, file, work): (_, _, Work) = match (pages::find(path), fault) {
            (Some(page), _) => (
                HTML,
                None,
                Box::new(move |job| {
                    page.show(job, &last_check);
                    Ok(())
                }),
            ),
            (None, Some(fault)) => return refuse(status, &fault),
            (None, None) if path == "/tail" => {
                ("text/event-stream", None, Box::new(pages::tail::follow))
            }
            (None, None) => match downloads::find(path, params.get("format")) {
                Some(download) => (download.kind, Some(download.file), Box::new(download.write)),
                None => return refuse(StatusCode::NOT_FOUND, "There is no page at this address."),
            },
        };
        let is_long = matches!(path, "/verify" | "/export") && status.is_success();
        let turns = async {
            let long = if is_long {
                Some(self.long_questions.clone().acquire_owned().await.ok()?)
            } else {
                None
            };
            let slots = if path == "/tail" { &self.tails } else { &self.questions };
            Some((long, slots.clone().acquire_owned().await.ok()?))
        };
        let Ok(Some((long, slot))) = tokio::time::timeout(WAIT_FOR_TURN, turns).await else {
            return refuse(
                StatusCode::SERVICE_UNAVAILABLE,
                "The console is busy with other questions. Try again in a moment.",
            );
        };
        let limit =
            if is_long || path == "/tail" { LONG.max(self.time_limit) } else { self.time_limit };
        let work = move |job: &Job| {
            let _turn = long;
            work(job)
        };
        match (Job::start((self.trail.clone(), params, user), (slot, limit), work), file) {
            (Ok(body), None) => respond(status, kind, body),
            (Ok(body), Some(file)) => with(
                respond(status, kind, body),
                header::CONTENT_DISPOSITION,
                &format!("attachment; filename={file}"),
            ),
            (Err(error), _) => refuse(
                StatusCode::SERVICE_UNAVAILABLE,
                &format!("The console cannot start a thread: {error}"),
            ),
        }
    }
}

fn respond(status: StatusCode, kind: &str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    with(response, header::CONTENT_TYPE, kind)
}

fn with(mut response: Response<Body>, name: header::HeaderName, value: &str) -> Response<Body> {
    response.headers_mut().extend(HeaderValue::from_str(value).ok().map(|value| (name, value)));
    response
}

fn refuse(status: StatusCode, why: &str) -> Response<Body> {
    respond(
        status,
        HTML,
        Body::whole(layout::refusal(status.canonical_reason().unwrap_or_default(), why).0),
    )
}
