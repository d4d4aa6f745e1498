//! The events that open and close a connection's part of the trail.

use std::sync::Arc;

use kwitness_events::{Body, BrokerLink, ClientAccept, ClientClose, Party};
use tokio_util::task::task_tracker::TaskTrackerToken;
use uuid::Uuid;

use super::connection_limits::ConnectionSlot;
use super::handshake::ConnectionFacts;
use super::{Cluster, Shared};
use crate::clock;
use kwitness_session::Now;
use kwitness_session::Recorder;

/// What the trail and the metrics know of an open connection.
pub(super) struct ConnectionEvents {
    pub shared: Arc<Shared>,
    cluster: Option<Arc<Cluster>>,
    pub link: Option<BrokerLink>,
    /// Present until the closing events are published.
    tracked: Option<TaskTrackerToken>,
    _slot: Option<ConnectionSlot>,
}

impl ConnectionEvents {
    pub fn open(
        shared: &Arc<Shared>,
        facts: &mut ConnectionFacts,
        tracked: Option<TaskTrackerToken>,
        recorder: &mut Recorder,
    ) -> Self {
        let cluster = facts.gateway.as_ref().map(|gateway| gateway.cluster.clone());
        if tracked.is_some() {
            recorder.follow(&shared.rules.load());
            shared.bus.publish_noted(recorder.take_events_and_notes());
            cluster.iter().for_each(|cluster| cluster.meters().opened());
        }
        Self { shared: shared.clone(), cluster, link: None, tracked, _slot: facts.slot.take() }
    }

    /// Whether its closing events are still to come.
    pub fn is_open(&self) -> bool {
        self.tracked.is_some()
    }

    pub fn close(
        &mut self,
        recorder: &mut Recorder,
        initiator: Party,
        reason: String,
        (bytes_in, bytes_out): (u64, u64),
    ) {
        let Some(_tracked) = self.tracked.take() else { return };
        let now = clock::now();
        if let Some(link) = self.link.take() {
            recorder.record(
                now,
                None,
                Body::BrokerClose(BrokerLink { reason: Some(reason.clone()), ..link }),
            );
        }
        recorder.record(
            now,
            None,
            Body::ClientClose(ClientClose { reason, initiator, bytes_in, bytes_out }),
        );
        recorder.follow(&self.shared.rules.load());
        self.shared.bus.publish_noted(recorder.take_events_and_notes());
        self.cluster.iter().for_each(|cluster| cluster.meters().open.decrement(1));
    }
}

pub(super) fn begin_trail(facts: &ConnectionFacts, accepted: Now, shared: &Shared) -> Recorder {
    let session = kwitness_events::Session {
        session_id: Uuid::new_v4(),
        virtual_cluster: facts.gateway.as_ref().map(|gateway| gateway.cluster.name.clone()),
        peer_address: facts.peer.to_string(),
        ..Default::default()
    };
    let mut recorder = Recorder::new(shared.rules.load_full(), session, facts.peer.ip());
    let accept = ClientAccept {
        local_address: facts.local.to_string(),
        via_address: facts.via.map(|via| via.to_string()),
    };
    recorder.record(accepted, None, Body::ClientAccept(accept));
    recorder
}
