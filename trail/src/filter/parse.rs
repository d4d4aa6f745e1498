//! Reads the values of a filter as people type them, on a command line or in a form.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use kwitness_events::{Action, Kind, Timestamp, schema};
use uuid::Uuid;

pub fn event(given: &str) -> Result<String, String> {
    one_of("event", given, &Kind::ALL.iter().map(|kind| kind.name()).collect::<Vec<_>>())
}

pub fn action(given: &str) -> Result<String, String> {
    one_of("action", given, &action_names().iter().map(String::as_str).collect::<Vec<_>>())
}

pub fn action_names() -> Vec<String> {
    serde_json::from_value(schema::fields_of::<Action>()["enum"].take()).unwrap_or_default()
}

fn one_of(what: &str, given: &str, known: &[&str]) -> Result<String, String> {
    let found = known.iter().find(|name| name.eq_ignore_ascii_case(given.trim()));
    found
        .map(|name| name.to_string())
        .ok_or_else(|| kwitness_config::Error::unknown_name(what, given, known))
}

/// Kafka's tools print an id in URL-safe base64, and librdkafka in the standard alphabet.
pub fn topic_id(given: &str) -> Result<Uuid, String> {
    let base64 = given.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    let from_base64 = || Uuid::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(&base64).ok()?).ok();
    let id = given.trim().parse().ok().or_else(from_base64);
    id.ok_or("expected a topic id: 22 characters of base64, or a UUID".into())
}

/// Parses an RFC 3339 time, a date, or a duration before now.
pub fn time(text: &str) -> Result<Timestamp, String> {
    let ago = text.trim_end_matches(" ago").parse::<kwitness_config::Interval>().ok();
    let ago =
        ago.map(|ago| Timestamp::from_micros(Timestamp::now().micros() - ago.0.as_micros() as i64));
    let absolute =
        ["", "Z", "T00:00:00Z"].iter().find_map(|rest| format!("{text}{rest}").parse().ok());
    absolute.or(ago).ok_or("expected a time such as 2026-12-20T09:15:00Z, a date, or a length of time before now such as 12h; without a zone it is UTC".into())
}
