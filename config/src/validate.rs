//! Checks that span several keys. Nothing here touches the network or other files.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use kwitness_events::{Redaction, Scope};

use crate::names::check_name;
use crate::{
    AuditRule, ClientAuth, Config, DeliveryMode, Error, Gateway, OAuth, Settings, VirtualCluster,
};

const MAX_BROKER_PORTS: i32 = 4096;

/// Returns the warnings about a valid configuration, or the first error.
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
    let (mut ports, mut sni_gateways) = (Ports::default(), Vec::new());
    ports.claim_one(&config.management.listen, "management.listen", document)?;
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
            let path = format!("{path}.gateways.{index}");
            check_gateway(gateway, &path, document)?;
            match gateway.sni {
                Some(_) => check_sni(gateway, &path, &mut sni_gateways, &mut ports, document)?,
                None => check_ports(gateway, &path, &mut ports, document)?,
            }
            warnings.extend(shared_identity_warning(cluster, gateway));
        }
        check_oauth(&cluster.oauth, &format!("{path}.oauth"), document)?;
        crate::validate_identity::check(cluster, &path, document, &mut warnings)?;
    }
    for (index, rule) in config.audit.rules.iter().enumerate() {
        check_rule(rule, &format!("audit.rules.{index}"), document)?;
    }
    if config.audit.queue_size.0 < 4096 {
        return Err(document
            .error("audit.queueSize", "the queue needs at least 4KiB; give a unit, as in 64MiB"));
    }
    match &config.audit.journal {
        Some(journal) if journal.max_size.0 < 4096 => {
            return Err(document.error(
                "audit.journal.maxSize",
                "the journal needs at least 4KiB; give a unit, as in 10GiB",
            ));
        }
        None if config.audit.delivery == DeliveryMode::Strict => {
            return Err(document.error("audit.delivery", "strict delivery needs audit.journal"));
        }
        None if config.audit.signing_key.is_some() => {
            warnings.push("without audit.journal each restart begins a new hash chain, so verify cannot tell a crash from the removal of a process's last events".into());
        }
        _ => {}
    }
    if config.audit.enabled && config.audit.emitters.is_empty() {
        warnings.push("audit.emitters is empty, so events go nowhere".into());
    }
    Ok(warnings)
}

fn check_rule(rule: &AuditRule, path: &str, document: &Settings) -> Result<(), Error> {
    if let Some(kind) = rule.events.iter().flatten().find(|kind| kind.scope() == Scope::Process) {
        return Err(document.error(
            &format!("{path}.events"),
            format!("{} is always recorded: rules apply to session events", kind.name()),
        ));
    }
    if rule.omit.is_empty() {
        return Ok(());
    }
    let schema = kwitness_events::schema::events();
    let groups =
        schema["$defs"].as_object().into_iter().flat_map(|definitions| definitions.values());
    let fields: Vec<_> = groups
        .filter_map(|group| group["properties"].as_object())
        .flat_map(|fields| fields.keys().map(String::as_str))
        .collect();
    for field in rule.omit.iter().filter_map(|path| path.split('.').next()) {
        let wrong = |cause| Err(document.error(&format!("{path}.omit"), cause));
        if Redaction::KEPT.contains(&field) {
            return wrong(format!(
                "`{field}` cannot be omitted: it is needed to order, count and verify events"
            ));
        } else if !fields.contains(&field) {
            return wrong(Error::unknown_name("field", field, &fields));
        }
    }
    Ok(())
}

fn shared_identity_warning(cluster: &VirtualCluster, gateway: &Gateway) -> Option<String> {
    let has_identity =
        cluster.target.tls.as_ref().is_some_and(|tls| tls.cert.is_some() || tls.keystore.is_some());
    let checks_clients =
        gateway.tls.as_ref().is_some_and(|tls| tls.client_auth() == ClientAuth::Required);
    let is_relayed = cluster.target.client_identity.is_none() && gateway.sasl.is_none();
    (has_identity && is_relayed && !checks_clients).then(|| {
        format!(
            "the gateway on {} lends the proxy's identity to unauthenticated clients: unless the brokers of {} \
             require SASL, anyone who connects gets the rights of the proxy's certificate; set tls.clientAuth: required",
            gateway.listen, cluster.name
        )
    })
}

