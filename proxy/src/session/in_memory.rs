//! A session without sockets, for this project's tests and fuzz targets.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use kwitness_config::Source;
use kwitness_emitters::Registry;
use kwitness_events::Event;

use super::{Advertiser, Session, Setup};
use crate::audit::Recorder;
use crate::clock::Now;
use crate::plan::Plan;

/// One virtual cluster, to start sessions of.
pub struct Simulator(Plan);

pub struct InMemory {
    pub(crate) session: Session,
    pub(crate) now: Now,
}

impl Simulator {
    /// `yaml` goes on from the keys of the virtual cluster.
    pub fn new(yaml: &str) -> anyhow::Result<Self> {
        let source = Source::text(format!(
            "virtualClusters:\n- name: v\n  target: {{bootstrapServers: 'b:1'}}\n{yaml}"
        ));
        Ok(Self(Plan::load(&source, &Registry::builtin(), None)?))
    }

    pub fn connect(&self) -> InMemory {
        let (Plan { config, sites, rules, .. }, now) = (&self.0, Now::read());
        let gateway = sites.gateways[0].gateway.clone();
        let setup = Setup {
            topology: Arc::default(),
            tokens: sites.clusters[0].tokens.clone(),
            advertiser: Advertiser { gateway, host: "proxy".into() },
            limits: Arc::new(config.limits.clone()),
            unproven_route: None,
        };
        let who =
            kwitness_events::Session { virtual_cluster: Some("v".into()), ..Default::default() };
        let recorder = Recorder::new(rules.clone(), who, [127, 0, 0, 1].into());
        InMemory { session: Session::new(setup, recorder, now), now }
    }
}

impl InMemory {
    /// Returns whether the session took the frame.
    pub fn client_sends(&mut self, frame: Bytes) -> bool {
        self.session.wants_request().then(|| self.session.request(frame, self.now)).is_some()
    }

    pub fn broker_sends(&mut self, frame: Bytes) {
        if self.session.expects_responses() {
            self.session.response(frame, self.now);
        }
    }

    /// What the broker and the client have been sent since the last call.
    pub fn take_sent(&mut self) -> [Bytes; 2] {
        [&mut self.session.to_broker, &mut self.session.to_client]
            .map(|outbox| outbox.copy_to_bytes(outbox.remaining()))
    }

    pub fn finish(mut self) -> Vec<Event> {
        self.session.finish(self.now);
        self.session.recorder.take_events()
    }
}
