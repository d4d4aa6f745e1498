//! kwitness, a Kafka proxy that records who did what.
//!
//! A binary with an emitter of its own calls [`main`] with a larger registry; see
//! `examples/custom_emitter.rs`.

mod admin;
mod cli;
mod clock;
mod diagnostics;
mod gateway;
mod http;
mod identity;
mod kerberos;
mod login;
mod management;
mod oauth;
mod plan;
mod protection;
mod reconcile;
mod renewal;
mod server;
mod simulator;
mod throttle;
mod tls;
mod wire;

pub use cli::main;
pub use {kwitness_config as config, kwitness_emitters as emitters, kwitness_events as events};

/// For this project's own tests, benchmarks and fuzz targets. It can change in any release.
#[doc(hidden)]
pub mod internals {
    pub use kwitness_protocol::{
        Draft, Field, Layout, Message, Value, View, batch, fetch, produce,
    };
    pub use kwitness_session::InMemory;
    pub use kwitness_session::api::{Api, markdown as api_reference};

    pub use crate::gateway::cut_into_frames;
    pub use crate::kerberos::{Keytab, client_of as kerberos_client};
    pub use crate::login::Exchange;
    pub use crate::simulator::Simulator;
}
