//! A [`Filter`] prepared for testing many events.
//!
//! Parsing is the expensive step, so there are three tests of rising cost. `rules_out` looks at a
//! block of lines, `may_match` at one unparsed line, and `matches` at the parsed fields. Only the
//! last is exact. The first two may let through an event that does not match, but never reject one
//! that does.

use std::net::SocketAddr;
use std::sync::Arc;

use kwitness_archive::{TextTest, Wanted};
use kwitness_config::Glob;
use kwitness_events::{Fields, Timestamp};
use memchr::memmem::Finder;

use super::{Filter, Peer};
use crate::header::Header;

pub(crate) struct Matcher {
    filter: Filter,
    principals: Vec<Glob>,
    topics: Vec<Glob>,
    /// The peers that are pseudonyms. They are in a set because one network expands to thousands.
    peer_pseudonyms: foldhash::HashSet<String>,
    period: [Option<String>; 2],
    /// Substrings that a matching line must contain, at least one from each group. Searching for
    /// them is much faster than parsing.
    needles: Vec<Vec<Finder<'static>>>,
    coalesced: Finder<'static>,
}

/// What a source knows of consecutive events before it has parsed them.
pub(crate) struct Block<'a> {
    /// The events' JSON lines.
    pub text: &'a [u8],
    /// The lowest and the highest `timestamp`, as kwitness writes them.
    pub earliest: &'a [u8],
    pub latest: &'a [u8],
    /// Whether [`Matcher::wants_event`] is true for any of the events.
    pub has_wanted_event: bool,
}

impl Filter {
    /// The same tests, for an archive to apply to its index and its columns.
    pub fn for_archive(&self) -> Wanted {
        let matcher = Arc::new(Matcher::new(self.clone()));
        let test = |is_unset: bool, test: fn(&Matcher, &str) -> bool| {
            let matcher = matcher.clone();
            (!is_unset).then(|| Box::new(move |text: &str| test(&matcher, text)) as TextTest)
        };
        Wanted {
            event: test(self.events.is_empty(), Matcher::wants_event),
            principal: test(self.principals.is_empty(), Matcher::matches_principal),
            topic: test(self.topics.is_empty(), Matcher::matches_topic),
            action: test(self.actions.is_empty(), Matcher::matches_action),
            session: test(self.session.is_none(), Matcher::matches_session),
            peer: test(self.peers.is_empty(), Matcher::matches_peer),
            partition: self.partition.map(i64::from),
            offset: self.offset,
            since: self.since.map(Timestamp::micros),
            until: self.until.map(Timestamp::micros),
            except: Default::default(),
        }
    }
}

impl Matcher {
    pub fn new(mut filter: Filter) -> Self {
        let mut peer_pseudonyms = foldhash::HashSet::default();
        filter.peers.retain(|peer| {
            let Peer::Pseudonym(pseudonym) = peer else { return true };
            peer_pseudonyms.insert(pseudonym.clone());
            false
        });
        // Use the pattern's longest part that has no wildcard and that no JSON writer would escape.
        let needle = |pattern: &String| {
            let part = pattern
                .split(|c: char| !c.is_ascii_alphanumeric() && !"-_.:".contains(c))
                .max_by_key(|part| part.len());
            Finder::new(part.unwrap_or_default()).into_owned()
        };
        let groups = [&filter.principals[..], &filter.topics, filter.session.as_slice()]
            .into_iter()
            .filter(|patterns| !patterns.is_empty());
        let globs =
            |patterns: &[String]| patterns.iter().flat_map(|pattern| pattern.parse()).collect();
        Self {
            needles: groups.map(|patterns| patterns.iter().map(needle).collect()).collect(),
            principals: globs(&filter.principals),
            topics: globs(&filter.topics),
            peer_pseudonyms,
            period: [filter.since, filter.until].map(|time| time.map(|time| time.to_string())),
            coalesced: Finder::new("\"firstTimestamp\""),
            filter,
        }
    }

    /// A quick test that needs no parsing. `false` is certain, and `true` means "perhaps".
    pub fn may_match(&self, line: &[u8], header: &Header) -> bool {
        self.wants_event(header.name) && self.may_be_in(line, header.timestamp, header.timestamp)
    }

