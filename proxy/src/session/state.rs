//! The level `state`: reads a resource's configuration before a change, and after it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use kwitness_config::Level;
use kwitness_events::{Action, AdminChange, Body, ChangeOutcome, ResourceType};
use serde_json::Value as Json;

use super::exchange::{Call, Purpose};
use super::{Inquiry, Session};
use crate::api::{ALTER_CONFIGS, DESCRIBE_CONFIGS};
use crate::audit::body::{REDACTED, shows_config};
use crate::clock::Now;
use crate::wire::{Draft, Value, View};

/// A broker learns of a change a moment after the controller has confirmed it.
const RETRY: Duration = Duration::from_millis(25);
const MAX_TRIES: u32 = 40;
const TOPIC: i64 = 2;

/// A configuration resource's type number and name.
type Resource = (i64, String);
/// Each value, and where it comes from. A secret's value is null.
type Configs = BTreeMap<String, (Option<String>, i64)>;

/// One request whose effect is being read. The requests behind it wait.
pub(super) struct Watch {
    call: Call,
    /// With the values that the request sets, or `None` where it does something else to a key.
    resources: HashMap<Resource, Vec<(String, Option<String>)>>,
    before: HashMap<Resource, Configs>,
    after: HashMap<Resource, Configs>,
    /// Changed, but not yet seen to be.
    unsettled: Vec<Resource>,
    tries: u32,
    pub retry_at: Option<Instant>,
}

impl Session {
    /// Returns whether the request must wait for the state before it.
    pub(super) fn begin_watch(&mut self, call: Call, request: View, now: Now) -> bool {
        let has_state = |action| matches!(action, Action::AlterConfig | Action::DeleteTopic);
        if self.watch.is_some() || !call.api.changes.iter().any(|change| has_state(change.action)) {
            return false;
        }
        let mut resources = HashMap::default();
        for asked in self.changes_asked(call, request) {
            let resource =
                resource_of(asked.entry, &asked.event).filter(|_| !asked.event.validate_only);
            if self.recorder.level_of(now, call.cause(), Body::AdminChange(Box::new(asked.event)))
                == Level::State
            {
                resources.extend(resource.map(|resource| (resource, settings(asked.entry))));
            }
        }
        if resources.is_empty() {
            return false;
        }
        self.inquire(describe(resources.keys()), Purpose::StateBefore);
        let (before, after) = Default::default();
        self.watch = Some(Box::new(Watch {
            call,
            resources,
            before,
            after,
            unsettled: Vec::new(),
            tries: 0,
            retry_at: None,
        }));
        true
    }

    pub(super) fn state_before(&mut self, answer: View, now: Now) {
        if let Some(watch) = &mut self.watch {
            watch.before = read(answer);
        }
        self.resume_request(now);
    }

    /// Returns whether the response must wait for the state after it.
    pub(super) fn ask_for_state_after(&mut self, response: View) -> bool {
        let Some(watch) = &mut self.watch else { return false };
        let changed = response
            .each("responses")
            .filter(|answer| answer.error_code() == 0)
            .filter_map(named_in);
        watch.unsettled = changed.filter(|resource| watch.before.contains_key(resource)).collect();
        self.ask_again()
    }

    pub(super) fn state_after(&mut self, answer: View, now: Now) {
        let Some(watch) = &mut self.watch else { return };
        for (resource, configs) in read(answer) {
            // Where nothing differs, only a request that changes nothing is seen to have taken effect.
            let holds = |(name, value): &(String, Option<String>)| {
                value.is_some() && configs.get(name).is_some_and(|(shown, _)| shown == value)
            };
            if watch.before.get(&resource) != Some(&configs)
                || watch
                    .resources
                    .get(&resource)
                    .is_some_and(|set| !set.is_empty() && set.iter().all(holds))
            {
                watch.unsettled.retain(|other| *other != resource);
                watch.after.insert(resource, configs);
            }
        }
        match watch.unsettled.is_empty() || watch.tries >= MAX_TRIES {
            true => self.resume_response(),
            false => watch.retry_at = Some(now.instant + RETRY),
        }
    }

