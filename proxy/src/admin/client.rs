//! The connections to a cluster's brokers, and the choice of each request's version.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use kwitness_config::Servers;
use kwitness_protocol::{Draft, Field, Layout, key};
use kwitness_session::api::Api;
use kwitness_session::{InternalRequest, VersionRange, range_of};
use tokio::time::timeout;

use crate::gateway::Cluster;
use crate::wire::{self, Answer, Stream};

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 128 << 20;
const CLOSED: &str =
    "the broker closed the connection; check security.protocol and the sasl.* properties";

pub struct Admin {
    pub(super) cluster: Cluster,
    /// By node id. `None` is any broker.
    connections: HashMap<Option<i32>, Connection>,
}

struct Connection {
    stream: Stream,
    offered: Vec<VersionRange>,
    renew_at: Option<Instant>,
}

impl Admin {
    /// It does not connect yet. An error is about the properties.
    pub fn new(servers: Servers, properties: &[(String, String)]) -> Result<Self, String> {
        let cluster = Cluster::of_target(&super::properties::target(servers, properties)?)?;
        Ok(Self { cluster, connections: HashMap::new() })
    }

    /// Sends the newest of `versions` that the broker takes, and returns it with the answer.
    pub(super) async fn call<'a>(
        &mut self,
        node_id: Option<i32>,
        (key, versions): (i16, RangeInclusive<i16>),
        fill: impl Fn(&'static Layout) -> Draft<'a>,
    ) -> anyhow::Result<(i16, Answer)> {
        let is_usable =
            |connection: &Connection| connection.renew_at.is_none_or(|due| Instant::now() < due);
        // A broker may have closed a connection that was idle while the trail was read.
        let mut kept = self.connections.remove(&node_id).filter(is_usable);
        loop {
            let is_fresh = kept.is_none();
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => self.connect(node_id).await.context("cannot reach the cluster")?,
            };
            let name = Api::by_key(key).map_or("", |api| api.name());
            let offered = connection.offered.iter().find(|(offered, ..)| *offered == key);
            let version = offered.and_then(|&(_, min, max)| {
                versions.clone().rfind(|version| (min..=max).contains(version))
            });
            let version = version.ok_or(anyhow!(
                "the cluster does not offer {name} in a version that kwitness can use"
            ))?;
            match exchange(&mut connection.stream, InternalRequest::new(key, version, &fill)).await
            {
                Ok(answer) => {
                    self.connections.insert(node_id, connection);
                    return Ok((version, answer));
                }
                Err(error) if is_fresh => return Err(error.context(format!("{name} failed"))),
                Err(_) => {}
            }
        }
    }

    async fn connect(&self, node_id: Option<i32>) -> anyhow::Result<Connection> {
        let known = self.cluster.topology.brokers(|id| Some(id) == node_id);
        anyhow::ensure!(
            node_id.is_none() || !known.is_empty(),
            "broker {} is not live",
            node_id.unwrap_or_default()
        );
        let (mut stream, renew_at) = self
            .cluster
            .open_own(known.first().map(|(_, address)| address))
            .await
            .map_err(anyhow::Error::msg)?;
        let answer =
            exchange(&mut stream, InternalRequest::new(key::API_VERSIONS, 0, Draft::new)).await?;
        Ok(Connection {
            offered: answer.view()?.each(Field::ApiKeys).filter_map(range_of).collect(),
            stream,
            renew_at,
        })
    }
}

async fn exchange(stream: &mut Stream, request: InternalRequest) -> anyhow::Result<Answer> {
    let answer = timeout(PATIENCE, wire::call(stream, request, MAX_ANSWER)).await;
    answer
        .map_err(|_| anyhow!("no answer within {PATIENCE:?}"))?
        .map_err(|error| anyhow!(wire::explain(&error, CLOSED)))
}

/// One struct of the list `field`.
pub(super) fn entry<'a>(layout: &'static Layout, field: Field) -> Draft<'a> {
    Draft::new(
        layout.child(field).expect("the request has this list in every version that is used"),
    )
}
