//! Starts sessions without sockets, for this project's fuzz targets.

use std::sync::Arc;

use kwitness_config::Source;
use kwitness_emitters::Registry;
use kwitness_session::{InMemory, Recorder, Setup};

use crate::clock;
use crate::plan::Plan;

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
}
