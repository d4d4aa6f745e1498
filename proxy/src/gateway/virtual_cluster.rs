//! A virtual cluster and its gateways, with their key material loaded.

use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{Config, Error, Limits, Settings};
use kwitness_session::sasl::Logins;
use kwitness_session::{Advertiser, Setup};
use rustls::ServerConfig;

use super::Cluster;
use crate::identity::Identities;
use crate::kerberos::Tickets;
use crate::login::Checker;
use crate::oauth::Tokens;
use crate::renewal::{Renew, Renewable};
use crate::tls;

/// One gateway, and the cluster behind it.
pub struct Gateway {
    pub cluster: Arc<Cluster>,
    pub config: Arc<kwitness_config::Gateway>,
    pub tls: Option<Arc<Renewable<ServerConfig>>>,
    /// Present if the proxy checks logins itself.
    pub checker: Option<Checker>,
}

impl Gateway {
    /// `host` is the name under which the session's client reaches the proxy.
    pub fn session_setup(&self, host: String, limits: Arc<Limits>) -> Setup {
        Setup {
            topology: self.cluster.topology.clone(),
            tokens: self.cluster.clone(),
            logins: match &self.config.sasl {
                Some(sasl) => Logins::Checked(sasl.mechanisms.clone()),
                None if self.cluster.identities.logs_in_for_clients() => Logins::NotOffered,
                None => Logins::Relayed,
            },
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
            let identities = Identities::load(virtual_cluster)
                .map_err(|(section, fault)| at(format!("target.{section}"))(fault))?;
            let tickets =
                virtual_cluster.kerberos.as_ref().map(|config| Tickets::new(config, name));
            let tickets = tickets.transpose().map_err(at("kerberos".into()))?;
            let tokens = Tokens::new(&virtual_cluster.oauth).map_err(at("oauth".into()))?;
            let cluster = Arc::new(Cluster::new(
                virtual_cluster,
                &config.limits,
                identities,
                tokens,
                tickets,
            ));
            for (index, gateway) in virtual_cluster.gateways.iter().enumerate() {
                let endpoint = gateway
                    .sni
                    .as_ref()
                    .filter(|sni| !sni.keep_broker_names)
                    .map_or(gateway.listen.to_string(), |sni| sni.bootstrap.0.clone());
                let tls =
                    gateway.tls.as_ref().map(|config| tls::for_gateway(config, name, endpoint));
                let tls = tls.transpose().map_err(at(format!("gateways.{index}.tls")))?;
                let checker = gateway
                    .sasl
                    .as_ref()
                    .map(|config| Checker::new(config, name, cluster.tokens.clone()));
                let checker = checker.transpose().map_err(at(format!("gateways.{index}.sasl")))?;
                all.gateways.push(Arc::new(Gateway {
                    cluster: cluster.clone(),
                    config: Arc::new(gateway.clone()),
                    tls,
                    checker,
                }));
            }
            all.clusters.push(cluster);
        }
        Ok(all)
    }

    pub fn renewables(&self) -> Vec<Arc<dyn Renew>> {
        let mut all = Vec::new();
        for cluster in &self.clusters {
            all.extend(cluster.identities.renewables());
            all.extend(
                cluster.tickets.as_ref().map(|tickets| tickets.keytab.clone() as Arc<dyn Renew>),
            );
        }
        for gateway in &self.gateways {
            let users = gateway.checker.as_ref().and_then(|checker| checker.users.clone());
            all.extend(gateway.tls.clone().map(|tls| tls as Arc<dyn Renew>));
            all.extend(users.map(|users| users as Arc<dyn Renew>));
        }
        all
    }

    /// One warning for each certificate of the proxy's own that has expired.
    pub fn expired(&self) -> impl Iterator<Item = String> {
        let has_expired = |expiry: Option<i64>| {
            expiry.is_some_and(|expiry| expiry < kwitness_events::Timestamp::now().millis() / 1000)
        };
        let targets = self.clusters.iter().filter(move |cluster| {
            has_expired(cluster.identities.target_tls.as_ref().and_then(|tls| tls.expiry()))
        });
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
