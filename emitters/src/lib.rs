//! The event bus and the emitters that it feeds.
//!
//! Sessions publish to the [`Bus`]. One thread numbers the events, writes each as JSON once and
//! appends them to a queue. Each [`Emitter`] reads that queue on a thread of its own, from its own
//! position, so a slow one delays no other.
//!
//! To add an emitter, implement [`EmitterFactory`] in a new module and list it in
//! [`Registry::builtin`] below. Another crate adds its own with [`Registry::with`].

mod archive;
mod batch;
mod bus;
mod collector;
mod counter;
mod emitter;
mod formatted;
mod http;
mod http_client;
pub mod kafka;
mod log;
mod otlp;
pub mod outbound;
mod queue;
mod registry;
mod sender;
mod summarize;
pub mod telemetry;
pub mod tls;
mod token_endpoint;

pub use batch::{Batch, Record};
pub use bus::{Bus, BusOptions, Delivery, Ticket};
pub use emitter::{Context, Emitter, EmitterFactory, Finding, Held, Unchecked};
pub use log::probe_path;
pub use queue::{JournalPart, JournalTail, is_journal, read_journal, unfinished_events};
pub use registry::{Prepared, Registry};

impl Registry {
    /// The emitters and formats that ship with kwitness.
    pub fn builtin() -> Self {
        Self::without_emitters()
            .with(log::Factory)
            .with(counter::Factory)
            .with(kafka::Factory)
            .with(http::Factory)
            .with(otlp::Factory)
            .with(archive::Factory)
    }
}
