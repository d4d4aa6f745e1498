//! Detects a search for a real name or address in a trail that has only pseudonyms. Without this
//! check, such a search would report that the user did nothing.

use kwitness_events::{Fields, Kind};

use crate::filter::{Filter, Peer, is_pseudonym, is_real_name, without_kind};
use crate::header::Header;

/// Notices that a query asks for a real name or address where the trail has pseudonyms.
pub(super) struct PseudonymCheck {
    asks_for_name: bool,
    asks_for_address: bool,
    /// The number of events since the last start-up or reload.
    events_seen: u64,
    /// What the trail was found to have pseudonyms for: "principals" or "addresses".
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

    /// Whether to parse this event and look for pseudonyms. Parsing all events would make the query
    /// several times slower. So this picks the events after a start-up or reload, where pseudonyms
    /// can be turned on, and a sample of the rest.
    pub fn wants(&mut self, header: &Header) -> bool {
        let may_change = header.is(Kind::ProxyStartup) || header.is(Kind::ConfigReload);
        self.events_seen = if may_change { 0 } else { self.events_seen + 1 };
        (self.asks_for_name || self.asks_for_address)
            && self.hidden.is_none()
            && (self.events_seen < 512 || self.events_seen.is_multiple_of(251))
    }

    pub fn see_file(&mut self, file: &kwitness_archive::FileEntry) {
        if self.asks_for_name && file.has_pseudonymous_principals {
            self.hidden = Some("principals");
        } else if self.asks_for_address && file.has_pseudonymous_addresses {
            self.hidden = Some("addresses");
        }
    }

    pub fn see(&mut self, event: &Fields) {
        if self.asks_for_name && is_pseudonym(without_kind(&event.principal)) {
            self.hidden = Some("principals");
        } else if self.asks_for_address && event.peer_address.starts_with("p-") {
            self.hidden = Some("addresses");
        }
    }
}
