//! Real Apache Kafka, started from the jars that `scripts/install-kafka` fetched.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use parking_lot::Mutex;

use rdkafka::consumer::Consumer;

use crate::librdkafka::Rd;
use crate::pki::{CA, jwks};
use crate::process::{Daemon, run};
use crate::raw::{Raw, metadata};
use crate::trail::OffsetSet;
use crate::{PATIENCE, free_ports, repository, scratch_root, unique, wait_until};

pub const NEWEST: &str = "4.4.0";
pub const OLDER: &str = "3.9.2";
pub const NODE_IDS: [i32; 3] = [1001, 1002, 5000];
/// Each can log in with PLAIN and both SCRAMs. Only `admin` may do anything without an ACL.
pub const USERS: [&str; 4] = ["admin", "alice", "bob", "mallory"];

pub fn password(user: &str) -> String {
    format!("{user}-hunter2-secret")
}

/// The brokers' version: `KAFKA_VERSION`, or else the newest.
pub fn version() -> String {
    std::env::var("KAFKA_VERSION").unwrap_or(NEWEST.into())
}

pub fn class_path(version: &str) -> String {
    let home = repository().join("target/kafka").join(version);
    assert!(home.join("classes").exists(), "run scripts/install-kafka {version} first");
    format!("{0}/*:{0}/classes:{0}/../aws/*", home.display())
}

