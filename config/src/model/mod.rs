//! The keys of the configuration file.

mod audit;
mod cluster;
mod emitter;
mod limits;
mod oauth;
mod policy;
mod tls;

use std::num::NonZeroUsize;

pub use audit::*;
pub use cluster::*;
pub use emitter::*;
pub use limits::*;
pub use oauth::*;
pub use policy::*;
pub use tls::*;

use crate::{Address, Interval};

/// Declares sections of the file: camel-case keys, and no unknown ones.
macro_rules! sections {
    ($($(#[$meta:meta])* pub struct $name:ident { $($body:tt)* })+) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        $(#[$meta])*
        pub struct $name { $($body)* }
    )+};
}

/// Declares enumerated values, spelled in camel case.
macro_rules! choices {
    ($($(#[$meta:meta])* pub enum $name:ident { $($body:tt)* })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $(#[$meta])*
        pub enum $name { $($body)* }
    )+};
}

pub(crate) use {choices, sections};

sections! {
    /// The configuration of kwitness.
    pub struct Config {
        /// The version of this file format. Only 1 exists.
        pub version: Option<u32>,
        /// Names this proxy in every event.
        pub instance_name: Option<String>,
        /// The HTTP port for `/metrics`, `/livez` and `/readyz`.
        #[serde(default)]
        pub management: Management,
        /// The Kafka clusters to stand in front of.
        pub virtual_clusters: Vec<VirtualCluster>,
        /// What is recorded, and where it goes.
        #[serde(default)]
        pub audit: Audit,
        /// What peers may ask of the proxy.
        #[serde(default)]
        pub limits: Limits,
        /// The threads that carry traffic. Default: one for each core.
        pub threads: Option<NonZeroUsize>,
        /// How long the proxy goes on serving after SIGTERM while `/readyz` answers 503, so that a
        /// load balancer can take it out first. Default: 0s.
        #[serde(default = "Config::default_drain_delay")]
        pub drain_delay: Interval,
        /// The time from the end of `drainDelay` to exit: up to half for draining, the rest for flushing. Default: 20s.
        #[serde(default = "Config::default_shutdown_timeout")]
        pub shutdown_timeout: Interval,
    }

    #[serde(default)]
    pub struct Management {
        /// Default: `127.0.0.1:9190`.
        pub listen: Address,
        /// Whether `/readyz` stays 200 while a `kafka` emitter's backlog holds traffic, so that the
        /// emitter can reconnect through the load balancer. Default: true if emitters use a gateway.
        pub ready_while_held: Option<bool>,
    }
}

impl Config {
    fn default_drain_delay() -> Interval {
        Interval::seconds(0)
    }

    fn default_shutdown_timeout() -> Interval {
        Interval::seconds(20)
    }
}

impl Default for Management {
    fn default() -> Self {
        Self { listen: Address { host: "127.0.0.1".into(), port: 9190 }, ready_while_held: None }
    }
}
