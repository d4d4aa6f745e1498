//! `Request`: one event for each request that a rule asks for, made when the request is answered.

use kwitness_config::Level;
use kwitness_events::{Body, RequestDetails};

use super::exchange::Call;
use crate::api::SASL_AUTHENTICATE;
use crate::audit::{Recorder, body};
use crate::clock::Now;
use crate::wire::{View, error_name};

/// Starts the event of a request, if a rule wants one.
pub(super) fn begin(
    recorder: &Recorder,
    call: Call,
    request: &[u8],
    now: Now,
) -> Option<Box<RequestDetails>> {
    if !recorder.rules().records_requests() {
        return None;
    }
    // A login's last step is recorded under the principal that it proves, which other rules may match.
    let level = if call.api.key() == SASL_AUTHENTICATE {
        Level::Request
    } else {
        level(recorder, call, now)
    };
    let request = (level >= Level::Request).then(|| body::of_message(call.request_layout, request));
    (level > Level::None).then(|| Box::new(RequestDetails { request, ..blank(call) }))
}

/// Records it. `response` is the body that the client gets, if it gets one.
pub(super) fn finish(
    recorder: &mut Recorder,
    call: Call,
    mut details: Box<RequestDetails>,
    response: Option<&[u8]>,
    now: Now,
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
            (first_error.or(Some(0)), first_error.map(error_name));
        if details.request.is_some() && level(recorder, call, now) >= Level::Response {
            let response = details.response.insert(body::of_message(call.response_layout, bytes));
            body::hide_messages(details.request.as_ref(), response);
        }
    }
    recorder.request(now, call.cause(), details);
}

fn level(recorder: &Recorder, call: Call, now: Now) -> Level {
    recorder.level_of(now, call.cause(), Body::Request(Box::new(blank(call))))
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
