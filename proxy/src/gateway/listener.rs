//! Binds the gateways' ports and accepts on them.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use kwitness_config::Address;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use super::port::Port;
use super::virtual_cluster::Gateway;
use super::{Shared, Workers, connection};

const BACKLOG: i32 = 4096;
/// When accepting fails, as it does without free descriptors, connections wait in the backlog.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    port: Arc<Port>,
}

/// Every broker port is bound from the start, so a client that remembers one is served at once.
pub fn bind_gateways(gateways: &[Arc<Gateway>]) -> anyhow::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for gateway in gateways {
        let config = &gateway.config;
        let sharers: Vec<_> =
            gateways.iter().filter(|other| other.config.listen == config.listen).cloned().collect();
        if !Arc::ptr_eq(gateway, &sharers[0]) {
            continue;
        }
        let broker_ports =
            config.ports().filter(|_| config.sni.is_none()).map(|port| Some(port as u16));
        for broker_port in [None].into_iter().chain(broker_ports) {
            let address = Address {
                port: broker_port.unwrap_or(config.listen.port),
                ..config.listen.clone()
            };
            let key = if broker_port.is_some() { "brokerPorts" } else { "listen" };
            let socket = bind(&address)
                .with_context(|| format!("virtual cluster {}, key {key}", gateway.cluster.name))?;
            listeners.push(Listener {
                socket,
                port: Arc::new(Port { gateways: sharers.clone(), broker_port }),
            });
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
            let accepted = std::future::poll_fn(|cx| {
                workers.check_room()?;
                self.socket.poll_accept(cx)
            });
            // The socket moves to the runtime of its worker.
            match accepted.await.and_then(|(socket, peer)| Ok((socket.into_std()?, peer))) {
                Ok((socket, peer)) => {
                    let tracked = shared.sessions.token();
                    workers.spawn(connection::serve(
                        socket,
                        peer,
                        self.port.clone(),
                        shared.clone(),
                        tracked,
                    ));
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    kwitness_emitters::telemetry::accept_pauses().increment(1);
                    crate::diagnostics::warn_rarely(format!(
                        "accepting connections is paused: {error}"
                    ));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}
