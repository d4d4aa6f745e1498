//! What a row of the API table can say.

use kwitness_events::{Action, ResourceType};
use kwitness_protocol::{Field, Message, View};

use super::check::{Check, Scope};
use super::path::Path;

pub struct Api {
    pub message: &'static Message,
    /// In the order in which a broker makes them.
    pub checks: Vec<Check>,
    pub changes: Vec<Change>,
    /// The entries of the request, and those of the response that answer them.
    pub entries: Option<(Path, Path)>,
    /// The list in the response that holds brokers' addresses. Where a version lacks the list, the
    /// response itself may hold one address.
    pub addresses: Option<Field>,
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

impl Api {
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

    pub(super) fn new(key: i16) -> Self {
        let message = Message::all()
            .iter()
            .find(|message| message.key == key)
            .expect("the keys are generated from the layouts");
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

    pub(super) fn check(mut self, check: Check) -> Self {
        if let Scope::Each { asked, answered } = check.scope {
            self.entries.get_or_insert((asked, answered));
        }
        self.checks.push(check);
        self
    }

    pub(super) fn entries(self, asked: Path, answered: Path) -> Self {
        Self { entries: Some((asked, answered)), ..self }
    }

    pub(super) fn changes(self, action: Action, resource: ResourceType, asked: Path) -> Self {
        self.changes_when(action, resource, asked, |_| true)
    }

    pub(super) fn changes_when(
        mut self,
        action: Action,
        resource: ResourceType,
        asked: Path,
        applies: fn(&View) -> bool,
    ) -> Self {
        let is_of_entries = |(all, _): &(Path, Path)| {
            *all == asked || matches!((*all, asked), ([any], [[one]]) if any.contains(one))
        };
        let answered = self.entries.filter(is_of_entries).map_or(asked, |(_, answered)| answered);
        self.changes.push(Change { action, resource, asked, answered, applies });
        self
    }

    pub(super) fn lists(self, resource: ResourceType, asked: Option<Path>, answered: Path) -> Self {
        self.lists_when(resource, asked, answered, |_| true)
    }

    pub(super) fn lists_when(
        mut self,
        resource: ResourceType,
        asked: Option<Path>,
        answered: Path,
        applies: fn(&View) -> bool,
    ) -> Self {
        self.listings.push(Listing { resource, asked, answered, applies });
        self
    }

    pub(super) fn proves_membership(self) -> Self {
        Self { proves_membership: true, ..self }
    }

    pub(super) fn addresses(self, list: Field) -> Self {
        Self { addresses: Some(list), ..self }
    }
}
