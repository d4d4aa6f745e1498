//! The keys of the configuration file.

mod audit;
mod cluster;
mod declare;
mod emitter;
mod identity;
mod limits;
mod oauth;
mod policy;
mod sasl;
mod tls;

use std::num::NonZeroUsize;

pub use audit::*;
pub use cluster::*;
pub use emitter::*;
pub use identity::*;
pub use limits::*;
pub use oauth::*;
pub use policy::*;
pub use sasl::*;
pub use tls::*;

use self::declare::sections;
use crate::{Address, Interval, Secret};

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
        /// The Kafka clusters that the proxy serves.
        pub virtual_clusters: Vec<VirtualCluster>,
        /// What is recorded, and where it goes.
        #[serde(default)]
        pub audit: Audit,
        /// Limits on message sizes, connections and timeouts.
        #[serde(default)]
        pub limits: Limits,
        /// The number of threads that forward traffic. Default: one for each core.
        pub threads: Option<NonZeroUsize>,
        /// How long the proxy goes on serving after SIGTERM while `/readyz` answers 503, so that a
        /// load balancer can take it out first. Default: 0s.
        #[serde(default = "Config::default_drain_delay")]
        pub drain_delay: Interval,
        /// The time allowed from the end of `drainDelay` until the process exits. Up to half of it
        /// is for requests in flight, and the rest for delivering events. Default: 20s.
        #[serde(default = "Config::default_shutdown_timeout")]
        pub shutdown_timeout: Interval,
    }

    #[serde(default)]
    pub struct Management {
        /// The address and port to bind. Default: `127.0.0.1:9190`.
        pub listen: Address,
        /// Whether `/readyz` keeps answering 200 while traffic is paused by a `kafka` emitter's
        /// backlog. An emitter that connects through the load balancer needs this in order to
        /// reconnect. Default: true if an emitter connects through a gateway.
        pub ready_while_held: Option<bool>,
        /// Serves HTTPS instead of HTTP.
        pub tls: Option<HttpTls>,
        /// A bearer token of at least 16 characters that `/metrics` then requires. The probes need none.
        pub token: Option<Secret>,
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
        Self {
            listen: Address { host: "127.0.0.1".into(), port: 9190 },
            ready_while_held: None,
            tls: None,
            token: None,
        }
    }
}
