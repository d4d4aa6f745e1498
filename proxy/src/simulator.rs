//! Starts sessions without sockets, for this project's fuzz targets.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use kwitness_config::Source;
use kwitness_emitters::Registry;
use kwitness_session::{InMemory, Recorder, Setup};

use crate::clock;
use crate::login::Exchange;
use crate::plan::Plan;
use crate::wire::Stream;

static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime starts")
});

/// One virtual cluster.
pub struct Simulator(Plan);

impl Simulator {
    /// `yaml` goes on from the keys of the virtual cluster.
    pub fn new(yaml: &str) -> anyhow::Result<Self> {
        let source = Source::text(format!(
            "virtualClusters:\n- name: v\n  target: {{bootstrapServers: 'b:1'}}\n{yaml}"
        ));
        Ok(Self(Plan::load(&source, &Registry::builtin(), None)?))
    }

    /// The same, with `login` as `target.sasl`.
    pub fn with_login(login: &str) -> anyhow::Result<Self> {
        let yaml = format!(
            "virtualClusters: [{{name: v, target: {{bootstrapServers: 'b:1', sasl: {login}}}}}]"
        );
        Ok(Self(Plan::load(&Source::text(yaml), &Registry::builtin(), None)?))
    }

    /// Each session starts with a topology of its own, so that a run does not depend on earlier ones.
    pub fn connect(&self) -> InMemory {
        let Plan { config, virtual_clusters, rules, .. } = &self.0;
        let setup = virtual_clusters.gateways[0]
            .session_setup("proxy".into(), Arc::new(config.limits.clone()));
        let who =
            kwitness_events::Session { virtual_cluster: Some("v".into()), ..Default::default() };
        let recorder = Recorder::new(rules.clone(), who, [127, 0, 0, 1].into());
        InMemory::new(Setup { topology: Arc::default(), ..setup }, recorder, clock::now())
    }

    /// Checks the logins that `session` waits for, as those of a client at `peer`.
    pub fn check_logins(&self, session: &mut InMemory, exchange: &mut Exchange, peer: IpAddr) {
        let Some(checker) = &self.0.virtual_clusters.gateways[0].checker else { return };
        session.run_errands(|mechanism, token| {
            RUNTIME.block_on(checker.check(exchange, mechanism, token, peer))
        });
    }

    /// Makes the login of `target.sasl` to a broker that sends `answers`.
    pub fn log_in(&self, answers: Vec<u8>) -> Result<(), String> {
        let login =
            self.0.virtual_clusters.clusters[0].own_login().ok_or("target.sasl is not set")?;
        let mut broker: Stream =
            Box::new(tokio::io::join(std::io::Cursor::new(answers), tokio::io::sink()));
        RUNTIME.block_on(login.log_in(&mut broker, Duration::from_secs(10))).map(drop)
    }
}
