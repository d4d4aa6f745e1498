//! Asking for a real name or address in a trail that holds pseudonyms.

use std::net::IpAddr;

use kwitness_events::{Fields, Pseudonyms};

use super::{Filter, Peer, Place};

/// A pseudonym cannot be reversed, so one is computed for every address of a network.
const MAX_ADDRESSES: usize = 1 << 16;

impl Filter {
    /// Also matches the pseudonyms that `key` gives to the principals and peers. The real ones
    /// still match, because a trail can start before pseudonyms were turned on.
    pub fn with_pseudonyms(mut self, key: &[u8]) -> Result<Self, String> {
        let pseudonyms = Pseudonyms { key: key.into(), principals: true, addresses: true };
        for name in self.principals.clone().iter().filter(|name| is_real_name(name)) {
            if name.contains(['*', '?']) {
                return Err(format!(
                    "`{name}` has a wildcard, but only a whole name has a pseudonym"
                ));
            }
            self.principals.push(pseudonyms.of_name(name));
        }
        for peer in self.peers.clone() {
            let addresses: Vec<_> = match peer {
                Peer::Socket(address) => vec![address.to_string()],
                Peer::Network(network) => network
                    .addresses()
                    .take(MAX_ADDRESSES + 1)
                    .map(|ip: IpAddr| ip.to_string())
                    .collect(),
                Peer::Pseudonym(_) => Vec::new(),
            };
            if addresses.len() > MAX_ADDRESSES {
                return Err(format!(
                    "with pseudonyms, a network may have at most {MAX_ADDRESSES} addresses, as a /16 does"
                ));
            }
            self.peers.extend(
                addresses.iter().map(|address| Peer::Pseudonym(pseudonyms.of_address(address))),
            );
        }
        Ok(self)
    }
}

fn without_kind(principal: &str) -> &str {
    ["User:", "DelegationToken:"]
        .iter()
        .find_map(|kind| principal.strip_prefix(kind))
        .unwrap_or(principal)
}

/// Whether the pattern can miss a principal because a pseudonym stands in its place.
fn is_real_name(pattern: &str) -> bool {
    let name = without_kind(pattern);
    !matches!(name, "*" | "ANONYMOUS" | "p-*") && !is_pseudonym(name)
}

fn is_pseudonym(text: &str) -> bool {
    text.strip_prefix("p-")
        .is_some_and(|tag| tag.len() == 24 && tag.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Notices that a query asks for a real name or address where the trail has pseudonyms.
pub(super) struct PseudonymCheck {
    asks_for_name: bool,
    asks_for_address: bool,
    /// Since the last start or reload.
    events_seen: u64,
    /// What has been found to be hidden: "principals" or "addresses".
    pub hidden: Option<&'static str>,
}

impl PseudonymCheck {
    pub fn new(filter: &Filter) -> Self {
        let names = &filter.principals;
        let has_tag = |peer: &Peer| matches!(peer, Peer::Pseudonym(_));
        Self {
            asks_for_name: names.iter().any(|name| is_real_name(name))
                && !names.iter().any(|name| is_pseudonym(without_kind(name))),
            asks_for_address: !filter.peers.is_empty() && !filter.peers.iter().any(has_tag),
            events_seen: 0,
            hidden: None,
        }
    }

    /// Parsing every event would take several times as long as the query. So this looks at the
    /// events that follow a start or a reload, where pseudonyms can be turned on, and at a sample
    /// of the rest.
    pub fn wants(&mut self, place: Place) -> bool {
        let may_change = matches!(place.event, "ProxyStartup" | "ConfigReload");
        self.events_seen = if may_change { 0 } else { self.events_seen + 1 };
        (self.asks_for_name || self.asks_for_address)
            && self.hidden.is_none()
            && (self.events_seen < 512 || self.events_seen.is_multiple_of(251))
    }

    pub fn see(&mut self, event: &Fields) {
        if self.asks_for_name && is_pseudonym(without_kind(&event.principal)) {
            self.hidden = Some("principals");
        } else if self.asks_for_address && event.peer_address.starts_with("p-") {
            self.hidden = Some("addresses");
        }
    }
}
