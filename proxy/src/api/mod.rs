//! What the proxy knows of each Kafka API: its versions, the resources that a broker checks for it,
//! what it changes, and the broker addresses that it carries. To add an API, add its row to `table.rs`.

mod check;
mod path;
mod reference;
mod table;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use kwitness_events::{Action, ResourceType};

pub use self::check::{Alternative, CLUSTER_NAME, Check, Scope, config_resource, config_type};
pub use self::path::{Entry, Path, all_entries, entries, entry, split};
pub use self::reference::markdown;
pub use self::table::{is_from_replica, may_auto_create, principal_type};
use crate::wire::{Message, View};

pub const PRODUCE: i16 = 0;
pub const FETCH: i16 = 1;
pub const METADATA: i16 = 3;
pub const OFFSET_COMMIT: i16 = 8;
pub const SASL_HANDSHAKE: i16 = 17;
pub const API_VERSIONS: i16 = 18;
pub const CREATE_TOPICS: i16 = 19;
pub const DELETE_TOPICS: i16 = 20;
pub const DELETE_RECORDS: i16 = 21;
pub const INIT_PRODUCER_ID: i16 = 22;
pub const ADD_PARTITIONS_TO_TXN: i16 = 24;
pub const END_TXN: i16 = 26;
pub const DESCRIBE_CONFIGS: i16 = 32;
pub const ALTER_CONFIGS: i16 = 33;
pub const SASL_AUTHENTICATE: i16 = 36;
pub const DESCRIBE_DELEGATION_TOKEN: i16 = 41;
pub const SHARE_FETCH: i16 = 78;
pub const SHARE_ACKNOWLEDGE: i16 = 79;
pub const STREAMS_GROUP_HEARTBEAT: i16 = 88;

pub struct Api {
    pub message: &'static Message,
    /// In the order in which a broker makes them.
    pub checks: Vec<Check>,
    pub changes: Vec<Change>,
    /// The entries of the request, and those of the response that answer them.
    pub entries: Option<(Path, Path)>,
    /// The list in the response that holds brokers' addresses. Where a version lacks the list, the
    /// response itself may hold one address.
    pub addresses: Option<&'static str>,
    pub listings: Vec<Listing>,
    /// Whether a successful answer shows that the client is a member of the request's group.
    pub proves_membership: bool,
}

/// A way in which an API lets a client look around, which gives `ResourcesListed`.
#[derive(Clone, Copy)]
pub struct Listing {
    pub resource: ResourceType,
    /// The names in the request, where it can have any.
    pub asked: Option<Path>,
    pub answered: Path,
    pub applies: fn(&View) -> bool,
}

/// Something that an API does to the cluster.
#[derive(Clone, Copy)]
pub struct Change {
    pub action: Action,
    /// An entry that carries a resource type of its own overrides this one.
    pub resource: ResourceType,
    /// One event is made for each entry here.
    pub asked: Path,
    pub answered: Path,
    pub applies: fn(&View) -> bool,
}

static APIS: LazyLock<Vec<Option<Api>>> = LazyLock::new(|| {
    let mut by_key = Vec::new();
    for api in table::rows() {
        let key = api.message.key as usize;
        by_key.resize_with(by_key.len().max(key + 1), || None);
        by_key[key] = Some(api);
    }
    by_key
});

impl Api {
    pub fn by_key(key: i16) -> Option<&'static Self> {
        APIS.get(usize::try_from(key).ok()?)?.as_ref()
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        APIS.iter().flatten()
    }

    pub fn key(&self) -> i16 {
        self.message.key
    }

    pub fn name(&self) -> &'static str {
        self.message.name
    }

    pub fn checks_for<'a>(
        &'static self,
        request: &'a View,
    ) -> impl Iterator<Item = &'static Check> + 'a {
        self.checks.iter().filter(move |check| (check.applies)(request))
    }

    fn named(name: &str) -> Self {
        let message = Message::all()
            .iter()
            .find(|message| message.name == name)
            .expect("every row names a layout");
        Self {
            message,
            checks: Vec::new(),
            changes: Vec::new(),
            entries: None,
            addresses: None,
            listings: Vec::new(),
            proves_membership: false,
        }
    }

    fn check(mut self, check: Check) -> Self {
        if let Scope::Each { asked, answered } = check.scope {
            self.entries.get_or_insert((asked, answered));
        }
        self.checks.push(check);
        self
    }

    fn entries(self, asked: Path, answered: Path) -> Self {
        Self { entries: Some((asked, answered)), ..self }
    }

    fn changes(self, action: Action, resource: ResourceType, asked: Path) -> Self {
        self.changes_when(action, resource, asked, |_| true)
    }

    fn changes_when(
        mut self,
        action: Action,
        resource: ResourceType,
        asked: Path,
        applies: fn(&View) -> bool,
    ) -> Self {
        let is_of_entries =
            |(all, _): &(Path, Path)| *all == asked || all.split('|').any(|one| one == asked);
        let answered = self.entries.filter(is_of_entries).map_or(asked, |(_, answered)| answered);
        self.changes.push(Change { action, resource, asked, answered, applies });
        self
    }

    fn lists(self, resource: ResourceType, asked: Option<Path>, answered: Path) -> Self {
        self.lists_when(resource, asked, answered, |_| true)
    }

    fn lists_when(
        mut self,
        resource: ResourceType,
        asked: Option<Path>,
        answered: Path,
        applies: fn(&View) -> bool,
    ) -> Self {
        self.listings.push(Listing { resource, asked, answered, applies });
        self
    }

    fn proves_membership(self) -> Self {
        Self { proves_membership: true, ..self }
    }

    fn addresses(self, list: &'static str) -> Self {
        Self { addresses: Some(list), ..self }
    }
}
