//! The host name under which a TLS client reached a gateway that has no `advertisedHost`.
//!
//! A client that verifies host names can only follow Metadata to a host that the certificate covers.
//! Most clients say which name they used, as the TLS server name. Java leaves that out for a name
//! without a dot, such as `localhost`, so such a name is inferred from the certificate. It must
//! resolve to the address that the client connected to, because a client that verifies nothing may
//! have used that address and know no name.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::tls;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const RESOLVED_FOR: Duration = Duration::from_secs(60);

/// `None` when the client is to be told `dialled` itself. `certificate` is the gateway's, in DER.
pub(super) async fn certified_name(
    certificate: &[u8],
    server_name: Option<&str>,
    dialled: IpAddr,
) -> Option<String> {
    if let Some(name) = server_name {
        return tls::covers(certificate, name).then(|| name.into());
    }
    if tls::covers(certificate, &dialled.to_string()) {
        return None;
    }
    for name in tls::host_names(certificate) {
        let is_plain_label = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        if is_plain_label && resolves_to(&name, dialled).await {
            return Some(name);
        }
    }
    None
}

/// The names come from the gateways' own certificates, so no client can fill or change the cache.
async fn resolves_to(name: &str, wanted: IpAddr) -> bool {
    static CACHE: Mutex<BTreeMap<String, (Vec<IpAddr>, Instant)>> =
        Mutex::const_new(BTreeMap::new());
    let mut cache = CACHE.lock().await;
    cache.retain(|_, (_, resolved)| resolved.elapsed() < RESOLVED_FOR);
    if !cache.contains_key(name) {
        let found = timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host((name, 0))).await;
        let addresses = found.into_iter().flatten().flatten().map(|socket| socket.ip()).collect();
        cache.insert(name.into(), (addresses, Instant::now()));
    }
    cache.get(name).is_some_and(|(addresses, _)| addresses.contains(&wanted))
}
