//! What comes before the first Kafka frame: a PROXY header, then a TLS handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use kwitness_config::PrincipalSource;
use kwitness_events::{Party, TlsFailure, TlsSuccess, Violation};
use proxy_header::{ParseConfig, ProxyHeader};
use rustls::ServerConnection;
use rustls::server::Acceptor;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;

use super::Stream;
use super::advertised_host::certified_name;
use super::connection_limits::{ConnectionLimits, ConnectionSlot, TurnedAway};
use super::frames::foreign_protocol;
use super::port::Port;
use super::read_ahead::ReadAhead;
use super::upstream::Destination;
use super::virtual_cluster::Gateway;
use crate::tls;
use kwitness_session::Fault;

const TLS_HANDSHAKE: u8 = 0x16;

/// What is known of a connection so far. It stays true however the handshake ends.
pub(super) struct ConnectionFacts {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// The address that the client connected to, which a load balancer hides.
    pub dialled: SocketAddr,
    pub via: Option<SocketAddr>,
    pub gateway: Option<Arc<Gateway>>,
    pub destination: Destination,
    pub is_in_tls: bool,
    pub server_name: Option<String>,
    /// The name that the client used, if the certificate that it was shown covers it.
    certified_name: Option<String>,
    pub tls: Option<TlsSuccess>,
    pub principal: Option<String>,
    /// The client's certificate in DER, if `principal` comes from its subject.
    pub certificate: Option<Vec<u8>>,
    pub slot: Option<ConnectionSlot>,
}

pub(super) enum Refusal {
    /// The client left without a word, as a health check does.
    Left,
    Stopping,
    TurnedAway(TurnedAway),
    Violation(Fault),
    /// With who ended the handshake.
    Tls(Party, Box<TlsFailure>),
}

impl ConnectionFacts {
    pub fn new(peer: SocketAddr, local: SocketAddr, port: &Port) -> Self {
        let gateway = match port.gateways.as_slice() {
            [only] => Some(only.clone()),
            _ => None,
        };
        let wanted = port.broker_port.zip(gateway.as_ref()).map(|(port, gateway)| {
            let config = gateway.config.clone();
            Destination::Node(Arc::new(move |node_id| config.port_of(node_id) == Some(port)))
        });
        let (peer, local) = (canonical(peer), canonical(local));
        Self {
            peer,
            local,
            dialled: local,
            via: None,
            gateway,
            destination: wanted.unwrap_or(Destination::Any),
            is_in_tls: false,
            server_name: None,
            certified_name: None,
            tls: None,
            principal: None,
            certificate: None,
            slot: None,
        }
    }

    /// The host under which this client can reach the proxy again.
    pub fn dialled_host(&self) -> String {
        self.certified_name.clone().unwrap_or_else(|| self.dialled.ip().to_string())
    }

    /// The proxy refuses the TLS handshake.
    pub fn tls_failure(&self, reason: impl Into<String>) -> Refusal {
        self.tls_ended_by(Party::Proxy, reason.into())
    }

    fn tls_error(&self, error: &io::Error) -> Refusal {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let has_client_given_up = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(cause) => matches!(cause, rustls::Error::AlertReceived(_)),
            None => matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe),
        };
        let initiator = if has_client_given_up { Party::Client } else { Party::Proxy };
        self.tls_ended_by(initiator, tls::explain_handshake(error, "client"))
    }

    fn tls_ended_by(&self, initiator: Party, reason: String) -> Refusal {
        let certificate = self.tls.as_ref().and_then(|tls| tls.certificate.clone());
        Refusal::Tls(
            initiator,
            Box::new(TlsFailure { reason, server_name: self.server_name.clone(), certificate }),
        )
    }
}

pub(super) async fn shake_hands(
    mut socket: TcpStream,
    port: &Port,
    connections: &Arc<ConnectionLimits>,
    facts: &mut ConnectionFacts,
) -> Result<(Stream, Arc<Gateway>), Refusal> {
    // Gateways that share a port agree on both of these.
    let first = &port.gateways[0];
    if first
        .config
        .proxy_protocol
        .iter()
        .flat_map(|protocol| &protocol.trusted)
        .any(|network| network.contains(facts.peer.ip()))
    {
        read_proxy_header(&mut socket, facts).await?;
    }
    facts.slot =
        Some(connections.admit(facts.peer.ip(), Instant::now()).map_err(Refusal::TurnedAway)?);
    if first.tls.is_none() {
        return Ok((Box::new(socket), first.clone()));
    }

    facts.is_in_tls = true;
    let mut start = [0; 4];
    match socket.peek(&mut start).await {
        Ok(0) | Err(_) => return Err(Refusal::Left),
        Ok(_) if start[0] == TLS_HANDSHAKE => {}
        Ok(_) => {
            // Unread bytes would turn the close into a reset.
            let _ = socket.try_read(&mut [0; 4096]);
            return Err(facts.tls_failure(format!(
                "expected TLS, but this is {}",
                foreign_protocol(&start).unwrap_or("plaintext")
            )));
        }
    }
    let hello = LazyConfigAcceptor::new(Acceptor::default(), ReadAhead::new(socket)).await;
    let hello = hello.map_err(|error| facts.tls_error(&error))?;
    facts.server_name = hello.client_hello().server_name().map(str::to_lowercase);
    let gateway = route(port, facts).await.map_err(|reason| facts.tls_failure(reason))?;
    let (Some(server), Some(config)) = (&gateway.tls, &gateway.config.tls) else {
        return Err(Refusal::Left);
    };
    let server = server.current();
    let shown = server.cert_resolver.resolve(hello.client_hello());
    let stream = hello.into_stream(server).await.map_err(|error| facts.tls_error(&error))?;

    let success = describe(stream.get_ref().1, facts)
        .ok_or_else(|| facts.tls_failure("the client's certificate cannot be read"))?;
    let principal =
        success.certificate.as_ref().map(|certificate| tls::principal(certificate, config));
    facts.tls = Some(success);
    facts.principal = principal.transpose().map_err(|reason| facts.tls_failure(reason))?;
    if config.principal_from == PrincipalSource::Subject {
        let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        facts.certificate = leaf.map(|leaf| leaf.to_vec());
    }
    if gateway.config.advertised_host.is_none()
        && let Some(leaf) = shown.as_ref().and_then(|shown| shown.cert.first())
    {
        facts.certified_name =
            certified_name(leaf, facts.server_name.as_deref(), facts.dialled.ip()).await;
    }
    Ok((Box::new(stream), gateway))
}

