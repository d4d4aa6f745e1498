//! Checks that the sections about logins and identities fit together.

use std::time::Duration;

use crate::{ClientAuth, Error, Gateway, Mechanism, Settings, VirtualCluster};

/// `path` is that of the virtual cluster.
pub(crate) fn check(
    cluster: &VirtualCluster,
    path: &str,
    document: &Settings,
    warnings: &mut Vec<String>,
) -> Result<(), Error> {
    let wrong = |key: &str, cause: &str| document.error(&format!("{path}.{key}"), cause);
    let target = &cluster.target;
    if let Some(login) = &target.sasl {
        login.check().map_err(|(key, cause)| wrong(&format!("target.sasl.{key}"), &cause))?;
        if target.tls.is_none() && is_readable_on_the_wire(login.mechanism) {
            warnings.push(format!(
                "the proxy's {} login to {} can be read on the network; set target.tls",
                login.mechanism.name(),
                cluster.name
            ));
        }
    }
    check_client_identity(cluster).map_err(|(key, cause)| wrong(key, cause))?;
    for (index, gateway) in cluster.gateways.iter().enumerate() {
        check_gateway(cluster, gateway, warnings)
            .map_err(|(key, cause)| wrong(&format!("gateways.{index}.{key}"), cause))?;
    }
    if cluster.lends_rights_without_policy() {
        return Err(wrong(
            "authorization",
            "every client would have the proxy's own rights at the brokers; add an enforced \
             `authorization` policy, or use clientIdentity.certificate or clientIdentity.credentials",
        ));
    }
    Ok(())
}

type Checked = Result<(), (&'static str, &'static str)>;

fn check_client_identity(cluster: &VirtualCluster) -> Checked {
    let Some(identity) = &cluster.target.client_identity else { return Ok(()) };
    let given =
        [identity.certificate.is_some(), identity.credentials.is_some(), identity.shared.is_some()];
    if given.into_iter().filter(|is_given| *is_given).count() != 1 {
        return Err((
            "target.clientIdentity",
            "give exactly one of `certificate`, `credentials` and `shared: {}`",
        ));
    }
    match &identity.certificate {
        Some(_) if cluster.target.tls.is_none() => {
            Err(("target.clientIdentity.certificate", "certificates need `target.tls`"))
        }
        Some(certificate) if certificate.lifetime.0 < Duration::from_secs(2) => {
            Err(("target.clientIdentity.certificate.lifetime", "the lifetime must be at least 2s"))
        }
        _ => Ok(()),
    }
}

fn check_gateway(
    cluster: &VirtualCluster,
    gateway: &Gateway,
    warnings: &mut Vec<String>,
) -> Checked {
    let client_auth = gateway.tls.as_ref().map_or(ClientAuth::Off, |tls| tls.client_auth());
    if gateway.tls.as_ref().is_some_and(|tls| !tls.crl.is_empty()) && client_auth == ClientAuth::Off
    {
        return Err(("tls.crl", "revocation lists apply to client certificates; set `clientCa`"));
    }
    let identity = cluster.target.client_identity.as_ref();
    let Some(sasl) = &gateway.sasl else {
        if identity.is_some_and(|identity| identity.shared.is_none())
            && client_auth == ClientAuth::Off
        {
            warnings.push(format!(
                "the gateway on {} asks for neither a certificate nor a login, so clientIdentity has no proven name for its clients",
                gateway.listen
            ));
        }
        return Ok(());
    };
    let takes_tokens = sasl.mechanisms.contains(&Mechanism::OAuthBearer);
    let takes_passwords = sasl.mechanisms.iter().any(|other| *other != Mechanism::OAuthBearer);
    let oauth = &cluster.oauth;
    if sasl.mechanisms.is_empty() {
        return Err(("sasl.mechanisms", "name at least one mechanism"));
    } else if takes_passwords && sasl.users_file.is_none() {
        return Err(("sasl", "PLAIN and SCRAM need a `usersFile`; `kwitness user add` creates it"));
    } else if takes_tokens && oauth.jwks_url.is_none() && oauth.jwks_file.is_none() {
        return Err(("sasl.mechanisms", "OAUTHBEARER needs `oauth.jwksUrl` or `oauth.jwksFile`"));
    } else if sasl.session_lifetime.is_some_and(|lifetime| lifetime.0 < Duration::from_secs(1)) {
        return Err((
            "sasl.sessionLifetime",
            "the lifetime must be at least 1s; leave it out for no limit",
        ));
    } else if identity.is_none() && cluster.target.sasl.is_some() {
        return Err((
            "sasl",
            "a login that the proxy checks cannot be relayed to the brokers; set `target.clientIdentity`",
        ));
    }
    let exposed = sasl.mechanisms.iter().filter(|mechanism| is_readable_on_the_wire(**mechanism));
    warnings.extend(exposed.filter(|_| gateway.tls.is_none()).map(|mechanism| {
        format!(
            "the gateway on {} takes {} without TLS, so its clients' credentials can be read on the network",
            gateway.listen,
            mechanism.name()
        )
    }));
    if takes_tokens && oauth.audience.is_empty() {
        warnings.push(format!(
            "the gateway on {} accepts tokens that were issued for any service; set oauth.audience",
            gateway.listen
        ));
    }
    Ok(())
}

fn is_readable_on_the_wire(mechanism: Mechanism) -> bool {
    matches!(mechanism, Mechanism::Plain | Mechanism::OAuthBearer)
}
