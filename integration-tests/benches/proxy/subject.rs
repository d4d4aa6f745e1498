//! What stands between the load and the broker.

use std::io::{Read, Write};

use kwitness_integration_tests::haproxy::HaProxy;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::pki::{self, CA};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::socket;
use kwitness_integration_tests::{free_ports, scratch, unique};

pub const NAMES: [&str; 7] =
    ["direct", "haproxy", "haproxy-tuned", "off", "default", "full", "strict"];

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Subject {
    pub name: &'static str,
    pub proxy: Option<Proxy>,
    haproxy: Option<HaProxy>,
    address: String,
    is_tls: bool,
}

impl Subject {
    pub fn start(name: &'static str, kafka: &Kafka, is_tls: bool) -> Self {
        let (broker, subject) = (
            kafka.bootstrap(Open),
            Self { name, proxy: None, haproxy: None, address: String::new(), is_tls },
        );
        match name {
            "direct" => Self { address: broker, is_tls: false, ..subject },
            "haproxy" | "haproxy-tuned" => {
                let (address, folder) = (format!("127.0.0.1:{}", free_ports(1)), scratch());
                let tls = if is_tls {
                    format!("ssl crt {}", CA.server().write(&folder.path().join("pem")))
                } else {
                    String::new()
                };
                let (global, splice) = if name == "haproxy" {
                    ("", "")
                } else {
                    ("tune.bufsize 262144\ntune.pipesize 1048576", "option splice-auto")
                };
                let haproxy = HaProxy::start(
                    global,
                    &format!(
                        "listen kafka\nbind {address} {tls}\n{splice}\nserver broker {broker}\n"
                    ),
                );
                Self { address, haproxy: Some(haproxy), ..subject }
            }
            _ => Self::kwitness(name, kafka, is_tls, |launch| launch),
        }
    }

    pub fn kwitness(
        name: &'static str,
        kafka: &Kafka,
        is_tls: bool,
        more: impl FnOnce(Launch) -> Launch,
    ) -> Self {
        let (broker, log) = (kafka.bootstrap(Open), "{log: {to: audit.jsonl}}, metrics");
        let launch = if is_tls { Launch::new(&broker).tls("") } else { Launch::new(&broker) };
        let with_topic = format!(
            "[{log}, {{kafka: {{bootstrapServers: '{broker}', topic: {}}}}}]",
            unique("audit")
        );
        let launch = match name {
            "off" => launch.set("audit.enabled", "false"),
            "full" => launch.sealed().set("audit.emitters", &with_topic),
            "strict" => {
                launch.sealed().set("audit.emitters", &with_topic).set("audit.delivery", "strict")
            }
            _ => launch.set("audit.emitters", &format!("[{log}]")),
        };
        let proxy = more(launch).start();
        Self { name, address: proxy.broker(1), proxy: Some(proxy), haproxy: None, is_tls }
    }

    pub fn connect(&self) -> Box<dyn Stream> {
        match self.is_tls {
            true => Box::new(pki::connect(&self.address, "localhost", None).unwrap().stream),
            false => Box::new(socket(&self.address)),
        }
    }

    /// The CPU time of all its threads so far, in user space and in the kernel.
    pub fn cpu_seconds(&self) -> f64 {
        let pid = self
            .proxy
            .as_ref()
            .map(Proxy::pid)
            .or(self.haproxy.as_ref().map(|haproxy| haproxy.process.pid()));
        pid.map_or(0.0, kwitness_integration_tests::process::cpu_seconds)
    }

    /// Waits until closed sessions have ended and their events are delivered, which is part of the cost.
    pub fn settle(&self) {
        let mut before = -1.0;
        while self.cpu_seconds() - before > 0.0005 {
            before = self.cpu_seconds();
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    }
}
