//! The audit events of kwitness: their types, their JSON and their schema. No I/O.
//!
//! To add an event, define its struct under `body/` and list it in `body/mod.rs`.

mod body;
pub mod chain;
mod event;
mod fields;
pub mod format;
mod json;
mod line;
mod offsets;
mod quick;
mod redaction;
pub mod reference;
pub mod schema;
pub mod text;
mod time;
mod vocabulary;

pub use body::*;
pub use event::{Coalesced, Event, Process, RequestRef, Session};
pub use fields::Fields;
pub use json::{LineWriter, write_json};
pub use line::{Head, Line, Stamp};
pub use offsets::{OffsetRange, Offsets};
pub use redaction::{Pseudonyms, Redaction};
pub use time::Timestamp;
pub use vocabulary::{Op, ResourceType};
