//! The audit settings that sessions work by.

use std::time::Duration;

use kwitness_config::{Audit, AuditRule, Level};
use kwitness_events::Event;

/// Traffic on an audit topic causes events, which are more traffic. Gathering it for this long
/// lets an idle system settle.
const TRAIL_WINDOW: Duration = Duration::from_secs(60);

pub struct Rules {
    config: Audit,
    /// The secret client id of this process's emitters, and the topics that they write to.
    emitter_id: String,
    own_topics: Vec<String>,
}

impl Rules {
    pub fn new(config: Audit, emitter_id: String, own_topics: Vec<String>) -> Self {
        Self { config, emitter_id, own_topics }
    }

    pub fn offsets_window(&self) -> Duration {
        self.config.coalesce.offsets.0
    }

    pub fn decisions_window(&self) -> Duration {
        self.config.coalesce.decisions.0
    }

    pub fn trail_window(&self) -> Duration {
        TRAIL_WINDOW.max(self.offsets_window())
    }

    pub fn is_own_emitter(&self, client_id: &[u8]) -> bool {
        // Every byte is compared, so that timing gives none of the secret away.
        let secret = self.emitter_id.as_bytes();
        client_id.len() == secret.len()
            && client_id.iter().zip(secret).fold(0, |differ, (a, b)| differ | (a ^ b)) == 0
    }

    pub fn is_own_topic(&self, topic: &str) -> bool {
        self.own_topics.iter().any(|own| own == topic)
    }

    pub fn is_trail_topic(&self, topic: &str) -> bool {
        self.is_own_topic(topic) || self.config.trail_topics.iter().any(|other| other == topic)
    }

    pub fn level(&self, event: &Event) -> Level {
        self.config
            .rules
            .iter()
            .find(|rule| matches(rule, event))
            .map_or(Level::Request, |rule| rule.level)
    }
}

fn matches(rule: &AuditRule, event: &Event) -> bool {
    let resource = event.body.resource();
    any(&rule.events, |kind| *kind == event.body.kind())
        && any(&rule.ops, |op| Some(*op) == event.body.op())
        && any(&rule.resource_types, |kind| resource.is_some_and(|(other, _)| other == *kind))
        && any(&rule.resource_names, |glob| resource.is_some_and(|(_, name)| glob.matches(name)))
}

/// A key that is not given matches everything.
fn any<T>(choices: &Option<Vec<T>>, is_match: impl Fn(&T) -> bool) -> bool {
    choices.as_ref().is_none_or(|choices| choices.iter().any(is_match))
}
