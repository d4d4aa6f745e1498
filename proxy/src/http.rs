//! The HTTP server of the management port and of the console.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::Response;
use hyper::http::request::Parts;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use crate::renewal::Renewable;

const MAX_CONNECTIONS: usize = 64;
/// For the TLS handshake, and then for the head of each request.
const TIMEOUT: Duration = Duration::from_secs(10);

pub type Tls = Option<Arc<Renewable<ServerConfig>>>;

/// `answer` gets each request with the local and the peer's address. No request's body is read.
pub async fn serve<A, F, B>(listener: TcpListener, tls: Tls, answer: A)
where
    A: Fn(Parts, SocketAddr, SocketAddr) -> F + Send + Sync + 'static,
    F: Future<Output = Response<B>> + Send,
    B: hyper::body::Body<Data: Send, Error: std::error::Error + Send + Sync> + Send + 'static,
{
    let (slots, answer) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), Arc::new(answer));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let accepted = listener
            .accept()
            .await
            .and_then(|(socket, peer)| Ok((socket.local_addr()?, socket, peer)));
        let Ok((local, socket, peer)) = accepted else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (answer, tls) = (answer.clone(), tls.clone());
        let service = hyper::service::service_fn(move |request: hyper::Request<_>| {
            let response = answer(request.into_parts().0, local, peer);
            async { Ok::<_, Infallible>(response.await) }
        });
        tokio::spawn(async move {
            if let Some(stream) = open(socket, tls).await {
                let mut http = hyper::server::conn::http1::Builder::new();
                http.timer(TokioTimer::new()).header_read_timeout(TIMEOUT).max_buf_size(64 << 10);
                let _ = http.serve_connection(TokioIo::new(stream), service).await;
            }
            drop(slot);
        });
    }
}

async fn open(
    socket: TcpStream,
    tls: Tls,
) -> Option<Either<TcpStream, tokio_rustls::server::TlsStream<TcpStream>>> {
    let _ = socket.set_nodelay(true);
    let Some(tls) = tls else { return Some(Either::Left(socket)) };
    let handshake = TlsAcceptor::from(tls.current()).accept(socket);
    tokio::time::timeout(TIMEOUT, handshake).await.ok()?.ok().map(Either::Right)
}

pub fn scheme(tls: &Tls) -> &'static str {
    if tls.is_some() { "https" } else { "http" }
}
