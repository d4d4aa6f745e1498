//! `kwitness console` as a process, and HTTP requests to it whose every header the test chooses.

use std::io::{Read, Write};
use std::path::Path;
use std::process::Command;

use crate::process::Daemon;
use crate::proxy::kwitness;
use crate::{raw, repository, scratch, wait_for};

pub struct Console {
    pub daemon: Daemon,
    /// As the console printed it.
    pub url: String,
    address: String,
    folder: tempfile::TempDir,
}

impl Console {
    pub fn start(args: &[&str], source: &Path) -> Self {
        let folder = scratch();
        let log = folder.path().join("log");
        let address = format!("127.0.0.1:{}", crate::free_ports(1));
        let daemon = Daemon::start(
            kwitness(&["console", "--listen", &address]).args(args).arg(source),
            &log,
        );
        let url = wait_for("the console's address", || {
            let printed = std::fs::read_to_string(&log).unwrap();
            assert!(daemon.is_running(), "{printed}");
            printed.lines().find(|line| line.starts_with("http")).map(String::from)
        });
        Self { daemon, url, address, folder }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn token(&self) -> &str {
        self.url.split_once("token=").unwrap().1
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Sends a request with the token, and leaves the answer to be read.
    pub fn ask(&self, path: &str) -> std::net::TcpStream {
        let mut socket = raw::socket(self.address());
        send(
            &mut socket,
            path,
            &["Host: localhost", &format!("Authorization: Bearer {}", self.token())],
        );
        socket
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        receive(self.ask(path))
    }
}

/// The status, and the whole response with its headers.
pub fn get(mut stream: impl Read + Write, path: &str, headers: &[&str]) -> (u16, String) {
    send(&mut stream, path, headers);
    receive(stream)
}

/// HTTP/1.0 has no chunks.
fn send(stream: &mut impl Write, path: &str, headers: &[&str]) {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
}

fn receive(mut stream: impl Read) -> (u16, String) {
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response)
}

/// One of the programs in `integration-tests/node`.
pub fn node(program: &str) -> Command {
    let mut command = Command::new("node");
    command.arg(repository().join("integration-tests/node").join(program));
    command.env("NODE_PATH", repository().join("target/clients/node/node_modules"));
    command
}
