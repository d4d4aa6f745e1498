//! What comes before the first Kafka frame: a PROXY header, then a TLS handshake.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use kwitness_events::{TlsFailure, TlsSuccess, Violation};
use proxy_header::{ParseConfig, ProxyHeader};
use rustls::ServerConnection;
use rustls::server::Acceptor;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;

use super::Stream;
use super::advertised_host::certified_name;
use super::door::{Door, Pass, TurnedAway};
use super::frames::foreign_protocol;
use super::listener::Entrance;
use super::read_ahead::ReadAhead;
use super::site::Site;
use super::upstream::Wanted;
use crate::session::Fault;
use crate::tls;

const TLS_HANDSHAKE: u8 = 0x16;

/// What is known of a connection so far. It stays true however the greeting ends.
pub(super) struct Facts {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// The address that the client connected to, which a load balancer hides.
    pub dialled: SocketAddr,
    pub via: Option<SocketAddr>,
    pub site: Option<Arc<Site>>,
    /// `None` for the bootstrap address.
    pub wanted: Option<Wanted>,
    pub is_in_tls: bool,
    pub server_name: Option<String>,
    /// The name that the client used, if the certificate that it was shown covers it.
    certified_name: Option<String>,
    pub tls: Option<TlsSuccess>,
    pub principal: Option<String>,
    pub pass: Option<Pass>,
}

pub(super) enum Refusal {
    /// The client left without a word, as a health check does.
    Left,
    Stopping,
    TurnedAway(TurnedAway),
    Violation(Fault),
    Tls(Box<TlsFailure>),
}

impl Facts {
    pub fn new(peer: SocketAddr, local: SocketAddr, entrance: &Entrance) -> Self {
        let site = match entrance.sites.as_slice() {
            [only] => Some(only.clone()),
            _ => None,
        };
        let wanted = entrance.broker_port.zip(site.as_ref()).map(|(port, site)| {
            let gateway = site.gateway.clone();
            Arc::new(move |node_id| gateway.port_of(node_id) == Some(port)) as Wanted
        });
        let (peer, local) = (canonical(peer), canonical(local));
        Self {
            peer,
            local,
            dialled: local,
            via: None,
            site,
            wanted,
            is_in_tls: false,
            server_name: None,
            certified_name: None,
            tls: None,
            principal: None,
            pass: None,
        }
    }

    /// The host under which this client can reach the proxy again.
    pub fn dialled_host(&self) -> String {
        self.certified_name.clone().unwrap_or_else(|| self.dialled.ip().to_string())
    }

    pub fn tls_failure(&self, reason: impl Into<String>) -> Refusal {
        let certificate = self.tls.as_ref().and_then(|tls| tls.certificate.clone());
        Refusal::Tls(Box::new(TlsFailure {
            reason: reason.into(),
            server_name: self.server_name.clone(),
            certificate,
        }))
    }
}

pub(super) async fn greet(
    mut socket: TcpStream,
    entrance: &Entrance,
    door: &Arc<Door>,
    facts: &mut Facts,
) -> Result<(Stream, Arc<Site>), Refusal> {
    // Gateways that share a port agree on both of these.
    let first = &entrance.sites[0];
    if first
        .gateway
        .proxy_protocol
        .iter()
        .flat_map(|protocol| &protocol.trusted)
        .any(|network| network.contains(facts.peer.ip()))
    {
        read_proxy_header(&mut socket, facts).await?;
    }
    facts.pass = Some(door.enter(facts.peer.ip(), Instant::now()).map_err(Refusal::TurnedAway)?);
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
    let hello =
        hello.map_err(|error| facts.tls_failure(tls::explain_handshake(&error, "client")))?;
    facts.server_name = hello.client_hello().server_name().map(str::to_lowercase);
    let site = route(entrance, facts).map_err(|reason| facts.tls_failure(reason))?;
    let (Some(server), Some(config)) = (&site.tls, &site.gateway.tls) else {
        return Err(Refusal::Left);
    };
    let server = server.current();
    let shown = server.cert_resolver.resolve(hello.client_hello());
    let stream = hello
        .into_stream(server)
        .await
        .map_err(|error| facts.tls_failure(tls::explain_handshake(&error, "client")))?;

    let success = describe(stream.get_ref().1, facts)
        .ok_or_else(|| facts.tls_failure("the client's certificate cannot be read"))?;
    let principal =
        success.certificate.as_ref().map(|certificate| tls::principal(certificate, config));
    facts.tls = Some(success);
    facts.principal = principal.transpose().map_err(|reason| facts.tls_failure(reason))?;
    if site.gateway.advertised_host.is_none()
        && let Some(leaf) = shown.as_ref().and_then(|shown| shown.cert.first())
    {
        facts.certified_name =
            certified_name(leaf, facts.server_name.as_deref(), facts.dialled.ip()).await;
    }
    Ok((Box::new(stream), site))
}

fn route(entrance: &Entrance, facts: &mut Facts) -> Result<Arc<Site>, &'static str> {
    for site in &entrance.sites {
        let Some(sni) = &site.gateway.sni else { return Ok(site.clone()) };
        let name = facts
            .server_name
            .as_deref()
            .ok_or("this port routes by server name, and the client sent none")?;
        let is_bootstrap = sni.bootstrap.0.eq_ignore_ascii_case(name);
        let node = sni.brokers.node_of(name).filter(|_| !is_bootstrap);
        if is_bootstrap || node.is_some() {
            facts.wanted = node.map(|node| Arc::new(move |node_id| node_id == node) as Wanted);
            facts.site = Some(site.clone());
            return Ok(site.clone());
        }
    }
    Err("no gateway on this port has the server name that the client sent")
}

fn describe(connection: &ServerConnection, facts: &Facts) -> Option<TlsSuccess> {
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
async fn read_proxy_header(socket: &mut TcpStream, facts: &mut Facts) -> Result<(), Refusal> {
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