fn check_oauth(oauth: &OAuth, path: &str, document: &Settings) -> Result<(), Error> {
    let wrong = |key: &str, cause: &str| Err(document.error(&format!("{path}.{key}"), cause));
    match (&oauth.jwks_url, &oauth.jwks_file) {
        (Some(_), Some(_)) => wrong("jwksFile", "give either jwksUrl or jwksFile"),
        (Some(url), _) if !url.starts_with("https://") && !url.starts_with("http://") => wrong(
            "jwksUrl",
            "the URL must start with https:// or http://; a file goes under jwksFile",
        ),
        (None, None) if oauth.issuer.is_some() || !oauth.audience.is_empty() => {
            wrong("", "issuer and audience are checked only with a jwksUrl or jwksFile")
        }
        _ if oauth.principal_claims.is_empty() => {
            wrong("principalClaims", "name at least one claim")
        }
        _ => Ok(()),
    }
}

fn check_gateway(gateway: &Gateway, path: &str, document: &Settings) -> Result<(), Error> {
    let wrong = |key: &str, cause: &str| Err(document.error(&format!("{path}.{key}"), cause));
    if gateway.listen.port == 0 || gateway.advertised_port == Some(0) {
        return wrong("listen", "a gateway needs a fixed port, not 0");
    }
    if gateway.advertised_host.as_ref().is_some_and(|host| is_wildcard(&host.0)) {
        return wrong(
            "advertisedHost",
            "clients cannot connect to a wildcard address; name the host they reach",
        );
    }
    if gateway.proxy_protocol.as_ref().is_some_and(|protocol| protocol.trusted.is_empty()) {
        return wrong("proxyProtocol.trusted", "name the networks of the load balancers");
    }
    Ok(())
}

fn check_sni<'a>(
    gateway: &'a Gateway,
    path: &str,
    earlier: &mut Vec<&'a Gateway>,
    claimed: &mut Ports,
    document: &Settings,
) -> Result<(), Error> {
    let wrong = |key: &str, cause: &str| Err(document.error(&format!("{path}.{key}"), cause));
    let Some(sni) = &gateway.sni else { return Ok(()) };
    let has_names = [!sni.bootstrap.0.is_empty(), sni.brokers != Default::default()];
    if sni.keep_broker_names && has_names.contains(&true) {
        return wrong("sni", "with keepBrokerNames, leave out `bootstrap` and `brokers`");
    } else if !sni.keep_broker_names && has_names.contains(&false) {
        return wrong("sni", "give both `bootstrap` and `brokers`, or set keepBrokerNames");
    }
    if gateway.tls.is_none() {
        return wrong("sni", "routing by server name needs `tls`");
    }
    if gateway.broker_ports.is_some()
        || !gateway.node_ids.is_empty()
        || gateway.advertised_host.is_some()
    {
        return wrong(
            "sni",
            "with sni, brokers are told apart by host name and not by port: leave out brokerPorts, nodeIds and advertisedHost",
        );
    }
    let sharers: Vec<_> = earlier.iter().filter(|other| other.listen == gateway.listen).collect();
    if sharers.iter().any(|other| other.proxy_protocol != gateway.proxy_protocol) {
        return wrong("proxyProtocol", "gateways that share a port must agree on proxyProtocol");
    }
    let takes = |sni: &crate::Sni, name: &str| {
        sni.bootstrap.0.eq_ignore_ascii_case(name) || sni.brokers.node_of(name).is_some()
    };
    let clashes = |a: &crate::Sni, b: &crate::Sni| {
        takes(a, &b.bootstrap.0.to_lowercase()) || takes(a, &b.brokers.host_of(1))
    };
    if sharers
        .iter()
        .filter_map(|other| other.sni.as_ref())
        .filter(|other| !other.keep_broker_names)
        .any(|other| clashes(sni, other) || clashes(other, sni))
    {
        return wrong("sni", "another gateway on this port uses the same host names");
    }
    if sharers.is_empty() {
        claimed.claim_one(&gateway.listen, &format!("{path}.listen"), document)?;
    }
    earlier.push(gateway);
    Ok(())
}

fn check_ports(
    gateway: &Gateway,
    path: &str,
    claimed: &mut Ports,
    document: &Settings,
) -> Result<(), Error> {
    let wrong = |key: &str, cause: &str| Err(document.error(&format!("{path}.{key}"), cause));
    let (listen, ports) = (&gateway.listen, gateway.ports());
    claimed.claim_one(listen, &format!("{path}.listen"), document)?;
    let fits = |shift: i32| {
        ports.start().saturating_add(shift) >= 1
            && ports.end().saturating_add(shift) <= u16::MAX.into()
    };
    if !fits(0) || !fits(gateway.port_shift()) {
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
    fn claim_one(
        &mut self,
        address: &crate::Address,
        key: &str,
        document: &Settings,
    ) -> Result<(), Error> {
        self.claim(&address.host, address.port.into()..=address.port.into(), key, document)
    }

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
