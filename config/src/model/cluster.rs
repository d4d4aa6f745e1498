use std::ops::RangeInclusive;

use super::sections;
use crate::{Address, Host, Servers, Span};

const DEFAULT_BROKER_PORTS: i32 = 32;

sections! {
    pub struct VirtualCluster {
        /// Names the cluster in events and metrics.
        pub name: String,
        /// The real cluster.
        pub target: Target,
        /// Where clients connect. Default: one gateway on `127.0.0.1:9192`.
        #[serde(default = "VirtualCluster::default_gateways")]
        pub gateways: Vec<Gateway>,
    }

    pub struct Target {
        /// Brokers of the real cluster, as a list or separated by commas.
        pub bootstrap_servers: Servers,
    }

    #[serde(default)]
    pub struct Gateway {
        /// The address to bind, and the port that clients bootstrap from. Default: `127.0.0.1:9192`.
        pub listen: Address,
        /// The host that clients are told to connect to. Default: the address they connected to.
        pub advertised_host: Option<Host>,
        /// One port for each broker. Default: the 32 after `listen`. A node gets the port at its id
        /// modulo their number.
        pub broker_ports: Option<Span>,
        /// Node ids and ranges of them that get the broker ports in order instead.
        pub node_ids: Vec<Span>,
    }
}

impl VirtualCluster {
    fn default_gateways() -> Vec<Gateway> {
        vec![Gateway::default()]
    }
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            listen: Address { host: "127.0.0.1".into(), port: 9192 },
            advertised_host: None,
            broker_ports: None,
            node_ids: Vec::new(),
        }
    }
}

impl Gateway {
    /// The ports that lead to brokers. Validation has made sure that they fit 16 bits.
    pub fn ports(&self) -> RangeInclusive<i32> {
        let listen = i32::from(self.listen.port);
        let wanted =
            if self.node_ids.is_empty() { DEFAULT_BROKER_PORTS } else { self.listed_nodes() };
        self.broker_ports.clone().map_or(listen + 1..=listen.saturating_add(wanted), |span| span.0)
    }

    pub(crate) fn listed_nodes(&self) -> i32 {
        let sizes =
            self.node_ids.iter().map(|span| (span.0.end() - span.0.start()).saturating_add(1));
        sizes.fold(0, i32::saturating_add)
    }

    /// The port of a broker. It depends on the configuration alone, so it is the same after a
    /// restart and on every replica.
    pub fn port_of(&self, node_id: i32) -> Option<u16> {
        let ports = self.ports();
        let index = match self.node_ids.as_slice() {
            _ if node_id < 0 => return None,
            [] => node_id % (ports.end() - ports.start() + 1),
            spans => {
                spans.iter().flat_map(|span| span.0.clone()).position(|id| id == node_id)? as i32
            }
        };
        u16::try_from(ports.start() + index).ok()
    }
}