/// A JVM that starts quickly.
pub fn java(version: &str) -> Command {
    let mut command = Command::new("java");
    command.args([
        "-cp",
        &class_path(version),
        "-Xmx768m",
        "-XX:+UseSerialGC",
        "-XX:TieredStopAtLevel=1",
    ]);
    command.env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Listener {
    /// Plaintext, as the super user `User:ANONYMOUS`.
    Open,
    Sasl,
    /// TLS with a required client certificate.
    Mtls,
    /// SASL whose sessions last two seconds, and whose OAuth tokens must be signed.
    Brief,
}

const LISTENERS: [(Listener, &str, &str); 4] = [
    (Listener::Open, "OPEN", "PLAINTEXT"),
    (Listener::Sasl, "SASL", "SASL_PLAINTEXT"),
    (Listener::Mtls, "MTLS", "SSL"),
    (Listener::Brief, "BRIEF", "SASL_PLAINTEXT"),
];
/// For each node: its listeners, then the controller's.
const PORTS: u16 = LISTENERS.len() as u16 + 1;

pub struct Kafka {
    folder: PathBuf,
    nodes: Vec<Node>,
    controller_port: u16,
    extra: String,
}

struct Node {
    id: i32,
    first_port: Mutex<u16>,
    process: Mutex<Option<Daemon>>,
}

impl Kafka {
    /// The three brokers that all tests share. A test that harms brokers starts its own.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Kafka> = LazyLock::new(|| Kafka::start(&NODE_IDS, ""));
        &SHARED
    }

    /// The first node is also the controller. `extra` is added to every broker's properties, and may
    /// use the placeholders of `broker.properties` and ones like `@SASL_PORT@`.
    pub fn start(node_ids: &[i32], extra: &str) -> Self {
        let node =
            |&id| Node { id, first_port: Mutex::new(free_ports(PORTS)), process: Mutex::new(None) };
        let nodes: Vec<_> = node_ids.iter().map(node).collect();
        let controller_port = *nodes[0].first_port.lock() + PORTS - 1;
        let kafka = Self {
            folder: scratch_root().join(unique("kafka")),
            nodes,
            controller_port,
            extra: extra.into(),
        };
        std::fs::create_dir_all(&kafka.folder).unwrap();
        CA.server().write(&kafka.folder.join("broker.pem"));
        std::fs::write(kafka.folder.join("ca.pem"), CA.cert_pem()).unwrap();
        std::fs::write(kafka.folder.join("jwks.json"), jwks(&[0, 1])).unwrap();
        std::thread::scope(|scope| {
            for &id in node_ids {
                let kafka = &kafka;
                scope.spawn(move || {
                    kafka.format(id);
                    kafka.spawn(id);
                });
            }
        });
        node_ids.iter().for_each(|&id| kafka.wait_for_brokers(id, node_ids.len()));
        kafka
    }

    pub fn node_ids(&self) -> Vec<i32> {
        self.nodes.iter().map(|node| node.id).collect()
    }

    pub fn address(&self, node_id: i32, listener: Listener) -> String {
        format!("127.0.0.1:{}", self.port(node_id, listener))
    }

    pub fn port(&self, node_id: i32, listener: Listener) -> u16 {
        *self.node(node_id).first_port.lock() + listener as u16
    }

    pub fn bootstrap(&self, listener: Listener) -> String {
        self.nodes.iter().map(|node| self.address(node.id, listener)).collect::<Vec<_>>().join(",")
    }

    /// A super user's connection straight to a broker.
    pub fn direct(&self, node_id: i32) -> Raw {
        Raw::connect(&self.address(node_id, Listener::Open))
    }

    /// What all brokers have logged, their authorizers' decisions included.
    pub fn log(&self) -> String {
        self.nodes
            .iter()
            .map(|node| std::fs::read_to_string(self.file(node.id, "log")).unwrap())
            .collect()
    }

    /// The file that one broker logs to.
    pub fn log_file(&self, node_id: i32) -> PathBuf {
        self.file(node_id, "log")
    }

    /// One broker's `log.dirs`, with a folder for each partition.
    pub fn data_folder(&self, node_id: i32) -> PathBuf {
        self.file(node_id, "data")
    }

    /// The principals that the authorizers have logged in decisions on a topic.
    pub fn principals_on(&self, topic: &str) -> Vec<String> {
        let log = self.log();
        let lines = log.lines().filter(|line| line.contains(&format!("Topic:LITERAL:{topic} ")));
        let principal = |line: &str| {
            Some(
                line.split_once("Principal = ")?
                    .1
                    .split_once(" operation = ")?
                    .0
                    .rsplit_once(" is ")?
                    .0
                    .to_owned(),
            )
        };
        let mut all: Vec<_> = lines.filter_map(principal).collect();
        all.sort();
        all.dedup();
        all
    }

    /// Every offset that the partitions of a topic have.
    pub fn offsets_in(&self, topic: &str) -> OffsetSet {
        let consumer = Rd::to(&self.bootstrap(Listener::Open)).consumer();
        let offsets = |partition: i32| {
            let (low, high) = consumer.fetch_watermarks(topic, partition, PATIENCE).unwrap();
            (low..high).map(move |offset| (partition, offset))
        };
        (0..self.leaders(topic).len() as i32).flat_map(offsets).collect()
    }

    pub fn stop_broker(&self, node_id: i32) {
        self.node(node_id).process.lock().take().unwrap().stop();
    }

    pub fn start_broker(&self, node_id: i32) {
        self.spawn(node_id);
        self.wait_for_brokers(node_id, self.nodes.len());
    }

    /// Gives a stopped broker other ports for its next start.
    pub fn move_broker(&self, node_id: i32) {
        *self.node(node_id).first_port.lock() = free_ports(PORTS);
    }

    fn node(&self, node_id: i32) -> &Node {
        self.nodes.iter().find(|node| node.id == node_id).unwrap()
    }

    fn file(&self, node_id: i32, extension: &str) -> PathBuf {
        self.folder.join(format!("{node_id}.{extension}"))
    }

    fn format(&self, node_id: i32) {
        let mut command = java(&version());
        command
            .args(["kafka.tools.StorageTool", "format", "-t", "a3dpdG5lc3MtdGVzdHMtMA", "-c"])
            .arg(self.write_properties(node_id));
        for user in USERS {
            for mechanism in ["SCRAM-SHA-256", "SCRAM-SHA-512"] {
                command.args([
                    "--add-scram",
                    &format!("{mechanism}=[name={user},password={}]", password(user)),
                ]);
            }
        }
        run(&mut command);
    }

    fn spawn(&self, node_id: i32) {
        let mut command = java(&version());
        command.args([
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            "-Dfile.encoding=UTF-8",
            "-Dstderr.encoding=UTF-8",
        ]);
        command.arg("-Dorg.slf4j.simpleLogger.log.kafka.authorizer.logger=trace");
        command.arg(format!(
            "-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=file:{}/jwks.json",
            self.folder.display()
        ));
        // A line of `extra` such as `#-Dname=value` is an option for the JVM.
        command.args(self.extra.lines().filter_map(|line| line.strip_prefix('#')));
        command.arg("kafka.Kafka").arg(self.write_properties(node_id));
        *self.node(node_id).process.lock() =
            Some(Daemon::start(&command, &self.file(node_id, "log")));
    }

    fn wait_for_brokers(&self, node_id: i32, count: usize) {
        let address = self.address(node_id, Listener::Open);
        wait_until("Kafka to start", || {
            assert!(
                self.node(node_id).process.lock().as_ref().unwrap().is_running(),
                "Kafka ended:\n{}",
                self.log()
            );
            std::net::TcpStream::connect(&address).is_ok()
                && self
                    .direct(node_id)
                    .try_call(12, &metadata(&[]))
                    .is_some_and(|response| response.brokers.len() == count)
        });
    }

    fn write_properties(&self, node_id: i32) -> PathBuf {
        let list = |entry: &dyn Fn(Listener, &str, &str) -> String| {
            LISTENERS.map(|(listener, name, protocol)| entry(listener, name, protocol)).join(",")
        };
        let listeners =
            list(&|listener, name, _| format!("{name}://{}", self.address(node_id, listener)));
        let (controller, controller_port) = (self.nodes[0].id, self.controller_port);
        let (roles, own_controller) = match node_id == controller {
            true => ("broker,controller", format!(",CONTROLLER://127.0.0.1:{controller_port}")),
            false => ("broker", String::new()),
        };
        let plain_users = USERS
            .iter()
            .filter(|user| !user.contains(','))
            .map(|user| format!(" user_{user}=\"{}\"", password(user)));
        let mut properties = include_str!("broker.properties").to_owned() + &self.extra;
        for (listener, name, _) in LISTENERS {
            properties = properties
                .replace(&format!("@{name}_PORT@"), &self.port(node_id, listener).to_string());
        }
        for (name, value) in [
            ("NODE", node_id.to_string()),
            ("ROLES", roles.into()),
            ("VOTERS", format!("{controller}@127.0.0.1:{controller_port}")),
            ("BOUND", format!("{listeners}{own_controller}")),
            ("ADVERTISED", listeners),
            ("PROTOCOLS", list(&|_, name, protocol| format!("{name}:{protocol}"))),
            ("FOLDER", self.folder.display().to_string()),
            ("DATA", self.file(node_id, "data").display().to_string()),
            ("REPLICAS", self.nodes.len().to_string()),
            ("PLAIN_USERS", plain_users.collect()),
        ] {
            properties = properties.replace(&format!("@{name}@"), &value);
        }
        let path = self.file(node_id, "properties");
        std::fs::write(&path, properties).unwrap();
        path
    }
}

impl Drop for Kafka {
    fn drop(&mut self) {
        self.nodes.clear();
        if !std::thread::panicking() {
            let _ = std::fs::remove_dir_all(&self.folder);
        }
    }
}
