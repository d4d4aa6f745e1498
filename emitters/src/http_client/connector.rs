//! Opens a connection for ureq: TCP to the server or to a forward proxy, then a tunnel and TLS as needed.
//!
//! ureq's own connectors cannot take a certificate verifier or a lowest version of TLS, and choose
//! a proxy without regard to the URL's scheme.

use std::io::{self, Read, Write};
use std::sync::{Arc, OnceLock};

use kwitness_config::ClientTls;
use rustls::{ClientConfig, ClientConnection};
use ureq::Error;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    ConnectionDetails, Connector, LazyBuffers, NextTimeout, TcpConnector, Transport,
    TransportAdapter,
};

use super::forward_proxy::ForwardProxy;
use super::transports::{AbsoluteTarget, EarlyAnswer, Tls};
use super::url::{address, bare_host, is_https};
use crate::tls::client_config::tls_config;

type Connection = Box<dyn Transport>;

const LONGEST_PROXY_ANSWER: usize = 16 << 10;

#[derive(Debug)]
pub(super) struct HttpConnector {
    settings: ClientTls,
    /// Made when it is first needed, since plain HTTP must work on a system that has no CAs.
    tls: OnceLock<Arc<ClientConfig>>,
}

impl Connector for HttpConnector {
    type Out = Connection;

    fn connect(
        &self,
        details: &ConnectionDetails,
        _: Option<()>,
    ) -> Result<Option<Connection>, Error> {
        let url = details.uri;
        let proxy = ForwardProxy::for_url(url, |name| std::env::var(name).ok());
        let Some(proxy) = proxy.map_err(io::Error::other)? else {
            return self.open(url, details).map(Some);
        };
        let blame_proxy = |error: Error| {
            io::Error::other(format!("the proxy {}: {}", address(&proxy.url), error.into_io()))
        };
        let connection = self.open(&proxy.url, details).map_err(blame_proxy)?;
        Ok(Some(match is_https(url) {
            true => {
                let tunnel = tunnel(connection, &proxy, details).map_err(blame_proxy)?;
                self.start_tls(tunnel, url, details)?
            }
            false => Box::new(AbsoluteTarget::new(connection, address(url), proxy.authorization())),
        }))
    }
}

impl HttpConnector {
    pub fn new(settings: ClientTls) -> Self {
        Self { settings, tls: OnceLock::new() }
    }

    fn open(&self, url: &Uri, details: &ConnectionDetails) -> Result<Connection, Error> {
        let resolved = ConnectionDetails {
            uri: url,
            addrs: DefaultResolver::default().resolve(url, details.config, details.timeout)?,
            current_time: details.current_time.clone(),
            run_connector: details.run_connector.clone(),
            register_shutdown: details.register_shutdown.clone(),
            ..*details
        };
        let tcp = TcpConnector::default().connect(&resolved, None::<()>)?;
        let tcp = Box::new(EarlyAnswer::new(Box::new(tcp.ok_or(Error::ConnectionFailed)?)));
        if is_https(url) { self.start_tls(tcp, url, details) } else { Ok(tcp) }
    }

    fn start_tls(
        &self,
        connection: Connection,
        url: &Uri,
        details: &ConnectionDetails,
    ) -> Result<Connection, Error> {
        let config = match self.tls.get() {
            Some(config) => config,
            None => {
                let config = tls_config(&self.settings).map_err(io::Error::other)?;
                self.tls.get_or_init(|| Arc::new(config))
            }
        };
        let name = bare_host(url).to_owned().try_into().map_err(io::Error::other)?;
        let session = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
        let buffers = LazyBuffers::new(
            details.config.input_buffer_size(),
            details.config.output_buffer_size(),
        );
        Ok(Box::new(Tls::handshake(session, stream(connection, details), buffers)?))
    }
}

fn stream(connection: Connection, details: &ConnectionDetails) -> TransportAdapter {
    let mut stream = TransportAdapter::new(connection, details.current_time.clone());
    stream.set_timeout(details.timeout);
    stream
}

fn tunnel(
    connection: Connection,
    proxy: &ForwardProxy,
    details: &ConnectionDetails,
) -> Result<Connection, Error> {
    let (mut stream, target) = (stream(connection, details), address(details.uri));
    let request =
        format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{}\r\n", proxy.authorization());
    stream.write_all(request.as_bytes())?;
    let mut head = Vec::new();
    while !head.ends_with(b"\n\r\n")
        && !head.ends_with(b"\n\n")
        && head.len() < LONGEST_PROXY_ANSWER
    {
        let mut byte = [0];
        stream.read_exact(&mut byte)?;
        head.extend(byte);
    }
    let head = String::from_utf8_lossy(&head);
    let status = head.lines().next().and_then(|line| line.split_once(' ')).unwrap_or_default().1;
    match status.starts_with('2') {
        true => Ok(stream.into_inner()),
        false => Err(io::Error::other(format!("it answers CONNECT with {status:.100}")).into()),
    }
}

/// A resolver that resolves nothing and leaves that to the connector. Behind a forward proxy, only
/// the proxy may be able to resolve the name.
#[derive(Debug)]
pub(super) struct ResolveLater;

impl Resolver for ResolveLater {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        Ok(self.empty())
    }
}
