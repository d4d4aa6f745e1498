//! Which events a reader of the trail wants. Sources use a [`Filter`] to skip data, and
//! [`Scan`](crate::rows::Scan) applies it to each event that they deliver.

mod matcher;
pub mod parse;
mod pseudonyms;

use std::net::SocketAddr;

use kwitness_config::Network;
use kwitness_events::Timestamp;

pub(crate) use self::matcher::{Block, Matcher};
pub(crate) use self::pseudonyms::{is_pseudonym, is_real_name, without_kind};

/// An event must match every field that is set. For a list, matching any one item is enough. The
/// default matches every event.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Patterns for the principal, with `*` and `?` as wildcards. `User:` may be left out.
    pub principals: Vec<String>,
    /// Patterns for the topic's name.
    pub topics: Vec<String>,
    pub partition: Option<i32>,
    /// Matches reads, writes and deletions that cover this offset.
    pub offset: Option<i64>,
    /// Event names, such as `Read`.
    pub events: Vec<String>,
    /// Actions of admin changes, such as `deleteTopic`.
    pub actions: Vec<String>,
    /// A session id, or a prefix of one.
    pub session: Option<String>,
    pub peers: Vec<Peer>,
    /// The start of the period, inclusive.
    pub since: Option<Timestamp>,
    /// The end of the period, inclusive. A coalesced event matches if its first occurrence is not
    /// later.
    pub until: Option<Timestamp>,
}

/// A client address to match.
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
