//! kwitness, a Kafka proxy that records who did what.
//!
//! A binary with an emitter of its own calls [`main`] with a larger registry; see
//! `examples/custom_emitter.rs`.

mod api;
mod audit;
mod authorization;
mod cli;
mod clock;
mod diagnostics;
mod gateway;
mod management;
mod membership;
mod oauth;
mod plan;
mod sasl;
mod server;
mod session;
#[cfg(test)]
mod testing;
mod throttle;
mod tls;
mod topology;
mod wire;

pub use cli::main;
pub use {kwitness_config as config, kwitness_emitters as emitters, kwitness_events as events};

/// For this project's own tests, benchmarks and fuzz targets. It can change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::api::{Api, markdown as api_reference};
    pub use crate::gateway::cut_into_frames;
    pub use crate::session::{InMemory, Simulator};
    pub use crate::wire::{Draft, Layout, Message, Value, View, batch, fetch, produce};
}
