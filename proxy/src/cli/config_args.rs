//! The flags that say which configuration to use.

use std::path::PathBuf;

use kwitness_config::Source;
use kwitness_emitters::kafka::DEFAULT_TOPIC;
use serde_json::json;

use super::usage::key_and_value;

#[derive(clap::Args)]
pub(super) struct SourceArgs {
    /// The configuration file, in YAML or JSON
    #[arg(short, long, value_name = "FILE", required_unless_present = "bootstrap")]
    config: Option<PathBuf>,
    /// The bootstrap servers of the Kafka cluster. With --config, this replaces those of the first
    /// virtual cluster
    #[arg(long, value_name = "HOST:PORT")]
    bootstrap: Option<String>,
    /// The address that clients bootstrap from. The brokers get the next 32 ports [default:
    /// 127.0.0.1:9192]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The host that clients are told to connect to [default: the address they connected to]
    #[arg(long, value_name = "HOST")]
    advertised_host: Option<String>,
    /// Where /metrics, /livez and /readyz are served [default: 127.0.0.1:9190]
    #[arg(long, value_name = "HOST:PORT")]
    management: Option<String>,
    /// Names this proxy in every event
    #[arg(long, value_name = "NAME")]
    instance_name: Option<String>,
    /// Add a destination for events: stdout, a file path, kafka://HOST:PORT/TOPIC, or an emitter in
    /// YAML
    #[arg(long, value_name = "DESTINATION")]
    audit_output: Vec<String>,
    /// The audit level for events that no rule matches, or a rule in YAML that is checked before
    /// those in the file, such as '{events: [Read], level: none}'
    #[arg(long, value_name = "LEVEL|RULE")]
    audit_policy: Vec<String>,
    /// Set any configuration key, as in audit.coalesce.offsets=0s
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

impl SourceArgs {
    pub fn source(&self) -> Source {
        let source = self
            .config
            .as_ref()
            .map_or_else(|| Source::text("virtualClusters: [{name: default}]"), Source::file);
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            let (name, value) = (name.into_string().ok()?, value.into_string().ok());
            if value.is_none() && name.starts_with("KWITNESS_") {
                tracing::warn!(
                    "{} is not UTF-8 and is ignored",
                    kwitness_events::text::printable(&name)
                );
            }
            Some((name, value?))
        });
        // Shells and systemd do not export HOSTNAME, so the proxy supplies it unless it is set.
        let host_name = [("HOSTNAME".to_owned(), crate::plan::host_name())];
        let mut source = source.with_variables(host_name.into_iter().chain(variables));
        for (flag, path, value) in [
            ("--bootstrap", "virtualClusters.0.target.bootstrapServers", &self.bootstrap),
            ("--listen", "virtualClusters.0.gateways.0.listen", &self.listen),
            (
                "--advertised-host",
                "virtualClusters.0.gateways.0.advertisedHost",
                &self.advertised_host,
            ),
            ("--management", "management.listen", &self.management),
            ("--instance-name", "instanceName", &self.instance_name),
        ] {
            if let Some(value) = value {
                source = source.with_flag(flag, path, value);
            }
        }
        for (key, value) in &self.set {
            source = source.with_flag("--set", key, value);
        }
        for policy in self.audit_policy.iter().rev() {
            source = match policy.contains(':') {
                true if policy.starts_with('{') => {
                    source.with_flag("--audit-policy", "audit.rules.^", policy)
                }
                true => {
                    source.with_flag("--audit-policy", "audit.rules.^", &format!("{{{policy}}}"))
                }
                false => source.with_flag(
                    "--audit-policy",
                    "audit.rules.+",
                    &json!({"level": policy}).to_string(),
                ),
            };
        }
        self.audit_output
            .iter()
            .fold(source, |source, output| source.with_emitter("--audit-output", &emitter(output)))
    }
}

fn emitter(output: &str) -> String {
    let emitter = match output.split_once("://") {
        _ if output.starts_with('{') => return output.into(),
        Some(("kafka", rest)) => {
            let (servers, topic) = rest.split_once('/').unwrap_or((rest, DEFAULT_TOPIC));
            json!({"kafka": {"bootstrapServers": servers, "topic": topic}})
        }
        Some(("file", path)) => json!({"log": {"to": path}}),
        Some((scheme, _)) => json!({scheme.trim_end_matches('s'): {"url": output}}),
        None => json!({"log": {"to": output}}),
    };
    emitter.to_string()
}
