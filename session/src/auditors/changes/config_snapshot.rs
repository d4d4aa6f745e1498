//! The level `state`: reads a resource's configuration before a change, and after it.
//!
//! The change is held back while the proxy sends DescribeConfigs, and so is its response while the
//! proxy sends it again. The requests behind the change wait, so that none of them is mistaken for it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use kwitness_config::Level;
use kwitness_events::{Action, AdminChange, Body, ChangeOutcome, ResourceType};
use kwitness_protocol::key::{ALTER_CONFIGS, DESCRIBE_CONFIGS};
use kwitness_protocol::{Draft, Field, Value, View};
use serde_json::Value as Json;

use super::asked::changes_asked;
use crate::auditors::message_json::{REDACTED, shows_config};
use crate::call::Call;
use crate::context::Context;
use crate::internal_request::InternalRequest;

/// A broker learns of a change a moment after the controller has confirmed it.
const RETRY: Duration = Duration::from_millis(25);
const MAX_TRIES: u32 = 40;
const TOPIC: i64 = 2;

/// A configuration resource's type number and name.
type Resource = (i64, String);
/// Each value, and where it comes from. A secret's value is null.
type Configs = BTreeMap<String, (Option<String>, i64)>;

/// One request whose effect is being read. The requests behind it wait.
pub struct ConfigSnapshot {
    call: Call,
    /// With the values that the request sets, or `None` where it does something else to a key.
    resources: HashMap<Resource, Vec<(String, Option<String>)>>,
    before: HashMap<Resource, Configs>,
    after: HashMap<Resource, Configs>,
    /// Changed, but not yet seen to be.
    unsettled: Vec<Resource>,
    tries: u32,
    retry_at: Option<Instant>,
}

impl ConfigSnapshot {
    /// If a rule wants the state around this request: the snapshot, and the request that reads the
    /// state before it.
    pub fn begin(cx: &Context, call: Call, request: View) -> Option<(Box<Self>, InternalRequest)> {
        call.api
            .changes
            .iter()
            .find(|change| matches!(change.action, Action::AlterConfig | Action::DeleteTopic))?;
        let mut resources = HashMap::default();
        for asked in changes_asked(cx, call, request) {
            let resource =
                resource_of(asked.entry, &asked.event).filter(|_| !asked.event.validate_only);
            if cx.recorder.level_of(cx.now, call.cause(), Body::AdminChange(Box::new(asked.event)))
                == Level::State
            {
                resources.extend(resource.map(|resource| (resource, settings(asked.entry))));
            }
        }
        let request = (!resources.is_empty()).then(|| describe(resources.keys()))?;
        let (before, after, unsettled) = Default::default();
        Some((
            Box::new(Self { call, resources, before, after, unsettled, tries: 0, retry_at: None }),
            request,
        ))
    }

    pub fn note_before(&mut self, described: View) {
        self.before = read(described);
    }

    /// Takes the response to the change. Returns the request that reads the state after it, if
    /// anything was changed.
    pub fn note_response(&mut self, response: View) -> Option<InternalRequest> {
        let changed = response
            .each(Field::Responses)
            .filter(|answer| answer.error_code() == 0)
            .filter_map(named_in);
        self.unsettled = changed.filter(|resource| self.before.contains_key(resource)).collect();
        self.describe_unsettled()
    }

    /// Returns whether the snapshot is complete. If not, [`Self::retry`] asks again.
    pub fn note_after(&mut self, described: View, now: Instant) -> bool {
        for (resource, configs) in read(described) {
            // Where nothing differs, only a request that changes nothing is seen to have taken effect.
            let holds = |(name, value): &(String, Option<String>)| {
                value.is_some() && configs.get(name).is_some_and(|(shown, _)| shown == value)
            };
            if self.before.get(&resource) != Some(&configs)
                || self
                    .resources
                    .get(&resource)
                    .is_some_and(|set| !set.is_empty() && set.iter().all(holds))
            {
                self.unsettled.retain(|other| *other != resource);
                self.after.insert(resource, configs);
            }
        }
        let is_complete = self.unsettled.is_empty() || self.tries >= MAX_TRIES;
        self.retry_at = (!is_complete).then(|| now + RETRY);
        is_complete
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn retry(&mut self, now: Instant) -> Option<InternalRequest> {
        self.retry_at.take_if(|at| *at <= now)?;
        self.describe_unsettled()
    }

    fn describe_unsettled(&mut self) -> Option<InternalRequest> {
        self.tries += 1;
        (!self.unsettled.is_empty()).then(|| describe(self.unsettled.iter()))
    }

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
    Some((entry.int(Field::ResourceType)?, entry.text(Field::ResourceName)?.into()))
}

fn settings(entry: Value) -> Vec<(String, Option<String>)> {
    let setting = |config: View| {
        let is_set = config.int(Field::ConfigOperation).unwrap_or(0) == 0;
        Some((
            config.text(Field::Name)?.into(),
            config.text(Field::Value).filter(|_| is_set).map(Into::into),
        ))
    };
    entry
        .structure()
        .iter()
        .flat_map(|entry| entry.each(Field::Configs))
        .filter_map(setting)
        .collect()
}

/// Every broker since 1.1 takes version 1.
fn describe<'a>(resources: impl Iterator<Item = &'a Resource>) -> InternalRequest {
    InternalRequest::new(DESCRIBE_CONFIGS, 1, |layout| {
        let entry = |(kind, name): &'a Resource| {
            let entry =
                Draft::new(layout.child(Field::Resources)?).set_int(Field::ResourceType, *kind);
            Some(
                entry
                    .set(Field::ResourceName, Value::Text(name))
                    .set(Field::ConfigurationKeys, Value::Null),
            )
        };
        Draft::new(layout).set_structs(Field::Resources, resources.filter_map(entry).collect())
    })
}

fn read(answer: View) -> HashMap<Resource, Configs> {
    let config = |config: View| {
        let value = config.text(Field::Value).map(Into::into);
        (value.is_some() || config.flag(Field::IsSensitive)).then_some((
            config.text(Field::Name)?.to_owned(),
            (value, config.int(Field::ConfigSource)?),
        ))
    };
    let results = answer.each(Field::Results).filter(|result| result.error_code() == 0);
    results
        .filter_map(|result| {
            Some((named_in(result)?, result.each(Field::Configs).filter_map(config).collect()))
        })
        .collect()
}
