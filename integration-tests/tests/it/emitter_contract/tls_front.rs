//! OpenSSL in front of a destination, so that every emitter meets the same TLS server.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use kwitness_integration_tests::pki::Identity;
use openssl::ssl::{
    AlpnError, SslAcceptor, SslMethod, SslVerifyMode, SslVersion, select_next_proto,
};

use super::destination::{Destination, Server};

pub struct TlsFront<'a> {
    pub identity: &'a Identity,
    /// With one, clients must show a certificate that it has signed.
    pub client_ca: Option<&'a Identity>,
    pub max_version: SslVersion,
}

impl<'a> TlsFront<'a> {
    pub fn new(identity: &'a Identity) -> Self {
        Self { identity, client_ca: None, max_version: SslVersion::TLS1_3 }
    }

    pub fn start(self, port: u16, destination: &Destination) -> Server {
        let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server()).unwrap();
        acceptor.set_certificate(&self.identity.cert).unwrap();
        acceptor.set_private_key(&self.identity.key).unwrap();
        acceptor.set_max_proto_version(Some(self.max_version)).unwrap();
        acceptor.set_session_id_context(b"test").unwrap();
        acceptor.set_alpn_select_callback(|_, offered| {
            select_next_proto(b"\x02h2", offered).ok_or(AlpnError::NOACK)
        });
        if let Some(ca) = self.client_ca {
            acceptor.cert_store_mut().add_cert(ca.cert.clone()).unwrap();
            acceptor.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
        }
        let (acceptor, inner_port) = (acceptor.build(), destination.port);
        *destination.state.advertised_port.lock() = port;
        Server::start(port, move |socket| {
            if let Ok(mut client) = acceptor.accept(&socket) {
                relay(&mut client, &socket, inner_port);
            }
            let _ = socket.shutdown(Shutdown::Write);
        })
    }
}

/// Copies both ways between `client`, which reads from `socket`, and a port, until either closes.
pub fn relay(client: &mut (impl Read + Write), socket: &TcpStream, port: u16) {
    let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
    for socket in [socket, &server] {
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
    }
    while copy_some(client, &mut server) && copy_some(&mut server, client) {}
}

fn copy_some(from: &mut impl Read, to: &mut impl Write) -> bool {
    let mut buffer = [0; 16 << 10];
    match from.read(&mut buffer) {
        Ok(count) => count > 0 && to.write_all(&buffer[..count]).is_ok(),
        Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
    }
}
