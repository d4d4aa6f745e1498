//! Keeps a client on the proxy, and on the broker that it asked for.
//!
//! Every broker address that clients route by is replaced with the proxy's address for that broker.
//! The real addresses go into the [`Topology`], from where later connections are routed.

use std::sync::Arc;
use std::time::Instant;

use kwitness_config::{Address, Gateway};
use kwitness_protocol::{Draft, Field, Value, View, code, key};

use crate::call::Call;
use crate::topology::{self, Topology};

/// Gives the address at which this session's client reaches a broker.
pub struct Advertiser {
    pub gateway: Arc<Gateway>,
    pub host: String,
    /// Tells the operator of a broker that the gateway has no port for.
    pub warn: fn(String),
}

/// A connection to a broker that may not be the one that the client asked for.
///
/// Without credentials the proxy cannot ask a SASL cluster where a broker is. It then relays the
/// login to its best guess, and asks on that connection before any other request passes.
pub struct GuessedBroker {
    /// Picks the node ids that the client's port or server name stands for.
    pub is_wanted: Arc<dyn Fn(i32) -> bool + Send + Sync>,
    pub connected_to: Address,
}

pub struct Router {
    advertiser: Advertiser,
    topology: Arc<Topology>,
    guess: Option<Box<GuessedBroker>>,
}

impl Router {
    pub fn new(advertiser: Advertiser, topology: Arc<Topology>) -> Self {
        Self { advertiser, topology, guess: None }
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn connected(&mut self, guess: Option<GuessedBroker>) {
        self.guess = guess.map(Box::new);
    }

    pub fn has_unchecked_guess(&self) -> bool {
        self.guess.is_some()
    }

    /// Call it once the topology has a fresh list of brokers. Returns false if the guess was wrong.
    pub fn check_guess(&mut self) -> bool {
        self.guess.take().is_none_or(|guess| {
            matches!(self.topology.brokers(&*guess.is_wanted).as_slice(), [(_, only)] if *only == guess.connected_to)
        })
    }

    /// `draft` is `response` with the changes made so far. `sent` is when the request went out.
    pub fn rewrite_addresses<'a>(
        &self,
        call: Call,
        sent: Instant,
        response: View<'a>,
        draft: Draft<'a>,
    ) -> Draft<'a> {
        let Some(list) = call.api.addresses else { return draft };
        // The brokers of a Metadata response have been learned as a whole.
        let learn_as_of =
            (call.key() != key::METADATA && response.error_code() == code::NONE).then_some(sent);
        if response.layout().has(Field::Host) {
            return self
                .rewrite(response, draft, learn_as_of)
                .unwrap_or_else(|| Draft::new(response.layout()));
        }
        if response.get(list).is_null() {
            return draft;
        }
        let rewritten = response
            .each(list)
            .filter_map(|endpoint| self.rewrite(endpoint, endpoint.into(), learn_as_of));
        draft.set_structs(list, rewritten.collect())
    }

    /// `None` for a broker that has no port here and can simply be left out.
    fn rewrite<'a>(
        &self,
        endpoint: View<'a>,
        draft: Draft<'a>,
        learn_as_of: Option<Instant>,
    ) -> Option<Draft<'a>> {
        let Advertiser { gateway, host, warn } = &self.advertiser;
        let Some((node_id, real)) = topology::broker(endpoint) else {
            return Some(draft.set(Field::Host, Value::Text("")));
        };
        if let Some(asked) = learn_as_of {
            self.topology.learn_broker(endpoint, asked);
        }
        let host = if gateway.keeps_broker_names() { &real.host } else { host };
        if let Some(Address { host, port }) = gateway.advertised(node_id, host) {
            return Some(draft.set_text(Field::Host, host).set_int(Field::Port, port));
        }
        warn(format!(
            "broker {node_id} is hidden from the clients of {}: add it to that gateway's nodeIds",
            gateway.listen
        ));
        endpoint.layout().has(Field::ErrorCode).then(|| {
            let nowhere = draft
                .set(Field::Host, Value::Text(""))
                .set_int(Field::NodeId, -1)
                .set_int(Field::Port, -1);
            nowhere.set_int(Field::ErrorCode, code::COORDINATOR_NOT_AVAILABLE)
        })
    }
}
