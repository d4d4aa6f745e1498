//! The event bus and the emitters that it feeds.
//!
//! Sessions publish to the [`Bus`]. One thread numbers the events, writes each as JSON once and
//! appends them to a queue. Each [`Emitter`] reads that queue on a thread of its own, from its own
//! position, so a slow one delays no other.

mod batch;
mod bus;
mod counter;
mod emitter;
mod http;
mod http_client;
pub mod kafka;
mod log;
mod otlp;
pub mod outbound;
mod queue;
mod registry;
mod remote;
mod sender;
mod shaped;
pub mod telemetry;
pub mod tls;

pub use batch::{Batch, Record};
pub use bus::{Bus, BusOptions, Delivery};
pub use emitter::{Context, Emitter, EmitterFactory, Finding, Unchecked};
pub use log::probe_path;
pub use queue::{is_journal, read_journal};
pub use registry::{Prepared, Registry};
