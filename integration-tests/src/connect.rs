//! Kafka Connect in distributed mode, and MirrorMaker 2. They are those of the older Kafka release,
//! whose tools come with the file and mirror connectors.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::Daemon;
use crate::{free_ports, kafka, scratch, wait_until};

pub struct Connect {
    process: Daemon,
    folder: TempDir,
    port: u16,
}

impl Connect {
    /// One worker. Its group is `name`, and so start its three topics. `client` has the properties
    /// that every one of its clients gets.
    pub fn worker(name: &str, client: &[(&str, &str)]) -> Self {
        let port = free_ports(1);
        let mut properties = format!(
            "group.id={name}\nlisteners=http://127.0.0.1:{port}\noffset.flush.interval.ms=500\n"
        );
        for kind in ["config", "offset", "status"] {
            properties += &format!(
                "{kind}.storage.topic={name}-{kind}\n{kind}.storage.replication.factor=1\n"
            );
        }
        properties += "offset.storage.partitions=2\nstatus.storage.partitions=2\nplugin.discovery=service_load\n";
        for part in ["key", "value"] {
            properties +=
                &format!("{part}.converter=org.apache.kafka.connect.storage.StringConverter\n");
        }
        for (key, value) in client {
            properties.extend(
                ["", "producer.", "consumer.", "admin."]
                    .map(|prefix| format!("{prefix}{key}={value}\n")),
            );
        }
        Self::start("org.apache.kafka.connect.cli.ConnectDistributed", &properties, port)
    }

    /// Copies `topic` to `SOURCE.topic`. Each cluster is an alias and its bootstrap servers.
    pub fn mirror_maker([(source, from), (target, to)]: [(&str, &str); 2], topic: &str) -> Self {
        let mut properties = format!(
            "clusters={source},{target}\n{source}.bootstrap.servers={from}\n{target}.bootstrap.servers={to}\n\
             {source}->{target}.enabled=true\n{source}->{target}.topics={topic}\nreplication.factor=1\n\
             emit.heartbeats.enabled=false\nemit.checkpoints.enabled=false\nsync.topic.acls.enabled=false\n\
             offset-syncs.topic.replication.factor=1\noffset.storage.partitions=2\nplugin.discovery=service_load\n"
        );
        properties.extend(
            ["config", "offset", "status"]
                .map(|kind| format!("{kind}.storage.replication.factor=1\n")),
        );
        Self::start("org.apache.kafka.connect.mirror.MirrorMaker", &properties, 0)
    }

    fn start(class: &str, properties: &str, port: u16) -> Self {
        let folder = scratch();
        fs::write(folder.path().join("properties"), properties).unwrap();
        let mut command = kafka::java(kafka::OLDER);
        command
            .args(["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", class])
            .arg(folder.path().join("properties"));
        Self { process: Daemon::start(&command, &folder.path().join("log")), folder, port }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Starts a source that writes `count` lines to `topic`, and a sink that reads them. Returns the
    /// file that the sink fills.
    pub fn copy_lines(&self, topic: &str, count: usize) -> PathBuf {
        let [input, output] = ["in", "out"].map(|name| self.folder.path().join(name));
        fs::write(&input, (0..count).map(|number| format!("line {number}\n")).collect::<String>())
            .unwrap();
        self.add(
            &format!("{topic}-source"),
            json!({"connector.class": "FileStreamSource", "topic": topic, "file": input}),
        );
        self.add(
            &format!("{topic}-sink"),
            json!({"connector.class": "FileStreamSink", "topics": topic, "file": output}),
        );
        output
    }

    fn add(&self, name: &str, config: Value) {
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .build()
            .new_agent();
        wait_until("Connect to take a connector", || {
            assert!(self.process.is_running(), "Connect ended:\n{}", self.log());
            let request =
                agent.put(format!("http://127.0.0.1:{}/connectors/{name}/config", self.port));
            let Ok(mut answer) = request.content_type("application/json").send(config.to_string())
            else {
                return false;
            };
            let text = answer.body_mut().read_to_string().unwrap_or_default();
            assert!(!text.contains("Failed to find any class"), "{text}");
            answer.status().is_success()
        });
    }

    pub fn stop(self) {
        self.process.stop();
    }
}