    pub fn wants_event(&self, name: &str) -> bool {
        any(&self.filter.events, |event| event == name)
    }

    /// Whether [`Self::rules_out`] can ever be true for this filter.
    pub fn can_rule_out_blocks(&self) -> bool {
        !self.filter.events.is_empty() || !self.needles.is_empty() || self.period != [None, None]
    }

    /// Whether a source may skip the block: none of its events can match, and neither end of the
    /// period falls inside it.
    pub fn rules_out(&self, block: &Block) -> bool {
        let times = block.earliest..=block.latest;
        let holds_end = self.period.iter().flatten().any(|end| times.contains(&end.as_bytes()));
        let may_match =
            || block.has_wanted_event && self.may_be_in(block.text, block.earliest, block.latest);
        !holds_end && !may_match()
    }

    /// Whether `text`, which is one or more events between the two times, can hold a match.
    fn may_be_in(&self, text: &[u8], earliest: &[u8], latest: &[u8]) -> bool {
        let [since, until] = self.period.each_ref().map(|time| time.as_deref().map(str::as_bytes));
        // A coalesced event that is stamped after the period may have begun within it.
        since.is_none_or(|since| latest >= since)
            && until.is_none_or(|until| earliest <= until || self.coalesced.find(text).is_some())
            && self
                .needles
                .iter()
                .all(|group| group.iter().any(|needle| needle.find(text).is_some()))
    }

    /// Whether [`Self::matches`] has to be asked after [`Self::may_match`].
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
            && self.matches_principal(principal)
            && event.topic().map_or(self.topics.is_empty(), |topic| self.matches_topic(topic))
            && self.matches_action(&event.action)
            && self.matches_session(&event.session_id)
            && self.matches_peer(&event.peer_address)
            && filter.since.is_none_or(|since| {
                event.timestamp.parse().is_ok_and(|time: Timestamp| time >= since)
            })
            && filter
                .until
                .is_none_or(|until| began.parse().is_ok_and(|time: Timestamp| time <= until))
    }

    fn matches_principal(&self, principal: &str) -> bool {
        any(&self.principals, |glob| {
            !principal.is_empty()
                && (glob.matches(principal)
                    || principal.strip_prefix("User:").is_some_and(|name| glob.matches(name)))
        })
    }

    fn matches_topic(&self, topic: &str) -> bool {
        any(&self.topics, |glob| glob.matches(topic))
    }

    fn matches_action(&self, action: &str) -> bool {
        any(&self.filter.actions, |wanted| wanted.eq_ignore_ascii_case(action))
    }

    fn matches_session(&self, id: &str) -> bool {
        self.filter.session.as_ref().is_none_or(|start| !id.is_empty() && id.starts_with(start))
    }

    fn matches_peer(&self, address: &str) -> bool {
        let (peers, pseudonyms) = (&self.filter.peers, &self.peer_pseudonyms);
        let is = |peer: &Peer| match (peer, address.parse::<SocketAddr>()) {
            (Peer::Network(network), Ok(address)) => network.contains(address.ip()),
            (Peer::Socket(own), Ok(address)) => *own == address,
            // An `AccessSummary` has the address without its port.
            (Peer::Network(network), _) => address.parse().is_ok_and(|ip| network.contains(ip)),
            _ => false,
        };
        peers.is_empty() && pseudonyms.is_empty()
            || peers.iter().any(is)
            || pseudonyms.contains(address)
            || address.rsplit_once(':').is_some_and(|(host, _)| pseudonyms.contains(host))
    }
}

/// Whether the event covers the offset. A truncated batch counts, because the client may have read
/// the record. A deletion covers every offset below its own.
fn touches(event: &Fields, offset: i64) -> bool {
    let mut ranges =
        event.offsets.iter().chain(&event.partial_offsets).filter_map(|range| range.known());
    ranges.any(|range| (range.first..=range.last).contains(&offset))
        || event.before_offset.is_some_and(|before| offset < before || before < 0)
}

fn any<T>(choices: &[T], is_match: impl Fn(&T) -> bool) -> bool {
    choices.is_empty() || choices.iter().any(is_match)
}
