//! Replaces every broker address that clients route by with the proxy's own.

use std::sync::Arc;
use std::time::Instant;

use kwitness_config::{Address, Gateway};

use super::Session;
use super::exchange::Relayed;
use crate::api::METADATA;
use crate::topology::{self, Topology};
use crate::wire::{Draft, Value, View};

const COORDINATOR_NOT_AVAILABLE: i16 = 15;

/// Gives the address at which this session's client reaches a broker.
pub struct Advertiser {
    pub gateway: Arc<Gateway>,
    pub host: String,
}

impl Advertiser {
    /// `None` for a broker that has no port here and can simply be left out.
    fn rewrite<'a>(
        &self,
        endpoint: View<'a>,
        draft: Draft<'a>,
        learn: Option<(&Topology, Instant)>,
    ) -> Option<Draft<'a>> {
        let Some((node_id, _)) = topology::broker(endpoint) else {
            return Some(draft.set("host", Value::Text("")));
        };
        if let Some((topology, asked)) = learn {
            topology.learn_broker(endpoint, asked);
        }
        if let Some(Address { host, port }) = self.gateway.advertised(node_id, &self.host) {
            return Some(draft.set_text("host", host).set_int("port", port));
        }
        crate::diagnostics::warn_rarely(format!(
            "broker {node_id} is hidden from the clients of {}: add it to that gateway's nodeIds",
            self.gateway.listen
        ));
        endpoint.layout().has("errorCode").then(|| {
            let nowhere =
                draft.set("host", Value::Text("")).set_int("nodeId", -1).set_int("port", -1);
            nowhere.set_int("errorCode", COORDINATOR_NOT_AVAILABLE)
        })
    }
}

impl Session {
    pub(super) fn rewrite_addresses<'a>(
        &self,
        relayed: &Relayed,
        list: &str,
        response: View<'a>,
        draft: Draft<'a>,
    ) -> Draft<'a> {
        let advertiser = &self.setup.advertiser;
        // Metadata has been learned as a whole.
        let learn = (relayed.call.api.key() != METADATA && response.error_code() == 0)
            .then_some((&*self.setup.topology, relayed.sent));
        if response.layout().has("host") {
            return advertiser
                .rewrite(response, draft, learn)
                .unwrap_or_else(|| Draft::new(response.layout()));
        }
        if response.get(list).is_null() {
            return draft;
        }
        let rewritten = response
            .each(list)
            .filter_map(|endpoint| advertiser.rewrite(endpoint, endpoint.into(), learn));
        draft.set_structs(list, rewritten.collect())
    }
}