    pub(super) fn retry_state(&mut self, now: Now) {
        if self
            .watch
            .as_mut()
            .is_some_and(|watch| watch.retry_at.take_if(|at| *at <= now.instant).is_some())
        {
            self.ask_again();
        }
    }

    fn ask_again(&mut self) -> bool {
        let Some(watch) = self.watch.as_mut().filter(|watch| !watch.unsettled.is_empty()) else {
            return false;
        };
        watch.tries += 1;
        let inquiry = describe(watch.unsettled.iter());
        self.inquire(inquiry, Purpose::StateAfter);
        true
    }
}

impl Watch {
    /// Adds the keys that the request names or that changed; for a deleted topic, all of them.
    pub fn describe(&self, entry: Value, event: &mut AdminChange) {
        let resource = resource_of(entry, event)
            .filter(|_| matches!(event.outcome, ChangeOutcome::Success | ChangeOutcome::Unknown));
        let Some((resource, before)) =
            resource.and_then(|resource| self.before.get_key_value(&resource))
        else {
            return;
        };
        let (asked, after) =
            (self.resources.get(resource).map_or(&[][..], Vec::as_slice), self.after.get(resource));
        let is_of_interest = |name: &String| {
            event.action == Action::DeleteTopic
                || asked.iter().any(|(other, _)| other == name)
                // The old API resets every key that it does not name.
                || self.call.api.key() == ALTER_CONFIGS && after.is_some_and(|after| after.get(name) != before.get(name))
        };
        let show = |configs: &Configs| {
            let shown = |name: &str, value: &Option<String>| {
                value
                    .as_deref()
                    .filter(|value| shows_config(name, value))
                    .unwrap_or(REDACTED)
                    .into()
            };
            Json::Object(
                configs
                    .iter()
                    .filter(|(name, _)| is_of_interest(name))
                    .map(|(name, (value, _))| (name.clone(), shown(name, value)))
                    .collect(),
            )
        };
        (event.before, event.after) = (Some(show(before)), after.map(show));
    }
}

fn resource_of(entry: Value, event: &AdminChange) -> Option<Resource> {
    match event.action {
        Action::DeleteTopic if event.resource_type == ResourceType::Topic => {
            Some((TOPIC, event.resource_name.clone()?))
        }
        _ => named_in(entry.structure()?),
    }
}

fn named_in(entry: View) -> Option<Resource> {
    Some((entry.int("resourceType")?, entry.text("resourceName")?.into()))
}

fn settings(entry: Value) -> Vec<(String, Option<String>)> {
    let setting = |config: View| {
        let is_set = config.int("configOperation").unwrap_or(0) == 0;
        Some((config.text("name")?.into(), config.text("value").filter(|_| is_set).map(Into::into)))
    };
    entry.structure().iter().flat_map(|entry| entry.each("configs")).filter_map(setting).collect()
}

/// Every broker since 1.1 takes version 1.
fn describe<'a>(resources: impl Iterator<Item = &'a Resource>) -> Inquiry {
    Inquiry::new(DESCRIBE_CONFIGS, 1, |layout| {
        let entry = |(kind, name): &'a Resource| {
            let entry = Draft::new(layout.child("resources")?).set_int("resourceType", *kind);
            Some(entry.set("resourceName", Value::Text(name)).set("configurationKeys", Value::Null))
        };
        Draft::new(layout).set_structs("resources", resources.filter_map(entry).collect())
    })
}

fn read(answer: View) -> HashMap<Resource, Configs> {
    let config = |config: View| {
        let value = config.text("value").map(Into::into);
        (value.is_some() || config.flag("isSensitive"))
            .then_some((config.text("name")?.to_owned(), (value, config.int("configSource")?)))
    };
    let results = answer.each("results").filter(|result| result.error_code() == 0);
    results
        .filter_map(|result| {
            Some((named_in(result)?, result.each("configs").filter_map(config).collect()))
        })
        .collect()
}
