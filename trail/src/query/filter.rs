//! Which events a query wants.

use std::net::SocketAddr;

use kwitness_config::{Glob, Network};
use kwitness_events::{Fields, Timestamp};
use memchr::memmem::Finder;

use super::Place;

/// An event must match every field that is given, and of a list, any one item.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Patterns. `User:` may be left out.
    pub principals: Vec<String>,
    /// Patterns.
    pub topics: Vec<String>,
    pub partition: Option<i32>,
    pub offset: Option<i64>,
    pub events: Vec<String>,
    pub actions: Vec<String>,
    /// A session id, or its start.
    pub session: Option<String>,
    pub peers: Vec<Peer>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub enum Peer {
    Network(Network),
    Socket(SocketAddr),
    Pseudonym(String),
}

impl std::str::FromStr for Peer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(address) => Ok(Self::Socket(address)),
            _ if text.starts_with("p-") => Ok(Self::Pseudonym(text.into())),
            _ => text.trim_matches(['[', ']']).parse().map(Self::Network),
        }
    }
}

pub(super) struct Prepared {
    filter: Filter,
    principals: Vec<Glob>,
    topics: Vec<Glob>,
    /// The pseudonyms among the peers, of which a network can give many.
    peer_pseudonyms: foldhash::HashSet<String>,
    period: [Option<String>; 2],
    /// A line must hold one of each group, which is much quicker to see than to parse it.
    needles: Vec<Vec<Finder<'static>>>,
    line_start: Finder<'static>,
    coalesced: Finder<'static>,
}

impl Filter {
    pub(super) fn prepare(mut self) -> Prepared {
        let mut peer_pseudonyms = foldhash::HashSet::default();
        self.peers.retain(|peer| {
            let Peer::Pseudonym(pseudonym) = peer else { return true };
            peer_pseudonyms.insert(pseudonym.clone());
            false
        });
        // The longest part that no JSON writer would escape.
        let needle = |pattern: &String| {
            let part = pattern
                .split(|c: char| !c.is_ascii_alphanumeric() && !"-_.:".contains(c))
                .max_by_key(|part| part.len());
            Finder::new(part.unwrap_or_default()).into_owned()
        };
        let groups = [&self.principals[..], &self.topics, self.session.as_slice()]
            .into_iter()
            .filter(|patterns| !patterns.is_empty());
        let globs =
            |patterns: &[String]| patterns.iter().flat_map(|pattern| pattern.parse()).collect();
        Prepared {
            needles: groups.map(|patterns| patterns.iter().map(needle).collect()).collect(),
            principals: globs(&self.principals),
            topics: globs(&self.topics),
            peer_pseudonyms,
            period: [self.since, self.until].map(|time| time.map(|time| time.to_string())),
            line_start: Finder::new("{\"timestamp\":"),
            coalesced: Finder::new("\"firstTimestamp\""),
            filter: self,
        }
    }
}

impl Prepared {
    /// Whether a line that starts well is whole, without parsing it. `rest` follows its stamp.
    pub fn is_one_event(&self, line: &[u8], rest: &[u8]) -> bool {
        line.ends_with(b"\"}") && self.line_start.find(rest).is_none()
    }

    pub fn may_match(&self, line: &[u8], place: Place) -> bool {
        let [since, until] = self.period.each_ref().map(|time| time.as_deref().map(str::as_bytes));
        any(&self.filter.events, |event| event == place.event)
            && since.is_none_or(|since| place.timestamp >= since)
            && until
                .is_none_or(|until| place.timestamp <= until || self.coalesced.find(line).is_some())
            && self
                .needles
                .iter()
                .all(|group| group.iter().any(|needle| needle.find(line).is_some()))
    }

    /// Whether [`Self::may_match`] leaves anything open.
    pub fn needs_fields(&self) -> bool {
        let Filter { partition, offset, actions, peers, until, .. } = &self.filter;
        !(self.needles.is_empty()
            && actions.is_empty()
            && peers.is_empty()
            && self.peer_pseudonyms.is_empty())
            || partition.is_some()
            || offset.is_some()
            || until.is_some()
    }

    pub fn matches(&self, event: &Fields) -> bool {
        let filter = &self.filter;
        let (principal, began) = (
            &*event.principal,
            if event.first_timestamp.is_empty() {
                &event.timestamp
            } else {
                &event.first_timestamp
            },
        );
        any(&filter.events, |name| **name == *event.event)
            && filter.partition.is_none_or(|partition| event.partition == Some(partition))
            && filter.offset.is_none_or(|offset| touches(event, offset))
            && any(&self.principals, |glob| {
                !principal.is_empty()
                    && (glob.matches(principal)
                        || principal.strip_prefix("User:").is_some_and(|name| glob.matches(name)))
            })
            && any(&self.topics, |glob| event.topic().is_some_and(|topic| glob.matches(topic)))
            && any(&filter.actions, |action| action.eq_ignore_ascii_case(&event.action))
            && filter.session.as_ref().is_none_or(|start| {
                !event.session_id.is_empty() && event.session_id.starts_with(start)
            })
            && self.matches_peer(&event.peer_address)
            && filter.since.is_none_or(|since| {
                event.timestamp.parse().is_ok_and(|time: Timestamp| time >= since)
            })
            && filter
                .until
                .is_none_or(|until| began.parse().is_ok_and(|time: Timestamp| time <= until))
    }

    fn matches_peer(&self, address: &str) -> bool {
        let (peers, pseudonyms) = (&self.filter.peers, &self.peer_pseudonyms);
        let is = |peer: &Peer| match (peer, address.parse::<SocketAddr>()) {
            (Peer::Network(network), Ok(address)) => network.contains(address.ip()),
            (Peer::Socket(own), Ok(address)) => *own == address,
            _ => false,
        };
        peers.is_empty() && pseudonyms.is_empty()
            || peers.iter().any(is)
            || pseudonyms.contains(address)
            || address.rsplit_once(':').is_some_and(|(host, _)| pseudonyms.contains(host))
    }
}

/// A cut-off batch may have shown the record, and a deletion removes all below its offset.
fn touches(event: &Fields, offset: i64) -> bool {
    let mut ranges =
        event.offsets.iter().chain(&event.partial_offsets).filter_map(|range| range.known());
    ranges.any(|range| (range.first..=range.last).contains(&offset))
        || event.before_offset.is_some_and(|before| offset < before || before < 0)
}

fn any<T>(choices: &[T], is_match: impl Fn(&T) -> bool) -> bool {
    choices.is_empty() || choices.iter().any(is_match)
}
