//! `ResourcesListed`: what a client asked to see, and how much it was shown.

use indexmap::IndexSet;
use kwitness_events::text::clipped;
use kwitness_events::{ResourceType, ResourcesListed};

use crate::api::{self, Api, Entry, Listing, all_entries, config_resource, config_type};
use kwitness_protocol::{Field, Value, View};

const NAMES_PER_EVENT: usize = 100;
const MAX_NAME: usize = 1024;

pub fn is_listing(api: &Api, request: View) -> bool {
    api.listings.iter().any(|listing| (listing.applies)(&request))
}

/// `response` is the answer as the client gets it. A refused request has listed nothing.
pub fn listed(api: &Api, request: View, response: View) -> Vec<ResourcesListed> {
    let mut events = Vec::new();
    let applies = |listing: &&Listing| {
        (listing.applies)(&request)
            && (api.listings.len() == 1 || asks_for(request, listing.resource))
    };
    for listing in api.listings.iter().filter(|_| was_served(response)).filter(applies) {
        let (names, returned) = (names(listing, request), returned(api, listing, response));
        let event = |names: &[String]| ResourcesListed {
            resource_type: listing.resource,
            names: names.into(),
            returned,
        };
        match names.is_empty() {
            true => events.push(event(&[])),
            false => events.extend(names.chunks(NAMES_PER_EVENT).map(event)),
        }
    }
    events
}

fn was_served(response: View) -> bool {
    // Old versions of Metadata and DescribeLogDirs have no error code, and fail by being empty.
    let is_empty = |list| response.layout().has(list) && response.each(list).next().is_none();
    response.error_code() == 0
        && (response.layout().has(Field::ErrorCode)
            || !is_empty(Field::Brokers) && !is_empty(Field::Results))
}

/// ListConfigResources lists several types at once. Version 0 knows only client metrics.
fn asks_for(request: View, resource: ResourceType) -> bool {
    let mut types = request.get(Field::ResourceTypes).items().filter_map(Value::int).peekable();
    match request.layout().has(Field::ResourceTypes) {
        true => types.peek().is_none() || types.any(|number| config_type(number) == resource),
        false => resource == ResourceType::ClientMetrics,
    }
}

fn names(listing: &Listing, request: View) -> Vec<String> {
    let prefix = match listing.resource {
        ResourceType::User | ResourceType::DelegationToken => "User:",
        _ => "",
    };
    let name = |value| match api::entry(listing.resource, value)? {
        Entry::Name(name) => Some(format!("{prefix}{}", clipped(name, MAX_NAME))),
        Entry::Id(_) => None,
    };
    let asked = listing.asked.into_iter().flat_map(|path| all_entries(request, path));
    asked.filter_map(name).collect::<IndexSet<_>>().into_iter().collect()
}

/// A topic that lies in several log directories counts once.
fn returned(api: &Api, listing: &Listing, response: View) -> u64 {
    let mut seen = IndexSet::new();
    let is_returned = |answer: &View| {
        answer.error_code() == 0
            && (api.listings.len() == 1
                || config_resource(answer).is_none_or(|kind| kind == listing.resource))
    };
    let answers = all_entries(response, listing.answered).into_iter().filter_map(Value::structure);
    let is_new = |answer: &_| {
        api::entry(listing.resource, Value::Struct(*answer)).is_none_or(|name| seen.insert(name))
    };
    answers.filter(is_returned).filter(is_new).count() as u64
}
