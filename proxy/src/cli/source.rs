//! The flags that say which configuration to use.

use std::path::PathBuf;

use kwitness_config::Source;

#[derive(clap::Args)]
pub(super) struct SourceArgs {
    /// The configuration file, in YAML or JSON
    #[arg(short, long, value_name = "FILE", required_unless_present = "bootstrap")]
    config: Option<PathBuf>,
    /// The brokers to stand in front of. With a file, those of its first virtual cluster
    #[arg(long, value_name = "HOST:PORT")]
    bootstrap: Option<String>,
    /// Where clients connect. Brokers get the 32 ports after it [default: 127.0.0.1:9192]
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
    /// Set any key, as in audit.coalesce.offsets=0s
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("expected KEY=VALUE")
}

impl SourceArgs {
    pub fn source(&self) -> Source {
        let source = self
            .config
            .as_ref()
            .map_or_else(|| Source::text("virtualClusters: [{name: default}]"), Source::file);
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let mut source = source.with_variables(variables);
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
        self.set.iter().fold(source, |source, (key, value)| source.with_flag("--set", key, value))
    }
}
