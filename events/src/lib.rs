//! The audit events of kwitness: their types, their JSON and their schema. No I/O.
//!
//! To add an event, define its struct under `body/` and list it in `body/mod.rs`.

mod body;
mod event;
mod json;
mod line;
mod offsets;
pub mod reference;
pub mod schema;
pub mod text;
mod time;
mod vocabulary;

pub use body::*;
pub use event::{Coalesced, Event, Process, RequestRef, Session};
pub use json::LineWriter;
pub use line::{Head, Line};
pub use offsets::{OffsetRange, Offsets};
pub use time::Timestamp;
pub use vocabulary::{Op, ResourceType};
