//! What stands between the load and the broker.

use std::cell::{Cell, RefCell};
use std::io::{Read, Write};

use kwitness_integration_tests::haproxy::HaProxy;
use kwitness_integration_tests::kafka::{Kafka, Listener};
use kwitness_integration_tests::pki::{self, CA};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::socket;
use kwitness_integration_tests::{free_ports, scratch, unique};

use crate::measure::Client;

/// Every ratio needs these.
pub const PEERS: [&str; 3] = ["direct", "haproxy", "haproxy-tuned"];
pub const USUAL: [&str; 3] = ["default", "production", "strict"];
/// These run only if they are named.
pub const EXTRA: [&str; 2] = ["off", "strict-uncoalesced"];
/// TLS nowhere, towards the clients, or towards the broker too.
pub const TRANSPORTS: [&str; 3] = ["plain", "tls", "tls-both"];

/// The absolute path of another build of kwitness is a subject too, set up like `default`.
pub fn is_other_build(name: &str) -> bool {
    name.starts_with('/')
}

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Subject {
    pub name: &'static str,
    pub proxy: Option<Proxy>,
    /// Its CPU time at the end of its last sample of this workload.
    pub measured_until: Cell<Option<f64>>,
    /// Connections that stay open from one sample to the next.
    pub kept: RefCell<Vec<Client>>,
    haproxy: Option<HaProxy>,
    address: String,
    is_tls: bool,
}

impl Subject {
    pub fn start(name: &'static str, kafka: &Kafka, transport: &str) -> Self {
        match name {
            "direct" => Self::at(name, kafka.bootstrap(Listener::Open), "plain"),
            "haproxy" | "haproxy-tuned" => Self::haproxy(name, kafka, transport),
            _ => Self::kwitness(name, kafka, transport, |launch| launch),
        }
    }

    fn at(name: &'static str, address: String, transport: &str) -> Self {
        Self {
            name,
            proxy: None,
            measured_until: Cell::new(None),
            kept: RefCell::default(),
            haproxy: None,
            address,
            is_tls: transport != "plain",
        }
    }

    fn haproxy(name: &'static str, kafka: &Kafka, transport: &str) -> Self {
        let (address, folder) = (format!("127.0.0.1:{}", free_ports(1)), scratch());
        let [server, own, ca] = ["server", "own", "ca"].map(|name| folder.path().join(name));
        std::fs::write(&ca, CA.cert_pem()).unwrap();
        let front = if transport == "plain" {
            String::new()
        } else {
            format!("ssl crt {}", CA.server().write(&server))
        };
        let back = match transport {
            "tls-both" => format!(
                "{} ssl crt {} ca-file {}",
                kafka.bootstrap(Listener::Mtls),
                CA.client("admin").write(&own),
                ca.display()
            ),
            _ => kafka.bootstrap(Listener::Open),
        };
        let (global, splice) = match name {
            "haproxy" => ("", ""),
            _ => ("tune.bufsize 262144\ntune.pipesize 1048576", "option splice-auto"),
        };
        let haproxy = HaProxy::start(
            global,
            &format!("listen kafka\nbind {address} {front}\n{splice}\nserver broker {back}\n"),
        );
        Self { haproxy: Some(haproxy), ..Self::at(name, address, transport) }
    }

    pub fn kwitness(
        name: &'static str,
        kafka: &Kafka,
        transport: &str,
        more: impl FnOnce(Launch) -> Launch,
    ) -> Self {
        let broker = kafka.bootstrap(Listener::Open);
        let launch = match transport {
            "plain" => Launch::new(&broker),
            "tls" => Launch::new(&broker).tls(""),
            _ => {
                let launch = Launch::new(&kafka.bootstrap(Listener::Mtls)).tls("");
                CA.client("admin").write(&launch.path("own.pem"));
                launch.cluster("target.tls", "{ca: ca.pem, cert: own.pem}")
            }
        };
        // The periods are short, so that the work at their ends falls into the run.
        let production = |launch: Launch| {
            let summaries = format!(
                "{{kafka: {{bootstrapServers: '{broker}', topic: {}, summarize: 5s}}}}",
                unique("audit")
            );
            launch.sealed().set(
                "audit.emitters",
                &format!("[{{archive: {{to: trail, flushEvery: 5s}}}}, {summaries}, metrics]"),
            )
        };
        let mut launch = match name {
            "off" => launch.set("audit.enabled", "false"),
            "production" => production(launch),
            "strict" => production(launch)
                .set("audit.delivery", "strict")
                .set("audit.coalesce.offsets", "1s"),
            "strict-uncoalesced" => production(launch).set("audit.delivery", "strict"),
            _ => launch.set("audit.emitters", "[{log: {to: trail}}, metrics]"),
        };
        if is_other_build(name) {
            launch.binary = name.into();
        }
        let proxy = more(launch).start();
        let subject = Self::at(name, proxy.broker(1), transport);
        Self { proxy: Some(proxy), ..subject }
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
