//! `Request`: one event for each request that a rule asks for, made when the request is answered.

use kwitness_config::Level;
use kwitness_events::{Body, RequestDetails};
use kwitness_protocol::key::SASL_AUTHENTICATE;
use kwitness_protocol::{View, code};

use super::message_json;
use crate::call::Call;
use crate::context::Context;

/// Starts the event of a request, if a rule wants one.
pub fn begin(cx: &Context, call: Call, request: &[u8]) -> Option<Box<RequestDetails>> {
    if !cx.recorder.rules().records_requests() {
        return None;
    }
    // A login's last step is recorded under the principal that it proves, which other rules may match.
    let level = if call.api.key() == SASL_AUTHENTICATE { Level::Request } else { level(cx, call) };
    let request =
        (level >= Level::Request).then(|| message_json::of_message(call.request_layout, request));
    (level > Level::None).then(|| Box::new(RequestDetails { request, ..blank(call) }))
}

/// Records it. `response` is the body that the client gets, if it gets one.
pub fn finish(
    cx: &mut Context,
    call: Call,
    mut details: Box<RequestDetails>,
    response: Option<&[u8]>,
) {
    if let Some(bytes) = response {
        let mut first_error = None;
        match View::check(call.response_layout, bytes, usize::MAX) {
            Ok(view) => view
                .error_codes(&mut |code| first_error = first_error.or((code != 0).then_some(code))),
            // ApiVersions answers in version 0 when it is too new for the broker. The code comes first.
            Err(_) => first_error = bytes.first_chunk().copied().map(i16::from_be_bytes),
        }
        (details.error_code, details.error) =
            (first_error.or(Some(0)), first_error.map(code::name));
        if details.request.is_some() && level(cx, call) >= Level::Response {
            let response =
                details.response.insert(message_json::of_message(call.response_layout, bytes));
            message_json::hide_messages(details.request.as_ref(), response);
        }
    }
    cx.recorder.request(cx.now, call.cause(), details);
}

fn level(cx: &Context, call: Call) -> Level {
    cx.recorder.level_of(cx.now, call.cause(), Body::Request(Box::new(blank(call))))
}

fn blank(call: Call) -> RequestDetails {
    RequestDetails {
        api_version: call.version,
        error_code: None,
        error: None,
        request: None,
        response: None,
    }
}
