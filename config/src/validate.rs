//! Checks that span several keys. Nothing here touches the network or other files.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::{Config, Error, Gateway, Settings};

const MAX_BROKER_PORTS: i32 = 4096;

/// Returns the warnings.
pub(crate) fn validate(config: &Config, document: &Settings) -> Result<Vec<String>, Error> {
    let mut warnings = Vec::new();
    if let Some(version @ (0 | 2..)) = config.version {
        return Err(
            document.error("version", format!("this release reads version 1, not {version}"))
        );
    }
    if config.virtual_clusters.is_empty() {
        return Err(document.error("virtualClusters", "name at least one virtual cluster"));
    }
    let mut ports = Ports::default();
    let management = &config.management.listen;
    ports.claim(
        &management.host,
        management.port.into()..=management.port.into(),
        "management.listen",
        document,
    )?;
    for (index, cluster) in config.virtual_clusters.iter().enumerate() {
        let path = format!("virtualClusters.{index}");
        let wrong_name = |cause: String| document.error(&format!("{path}.name"), cause);
        check_name(&cluster.name).map_err(wrong_name)?;
        if config.virtual_clusters[..index].iter().any(|other| other.name == cluster.name) {
            return Err(wrong_name(format!("two virtual clusters are named `{}`", cluster.name)));
        }
        if cluster.gateways.is_empty() {
            return Err(document.error(&format!("{path}.gateways"), "name at least one gateway"));
        }
        for (index, gateway) in cluster.gateways.iter().enumerate() {
            check_gateway(gateway, &format!("{path}.gateways.{index}"), &mut ports, document)?;
        }
    }
    if config.audit.queue_size.0 < 4096 {
        return Err(document
            .error("audit.queueSize", "the queue needs at least 4KiB; give a unit, as in 64MiB"));
    }
    if config.audit.emitters.is_empty() {
        warnings.push("audit.emitters is empty, so events go nowhere".into());
    }
    Ok(warnings)
}

/// Names become metric labels and file names.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '.' | '-' | '_'));
    match name.len() {
        1..=100 if is_plain => Ok(()),
        _ => Err(format!("the name `{name}` must be 1 to 100 letters, digits, `.`, `-` or `_`")),
    }
}

fn check_gateway(
    gateway: &Gateway,
    path: &str,
    claimed: &mut Ports,
    document: &Settings,
) -> Result<(), Error> {
    let wrong = |key: &str, cause: &str| Err(document.error(&format!("{path}.{key}"), cause));
    let (listen, ports) = (&gateway.listen, gateway.ports());
    if listen.port == 0 {
        return wrong("listen", "a gateway needs a fixed port, not 0");
    }
    if gateway.advertised_host.as_ref().is_some_and(|host| is_wildcard(&host.0)) {
        return wrong(
            "advertisedHost",
            "clients cannot connect to a wildcard address; name the host they reach",
        );
    }
    claimed.claim(
        &listen.host,
        listen.port.into()..=listen.port.into(),
        &format!("{path}.listen"),
        document,
    )?;
    if *ports.start() < 1 || *ports.end() > u16::MAX.into() {
        return wrong("brokerPorts", "broker ports must lie between 1 and 65535");
    }
    let count = ports.end() - ports.start() + 1;
    if count > MAX_BROKER_PORTS {
        return wrong(
            "brokerPorts",
            &format!("{count} broker ports are more than the limit of {MAX_BROKER_PORTS}"),
        );
    }
    if gateway.listed_nodes() > count {
        return wrong(
            "nodeIds",
            &format!("{} node ids do not fit {count} broker ports", gateway.listed_nodes()),
        );
    }
    for (index, span) in gateway.node_ids.iter().enumerate() {
        if gateway.node_ids[..index].iter().any(|other| overlap(&other.0, &span.0)) {
            return wrong("nodeIds", "a node id is listed twice");
        }
    }
    claimed.claim(&listen.host, ports, &format!("{path}.brokerPorts"), document)
}

/// The ports that the configuration binds, each with its host and its key.
#[derive(Default)]
struct Ports(Vec<(String, RangeInclusive<i32>, String)>);

impl Ports {
    fn claim(
        &mut self,
        host: &str,
        ports: RangeInclusive<i32>,
        key: &str,
        document: &Settings,
    ) -> Result<(), Error> {
        for (other_host, other_ports, other_key) in &self.0 {
            let same_host = host == other_host || is_wildcard(host) || is_wildcard(other_host);
            if same_host && overlap(&ports, other_ports) {
                let port = ports.start().max(other_ports.start());
                return Err(
                    document.error(key, format!("port {port} is also taken by {other_key}"))
                );
            }
        }
        self.0.push((host.into(), ports, key.into()));
        Ok(())
    }
}

fn is_wildcard(host: &str) -> bool {
    host.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified())
}

fn overlap(a: &RangeInclusive<i32>, b: &RangeInclusive<i32>) -> bool {
    a.start() <= b.end() && b.start() <= a.end()
}
