//! A virtual cluster and its gateways, with their key material loaded.

use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{Config, Error, Limits, Settings};
use kwitness_session::{Advertiser, Setup};
use rustls::ServerConfig;

use super::Cluster;
use crate::oauth::Tokens;
use crate::tls::{self, Renew, Renewable};

/// One gateway, and the cluster behind it.
pub struct Gateway {
    pub cluster: Arc<Cluster>,
    pub config: Arc<kwitness_config::Gateway>,
    pub tls: Option<Arc<Renewable<ServerConfig>>>,
}

impl Gateway {
    /// `host` is the name under which the session's client reaches the proxy.
    pub fn session_setup(&self, host: String, limits: Arc<Limits>) -> Setup {
        Setup {
            topology: self.cluster.topology.clone(),
            tokens: self.cluster.tokens.clone(),
            advertiser: Advertiser {
                gateway: self.config.clone(),
                host,
                warn: |message| crate::diagnostics::warn_rarely(message),
            },
            limits,
        }
    }
}

pub struct VirtualClusters {
    pub clusters: Vec<Arc<Cluster>>,
    pub gateways: Vec<Arc<Gateway>>,
}

impl VirtualClusters {
    /// Reads local files, and contacts no one.
    pub fn load(config: &Config, document: &Settings) -> Result<Self, Error> {
        let mut all = Self { clusters: Vec::new(), gateways: Vec::new() };
        for (index, virtual_cluster) in config.virtual_clusters.iter().enumerate() {
            let name = &virtual_cluster.name;
            let at = |section: String| {
                move |fault: Fault| {
                    document.error(
                        &format!("virtualClusters.{index}.{section}.{}", fault.key),
                        fault.cause,
                    )
                }
            };
            let target =
                virtual_cluster.target.tls.as_ref().map(|config| tls::for_target(config, name));
            let target = target.transpose().map_err(at("target.tls".into()))?;
            let tokens = Tokens::new(&virtual_cluster.oauth).map_err(at("oauth".into()))?;
            let cluster = Arc::new(Cluster::new(virtual_cluster, &config.limits, target, tokens));
            for (index, gateway) in virtual_cluster.gateways.iter().enumerate() {
                let endpoint = gateway
                    .sni
                    .as_ref()
                    .map_or(gateway.listen.to_string(), |sni| sni.bootstrap.0.clone());
                let tls =
                    gateway.tls.as_ref().map(|config| tls::for_gateway(config, name, endpoint));
                let tls = tls.transpose().map_err(at(format!("gateways.{index}.tls")))?;
                all.gateways.push(Arc::new(Gateway {
                    cluster: cluster.clone(),
                    config: Arc::new(gateway.clone()),
                    tls,
                }));
            }
            all.clusters.push(cluster);
        }
        Ok(all)
    }

    pub fn renewables(&self) -> Vec<Arc<dyn Renew>> {
        let targets =
            self.clusters.iter().filter_map(|cluster| Some(cluster.tls.clone()? as Arc<dyn Renew>));
        targets
            .chain(
                self.gateways
                    .iter()
                    .filter_map(|gateway| Some(gateway.tls.clone()? as Arc<dyn Renew>)),
            )
            .collect()
    }

    /// One warning for each certificate of the proxy's own that has expired.
    pub fn expired(&self) -> impl Iterator<Item = String> {
        let has_expired = |expiry: Option<i64>| {
            expiry.is_some_and(|expiry| expiry < kwitness_events::Timestamp::now().millis() / 1000)
        };
        let targets = self
            .clusters
            .iter()
            .filter(move |cluster| has_expired(cluster.tls.as_ref().and_then(|tls| tls.expiry())));
        let gateways = self
            .gateways
            .iter()
            .filter(move |gateway| has_expired(gateway.tls.as_ref().and_then(|tls| tls.expiry())));
        targets
            .map(|cluster| {
                format!("the certificate towards the brokers of {} has expired", cluster.name)
            })
            .chain(gateways.map(|gateway| {
                format!("the certificate of the gateway on {} has expired", gateway.config.listen)
            }))
    }
}
