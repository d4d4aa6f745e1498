use kwitness_config::Interval;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;
use crate::gateway::upstream::probe::Connected;

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Answers each connection's first request with its correlation id and `healthy`.
async fn answer(listener: TcpListener) {
    while let Ok((mut socket, _)) = listener.accept().await {
        tokio::spawn(async move {
            let mut request = vec![0; socket.read_u32().await? as usize];
            socket.read_exact(&mut request).await?;
            socket.write_all(&[&[0, 0, 0, 11], &request[4..8], b"healthy"].concat()).await
        });
    }
}

#[tokio::test]
async fn the_sick_addresses_of_a_name_are_passed_over() {
    let [(_never_accepts, silent), (closer, closes), (broker, healthy)] =
        [listen().await, listen().await, listen().await];
    tokio::spawn(async move { while closer.accept().await.is_ok() {} });
    tokio::spawn(answer(broker));
    // Far longer than the test may take, so waiting for the silent address would fail it.
    let limits = Limits { connect_timeout: Interval::seconds(3600), ..Limits::default() };
    let name = Address { host: "kafka.test".into(), port: 9092 };
    let dialer =
        Dialer::new("test".into(), vec![name.clone()], Arc::default(), Arc::default(), &limits);
    let goal = Connected { badge: Default::default(), must_answer: false };
    let reached = dialer.reach_one_of(&name, vec![silent, closes, healthy], goal);
    let mut stream = timeout(Duration::from_secs(120), reached).await.unwrap().ok().unwrap();
    stream.write_all(&[0, 0, 0, 8, 0, 18, 0, 0, 0, 0, 0, 1]).await.unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).await.unwrap();
    assert!(reply.ends_with(b"healthy"));
}

#[tokio::test]
async fn keep_alive_follows_the_limit() {
    let (_listener, address) = listen().await;
    let with = |seconds| Limits { tcp_keep_alive: Interval::seconds(seconds), ..Limits::default() };
    for (limits, idle) in [
        (Limits::default(), Some(60)),
        (with(7), Some(7)),
        (with(86_400), Some(32_767)),
        (with(0), None),
    ] {
        let socket = TcpStream::connect(address).await.unwrap();
        tune(&socket, &limits).unwrap();
        let socket = SockRef::from(&socket);
        let set = socket.keepalive().unwrap().then(|| socket.tcp_keepalive_time().unwrap());
        assert_eq!(set, idle.map(Duration::from_secs));
    }
}
