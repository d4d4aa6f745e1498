//! The `virtualClusters` section.

use std::ops::RangeInclusive;

use super::declare::sections;
use super::{
    Authorization, ClientIdentity, ClientTls, GatewaySasl, GatewayTls, Kerberos, Login, OAuth,
    PolicyMode,
};
use crate::{Address, Host, HostPattern, Network, Servers, Span};

const DEFAULT_BROKER_PORTS: i32 = 32;

sections! {
    pub struct VirtualCluster {
        /// Names the cluster in events and metrics.
        pub name: String,
        /// The Kafka cluster that traffic is forwarded to.
        pub target: Target,
        /// Where clients connect. Default: one gateway on `127.0.0.1:9192`.
        #[serde(default = "VirtualCluster::default_gateways")]
        pub gateways: Vec<Gateway>,
        /// How OAUTHBEARER tokens are read and verified.
        #[serde(default)]
        pub oauth: OAuth,
        /// Lets the proxy read the client's name from a relayed Kerberos ticket.
        pub kerberos: Option<Kerberos>,
        /// The proxy's own policy. Without one, only the brokers decide.
        pub authorization: Option<Authorization>,
    }

    pub struct Target {
        /// Brokers of the real cluster, as a list or separated by commas.
        pub bootstrap_servers: Servers,
        /// TLS for the connections to the brokers. Their host names are verified.
        pub tls: Option<ClientTls>,
        /// The proxy's own login, with which it asks for the list of brokers.
        pub sasl: Option<Login>,
        /// Who a client is at the broker: one of `certificate`, `credentials` and `shared`.
        /// Default: the client's own login is relayed.
        pub client_identity: Option<ClientIdentity>,
    }

    #[serde(default)]
    pub struct Gateway {
        /// The address to bind, and the port that clients bootstrap from. Default: `127.0.0.1:9192`.
        pub listen: Address,
        /// The host that clients are told to connect to. Default: the TLS server name that they sent, if
        /// the certificate covers it, and otherwise the address that they connected to.
        pub advertised_host: Option<Host>,
        /// The port by which clients reach `listen`, if a NAT or a port mapping changes it. The
        /// advertised broker ports shift by the same amount.
        pub advertised_port: Option<u16>,
        /// The range of ports for the brokers, one for each. A broker gets the port at the position
        /// of its node id modulo the size of the range. Default: the 32 ports after `listen`.
        pub broker_ports: Option<Span>,
        /// The brokers' node ids, or ranges of them. If given, they get the broker ports in this
        /// order, and the modulo rule is not used.
        pub node_ids: Vec<Span>,
        /// Serves all brokers on the `listen` port, and tells them apart by TLS server name (SNI).
        /// Several gateways can then share a port.
        pub sni: Option<Sni>,
        /// TLS for the connections from clients.
        pub tls: Option<GatewayTls>,
        /// Logins that the proxy checks itself. Default: the brokers check them.
        pub sasl: Option<GatewaySasl>,
        /// Take the client's address from a load balancer's PROXY header, version 1 or 2.
        pub proxy_protocol: Option<ProxyProtocol>,
    }

    #[derive(Default)]
    #[serde(default)]
    pub struct Sni {
        /// The host name that clients bootstrap from. Required without `keepBrokerNames`.
        pub bootstrap: Host,
        /// The pattern for the brokers' host names. It must contain `{nodeId}`. Required without
        /// `keepBrokerNames`.
        pub brokers: HostPattern,
        /// Clients use the brokers' own host names, which their DNS resolves to the proxy.
        pub keep_broker_names: bool,
    }

    pub struct ProxyProtocol {
        /// The networks of the load balancers. Connections from them must start with a PROXY
        /// header, and connections from elsewhere must not.
        pub trusted: Vec<Network>,
    }
}

impl VirtualCluster {
    fn default_gateways() -> Vec<Gateway> {
        vec![Gateway::default()]
    }

    /// Whether every client that gets in would have the proxy's own rights at the brokers, with no
    /// policy to narrow them.
    pub fn lends_rights_without_policy(&self) -> bool {
        let lends = match &self.target.client_identity {
            Some(identity) => identity.shared.is_some(),
            None => self.gateways.iter().any(|gateway| gateway.sasl.is_some()),
        };
        lends && self.authorization.as_ref().is_none_or(|policy| policy.mode != PolicyMode::Enforce)
    }
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            listen: Address { host: "127.0.0.1".into(), port: 9192 },
            advertised_host: None,
            advertised_port: None,
            broker_ports: None,
            node_ids: Vec::new(),
            sni: None,
            tls: None,
            sasl: None,
            proxy_protocol: None,
        }
    }
}

impl Gateway {
    pub fn keeps_broker_names(&self) -> bool {
        self.sni.as_ref().is_some_and(|sni| sni.keep_broker_names)
    }

    /// The ports that lead to brokers. Validation has made sure that they fit 16 bits.
    pub fn ports(&self) -> RangeInclusive<i32> {
        let listen = i32::from(self.listen.port);
        let wanted =
            if self.node_ids.is_empty() { DEFAULT_BROKER_PORTS } else { self.listed_nodes() };
        self.broker_ports.clone().map_or(listen + 1..=listen.saturating_add(wanted), |span| span.0)
    }

    /// The difference between an advertised port and the port that is bound.
    pub fn port_shift(&self) -> i32 {
        self.advertised_port.map_or(0, |port| i32::from(port) - i32::from(self.listen.port))
    }

    /// The address to advertise for a broker. `host` is used unless the gateway has a pattern
    /// for the brokers' names.
    pub fn advertised(&self, node_id: i32, host: &str) -> Option<Address> {
        let (host, port) = match &self.sni {
            Some(sni) if sni.keep_broker_names => (host.into(), self.listen.port),
            Some(sni) => (sni.brokers.host_of(node_id), self.listen.port),
            None => (host.into(), self.port_of(node_id)?),
        };
        Some(Address { host, port: (i32::from(port) + self.port_shift()).try_into().ok()? })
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