async fn route(port: &Port, facts: &mut ConnectionFacts) -> Result<Arc<Gateway>, &'static str> {
    if port.gateways[0].config.sni.is_none() {
        return Ok(port.gateways[0].clone());
    }
    let name = facts
        .server_name
        .as_deref()
        .ok_or("this port routes by server name, and the client sent none")?;
    let find =
        || port.gateways.iter().find_map(|gateway| Some((gateway, destination_of(name, gateway)?)));
    let mut found = find();
    // It may be the name of a broker that the proxy has yet to hear of.
    for gateway in port.gateways.iter().filter(|gateway| gateway.config.keeps_broker_names()) {
        if found.is_none() {
            gateway.cluster.discover().await;
            found = find();
        }
    }
    let (gateway, destination) =
        found.ok_or("no gateway on this port has the server name that the client sent")?;
    (facts.gateway, facts.destination) = (Some(gateway.clone()), destination);
    Ok(gateway.clone())
}

fn destination_of(name: &str, gateway: &Gateway) -> Option<Destination> {
    let sni = gateway.config.sni.as_ref()?;
    if sni.keep_broker_names {
        gateway.cluster.has_host(name).then(|| Destination::Host(name.into()))
    } else if sni.bootstrap.0.eq_ignore_ascii_case(name) {
        Some(Destination::Any)
    } else {
        let node = sni.brokers.node_of(name)?;
        Some(Destination::Node(Arc::new(move |node_id| node_id == node)))
    }
}

fn describe(connection: &ServerConnection, facts: &ConnectionFacts) -> Option<TlsSuccess> {
    let certificate = match connection.peer_certificates().and_then(<[_]>::first) {
        Some(leaf) => Some(tls::describe(leaf)?),
        None => None,
    };
    Some(TlsSuccess {
        protocol: connection.protocol_version()?.as_str()?.replace('_', "."),
        cipher: connection.negotiated_cipher_suite()?.suite().as_str()?.replace("TLS13_", "TLS_"),
        server_name: facts.server_name.clone(),
        certificate,
    })
}

/// Takes the header from the socket, and not one byte after it. The format bounds its length.
async fn read_proxy_header(
    socket: &mut TcpStream,
    facts: &mut ConnectionFacts,
) -> Result<(), Refusal> {
    let (mut header, mut chunk) = (Vec::new(), [0; 256]);
    loop {
        let (taken, peeked) = (
            header.len(),
            socket.peek(&mut chunk).await.ok().filter(|count| *count > 0).ok_or(Refusal::Left)?,
        );
        header.extend_from_slice(&chunk[..peeked]);
        let parsed = match ProxyHeader::parse(
            &header,
            ParseConfig { include_tlvs: false, ..ParseConfig::default() },
        ) {
            Ok((parsed, length)) => Some((parsed.proxied_address().cloned(), length)),
            Err(proxy_header::Error::BufferTooShort) => None,
            Err(_) => {
                let _ = socket.try_read(&mut [0; 4096]);
                let detail = "this address is a trusted load balancer, but it sent no valid PROXY protocol header";
                return Err(Refusal::Violation(Fault::new(Violation::WrongProtocol, detail)));
            }
        };
        let wanted =
            parsed.as_ref().map_or(peeked, |(_, length)| length.saturating_sub(taken).min(peeked));
        socket.read_exact(&mut chunk[..wanted]).await.map_err(|_| Refusal::Left)?;
        match parsed {
            None => {}
            // The load balancer speaks for itself.
            Some((None, _)) => return Ok(()),
            Some((Some(addresses), _)) => {
                facts.via = Some(std::mem::replace(&mut facts.peer, canonical(addresses.source)));
                facts.dialled = canonical(addresses.destination);
                return Ok(());
            }
        }
    }
}

/// An IPv4 client of an IPv6 socket is shown by its IPv4 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
