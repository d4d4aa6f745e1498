//! Binds the gateways' ports and accepts on them.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use kwitness_config::{Address, Config, Gateway};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use super::{Cluster, Shared, Workers, connection};

const BACKLOG: i32 = 4096;
/// When accepting fails, as it does without free descriptors, connections wait in the backlog.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Where a port leads.
pub(super) struct Entrance {
    pub cluster: Arc<Cluster>,
    pub gateway: Arc<Gateway>,
    /// `None` for the bootstrap port.
    pub broker_port: Option<u16>,
}

pub struct Listener {
    socket: TcpListener,
    entrance: Arc<Entrance>,
}

/// Every broker port is bound from the start, so a client that remembers one is served at once.
pub fn bind_gateways(config: &Config, clusters: &[Arc<Cluster>]) -> anyhow::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for (virtual_cluster, cluster) in config.virtual_clusters.iter().zip(clusters) {
        for gateway in &virtual_cluster.gateways {
            let gateway = Arc::new(gateway.clone());
            for broker_port in
                [None].into_iter().chain(gateway.ports().map(|port| Some(port as u16)))
            {
                let address = Address {
                    port: broker_port.unwrap_or(gateway.listen.port),
                    ..gateway.listen.clone()
                };
                let key = if broker_port.is_some() { "brokerPorts" } else { "listen" };
                let socket = bind(&address)
                    .with_context(|| format!("virtual cluster {}, key {key}", cluster.name))?;
                let entrance =
                    Entrance { cluster: cluster.clone(), gateway: gateway.clone(), broker_port };
                listeners.push(Listener { socket, entrance: Arc::new(entrance) });
            }
        }
    }
    Ok(listeners)
}

pub fn bind(address: &Address) -> anyhow::Result<TcpListener> {
    let open = || {
        // Of a name's addresses, such as those of `localhost`, IPv4 is the one every client tries.
        let resolved = (address.host.as_str(), address.port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6);
        let resolved = resolved.ok_or(std::io::ErrorKind::AddrNotAvailable)?;
        let socket = Socket::new(Domain::for_address(resolved), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        if resolved.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.bind(&resolved.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    open().with_context(|| format!("cannot listen on {address}"))
}

impl Listener {
    pub async fn run(self, shared: Arc<Shared>, workers: Arc<Workers>) {
        loop {
            // The socket moves to the runtime of its worker.
            match self
                .socket
                .accept()
                .await
                .and_then(|(socket, peer)| Ok((socket.into_std()?, peer)))
            {
                Ok((socket, peer)) => {
                    let tracked = shared.sessions.token();
                    workers.spawn(connection::serve(
                        socket,
                        peer,
                        self.entrance.clone(),
                        shared.clone(),
                        tracked,
                    ));
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    crate::diagnostics::warn_rarely(format!(
                        "accepting connections is paused: {error}"
                    ));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}
