//! Lets a filter with real names and addresses match a trail that has pseudonyms.

use std::net::IpAddr;

use kwitness_events::Pseudonyms;

use super::{Filter, Peer};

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

pub(crate) fn without_kind(principal: &str) -> &str {
    ["User:", "DelegationToken:"]
        .iter()
        .find_map(|kind| principal.strip_prefix(kind))
        .unwrap_or(principal)
}

/// Whether the pattern can miss a principal because a pseudonym stands in its place.
pub(crate) fn is_real_name(pattern: &str) -> bool {
    let name = without_kind(pattern);
    !matches!(name, "*" | "ANONYMOUS" | "p-*") && !is_pseudonym(name)
}

pub(crate) fn is_pseudonym(text: &str) -> bool {
    Pseudonyms::is_tag(text)
}
