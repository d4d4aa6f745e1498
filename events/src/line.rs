//! An event as it is read back from a trail.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Body, Coalesced, Process, RequestRef, Session, Timestamp};

/// A whole event, typed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Line {
    /// When it happened, in UTC. In a coalesced event, the last occurrence.
    pub timestamp: Timestamp,
    /// The version of this kind of event.
    pub v: u32,
    /// Counts from 1, without gaps, in each process.
    pub seq: u64,
    #[serde(flatten)]
    pub process: Process,
    /// Microseconds since the process started. It rises strictly with `seq`, whatever the wall
    /// clock does.
    pub process_age_micros: u64,
    #[serde(flatten)]
    #[schemars(skip)]
    pub session: Option<Session>,
    #[serde(flatten)]
    #[schemars(skip)]
    pub request: Option<RequestRef>,
    #[serde(flatten)]
    #[schemars(skip)]
    pub coalesced: Option<Coalesced>,
    #[serde(flatten)]
    #[schemars(skip)]
    pub body: Body,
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
