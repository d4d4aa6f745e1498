//! Runs the Java programs in `integration-tests/java`.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::process::{Finished, finish};
use crate::{Seen, kafka};

pub struct Java {
    version: String,
    options: Vec<String>,
    properties: Vec<(String, String)>,
}

impl Java {
    /// The newest client.
    pub fn to(bootstrap: &str) -> Self {
        Self { version: kafka::NEWEST.into(), options: Vec::new(), properties: Vec::new() }
            .set("bootstrap.servers", bootstrap)
    }

    pub fn version(self, version: &str) -> Self {
        Self { version: version.into(), ..self }
    }

    pub fn option(mut self, jvm_option: &str) -> Self {
        self.options.push(jvm_option.into());
        self
    }

    pub fn set(mut self, key: &str, value: &str) -> Self {
        self.properties.push((key.into(), value.into()));
        self
    }

    pub fn sasl(self, mechanism: &str, user: &str, password: &str) -> Self {
        let module =
            if mechanism == "PLAIN" { "plain.PlainLoginModule" } else { "scram.ScramLoginModule" };
        self.jaas(mechanism, &format!("org.apache.kafka.common.security.{module} required username=\"{user}\" password=\"{password}\";"))
    }

    pub fn jaas(self, mechanism: &str, jaas: &str) -> Self {
        self.set("security.protocol", "SASL_PLAINTEXT")
            .set("sasl.mechanism", mechanism)
            .set("sasl.jaas.config", jaas)
    }

    /// TLS that trusts the test CA, after any SASL settings.
    pub fn tls(self, identity: Option<&crate::pki::Identity>) -> Self {
        let has_sasl = self.properties.iter().any(|(key, _)| key == "sasl.mechanism");
        let one_line = |pem: String| pem.replace('\n', " ");
        let java = self
            .set("security.protocol", if has_sasl { "SASL_SSL" } else { "SSL" })
            .set("ssl.truststore.type", "PEM");
        let java = java.set("ssl.truststore.certificates", &one_line(crate::pki::CA.cert_pem()));
        let Some(identity) = identity else { return java };
        java.set("ssl.keystore.type", "PEM")
            .set("ssl.keystore.key", &one_line(identity.key_pem()))
            .set("ssl.keystore.certificate.chain", &one_line(identity.cert_pem()))
    }

    pub fn attempt(&self, args: &[&str]) -> Finished {
        let mut command = kafka::java(&self.version);
        command.arg("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn");
        command.arg("-Dorg.slf4j.simpleLogger.log.org.apache.kafka.clients.NetworkClient=debug");
        let lines: String = self
            .properties
            .iter()
            .map(|(key, value)| format!("{key}={}\n", value.replace('\\', "\\\\")))
            .collect();
        finish(command.args(&self.options).args(args), &lines)
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Finished {
        let finished = self.attempt(args);
        let problems =
            finished.stderr.lines().filter(|line| !line.contains(" DEBUG ")).collect::<Vec<_>>();
        assert!(finished.succeeded, "{args:?} failed:\n{}", problems.join("\n"));
        finished
    }
}

impl Finished {
    pub fn records(&self) -> Vec<Seen> {
        printed_records(&self.stdout)
    }

    /// The ports that the client's own log says it connected to.
    pub fn ports(&self) -> BTreeSet<u16> {
        let port = |line: &str| {
            line.split_once("Initiating connection to node ")?
                .1
                .split(' ')
                .next()?
                .rsplit(':')
                .next()?
                .parse()
                .ok()
        };
        self.stderr.lines().filter_map(port).collect()
    }
}

/// The lines `record PARTITION OFFSET BASE64` of a client's output, sorted.
pub fn printed_records(output: &str) -> Vec<Seen> {
    let record = |line: &str| {
        let words: Vec<_> = line.strip_prefix("record ")?.split(' ').collect();
        Some(Seen {
            partition: words[0].parse().unwrap(),
            offset: words[1].parse().unwrap(),
            value: BASE64_STANDARD.decode(words[2]).unwrap(),
        })
    };
    let mut records: Vec<_> = output.lines().filter_map(record).collect();
    records.sort();
    records
}
