//! An event as it is read back from a trail.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::fast_json::scanner::{Scanner, number};
use crate::{Body, Coalesced, Process, RequestRef, Session, Timestamp};

/// A whole event, typed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Line {
    /// When it happened, in UTC. In a coalesced event, the last occurrence.
    pub timestamp: Timestamp,
    /// The version of this kind of event.
    pub v: u32,
    /// The event's sequence number. In each process it starts at 1 and has no gaps.
    pub seq: u64,
    #[serde(flatten)]
    pub process: Process,
    /// Microseconds since the process started. It rises strictly with `seq`, whatever the wall
    /// clock does.
    pub process_age_micros: u64,
    /// SHA-256 of the line before, in hexadecimal. A process's first event has it only with a journal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prev: Option<String>,
    // `body` must come first. Deserializing it leaves all fields available, whereas `session`
    // consumes those that it knows.
    #[serde(flatten)]
    #[schemars(skip)]
    pub body: Body,
    #[serde(flatten)]
    #[schemars(skip)]
    pub session: Option<Session>,
    #[serde(flatten)]
    #[schemars(skip)]
    pub request: Option<RequestRef>,
    #[serde(flatten)]
    #[schemars(skip)]
    pub coalesced: Option<Coalesced>,
}

/// The fields by which an event is counted and routed. Cheaper to parse than a [`Line`].
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head<'a> {
    pub event: &'a str,
    pub seq: u64,
    pub process_uuid: Uuid,
    pub session_id: Option<&'a str>,
    #[serde(borrow)]
    pub virtual_cluster: Option<Cow<'a, str>>,
    pub count: Option<u64>,
}

impl<'a> Head<'a> {
    pub fn parse(json: &'a [u8]) -> serde_json::Result<Self> {
        let Ok(line) = str::from_utf8(json) else { return serde_json::from_slice(json) };
        scan_head(line).map_or_else(|| serde_json::from_str(line), Ok)
    }
}

/// The fields that every line starts with, read without a JSON parser. This relies on the exact
/// bytes that kwitness writes, so [`Stamp::of`] fails on a line that another tool has reformatted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp<'a> {
    /// Timestamps have a fixed length and are in UTC, so they can be compared as bytes.
    pub timestamp: &'a [u8; 27],
    pub event: &'a str,
    pub seq: u64,
    pub process: Uuid,
    pub age_micros: u64,
    /// The fields after these.
    pub rest: &'a [u8],
}

impl<'a> Stamp<'a> {
    pub fn of(line: &'a [u8]) -> Option<Self> {
        let (timestamp, rest) = line.strip_prefix(b"{\"timestamp\":\"")?.split_first_chunk()?;
        let rest = rest.strip_prefix(b"\",\"event\":\"")?;
        let (event, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'"')?);
        let (_version, rest) = number(rest.strip_prefix(b"\",\"v\":")?)?;
        let (seq, rest) = number(rest.strip_prefix(b",\"seq\":")?)?;
        let (process, mut rest) =
            rest.strip_prefix(b",\"processUuid\":\"")?.split_at_checked(36)?;
        // Skip `instanceName`, if there is one. Quotes inside its value are escaped, so the value
        // cannot be mistaken for the next key.
        let (age_micros, rest) = loop {
            match rest.strip_prefix(b"\",\"processAgeMicros\":") {
                Some(digits) => break number(digits)?,
                None => rest = rest.get(1..)?,
            }
        };
        let (event, process) = (str::from_utf8(event).ok()?, Uuid::try_parse_ascii(process).ok()?);
        line.ends_with(b"}").then_some(Self { timestamp, event, seq, process, age_micros, rest })
    }
}

/// The fast path of [`Head::parse`]. It returns `None` for a line that it leaves to serde.
pub(crate) fn scan_head(line: &str) -> Option<Head<'_>> {
    let (mut event, mut seq, mut process) = (None, None, None);
    let (mut session_id, mut virtual_cluster, mut count) = (None, None, None);
    Scanner::members(line, |key, value| {
        match key {
            "event" => event = Some(value.text()?),
            "seq" => seq = Some(value.number()?),
            "processUuid" => process = Some(value.text()?.parse().ok()?),
            "sessionId" => session_id = Some(value.text()?),
            "virtualCluster" => virtual_cluster = Some(value.text()?.into()),
            "count" => count = Some(value.number()?),
            _ => value.skip_value()?,
        }
        Some(())
    })?;
    Some(Head {
        event: event?,
        seq: seq?,
        process_uuid: process?,
        session_id,
        virtual_cluster,
        count,
    })
}
