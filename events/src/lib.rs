//! The audit events of kwitness: their types, their JSON, their schema and their other formats.
//! This crate does no I/O.
//!
//! To add an event, define its struct in a file under `body/` and add a row to the table in
//! `body/mod.rs`. The schema, the reference, the formats and `kwitness query` follow from that row.

mod acl;
mod body;
pub mod chain;
mod declare;
mod event;
mod fast_json;
mod fields;
pub mod format;
mod json;
mod line;
mod offsets;
mod printable_json;
mod redaction;
pub mod reference;
pub mod schema;
pub mod text;
mod time;
#[doc(hidden)]
pub mod unfinished;

pub use acl::{Op, ResourceType};
pub use body::*;
pub use event::{Coalesced, Event, Process, RequestRef, Session};
pub use fields::Fields;
pub use json::LineWriter;
pub use line::{Head, Line, Stamp};
pub use offsets::{OffsetRange, Offsets};
pub use printable_json::write_json;
pub use redaction::{Pseudonyms, Redaction};
pub use time::Timestamp;
