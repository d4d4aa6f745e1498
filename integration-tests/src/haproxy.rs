//! HAProxy in TCP mode.

use std::process::Command;

use tempfile::TempDir;

use crate::process::Daemon;
use crate::{free_ports, scratch, wait_until};

pub struct HaProxy {
    pub process: Daemon,
    _folder: TempDir,
}

impl HaProxy {
    /// `global` and `sections` are lines of its configuration.
    pub fn start(global: &str, sections: &str) -> Self {
        let (folder, ready) = (scratch(), free_ports(1));
        let path = folder.path().join("haproxy.cfg");
        let defaults = "mode tcp\ntimeout connect 5s\ntimeout client 10m\ntimeout server 10m";
        let config = format!(
            "global\nmaxconn 4000\n{global}\ndefaults\n{defaults}\n{sections}\nfrontend ready\nbind 127.0.0.1:{ready}\n"
        );
        std::fs::write(&path, config).unwrap();
        let log = folder.path().join("log");
        let process =
            Daemon::start(Command::new("/usr/sbin/haproxy").args(["-db", "-f"]).arg(path), &log);
        wait_until("HAProxy", || {
            assert!(process.is_running(), "{}", std::fs::read_to_string(&log).unwrap());
            std::net::TcpStream::connect(("127.0.0.1", ready)).is_ok()
        });
        Self { process, _folder: folder }
    }
}
