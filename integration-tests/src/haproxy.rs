//! HAProxy in TCP mode.

use std::process::Command;

use tempfile::TempDir;

use crate::process::Daemon;
use crate::proxy::Launch;
use crate::{free_ports, repository, scratch, wait_until};

pub struct HaProxy {
    pub process: Daemon,
    folder: TempDir,
}

impl HaProxy {
    /// `global` and `sections` are lines of its configuration.
    pub fn start(global: &str, sections: &str) -> Self {
        let defaults = "mode tcp\ntimeout connect 5s\ntimeout client 10m\ntimeout server 10m";
        Self::run(&format!("global\nmaxconn 4000\n{global}\ndefaults\n{defaults}\n{sections}"))
    }

    /// The example in `deploy/`, with nothing changed but its addresses. It listens on the 33 ports
    /// from `front`.
    pub fn example(front: u16, replicas: [&Launch; 2]) -> String {
        let path = repository().join("deploy/haproxy/haproxy.cfg");
        let mut config = std::fs::read_to_string(path).unwrap();
        let mut replace = |old: &str, new: String| {
            assert!(config.contains(old), "the example has no `{old}`");
            config = config.replace(old, &new);
        };
        replace("bind :9192-9224", format!("bind 127.0.0.1:{front}-{}", front + 32));
        for (host, replica) in ["10.0.0.11", "10.0.0.12"].into_iter().zip(replicas) {
            let shift = i32::from(replica.port) - i32::from(front);
            replace(
                &format!("{host} port 9190"),
                format!("127.0.0.1:{shift:+} port {}", replica.management),
            );
        }
        config
    }

    pub fn run(config: &str) -> Self {
        let (folder, ready) = (scratch(), free_ports(1));
        let path = folder.path().join("haproxy.cfg");
        std::fs::write(&path, format!("{config}\nfrontend ready\nbind 127.0.0.1:{ready}\n"))
            .unwrap();
        let process = Daemon::start(
            Command::new("/usr/sbin/haproxy").args(["-db", "-f"]).arg(path),
            &folder.path().join("log"),
        );
        let haproxy = Self { process, folder };
        wait_until("HAProxy", || {
            assert!(haproxy.process.is_running(), "{}", haproxy.log());
            std::net::TcpStream::connect(("127.0.0.1", ready)).is_ok()
        });
        haproxy
    }

    /// Whether its health checks have left this server in use.
    pub fn is_up(&self, server: &str) -> bool {
        let log = self.log();
        log.rfind(&format!("/{server} is DOWN")) <= log.rfind(&format!("/{server} is UP"))
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }
}
