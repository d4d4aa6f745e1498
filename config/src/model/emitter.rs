//! The entries of `audit.emitters`.

use kwitness_events::Kind;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::declare::sections;
use crate::document::{Node, Value};
use crate::{Error, Interval, Settings};

/// One entry of `audit.emitters`. Only the factory of its `kind` understands its `settings`.
#[derive(Clone, Debug, PartialEq)]
pub struct EmitterConfig {
    pub kind: String,
    /// A unique name. The default is the kind, with a number from the second emitter of that kind
    /// on.
    pub name: String,
    pub optional: bool,
    pub events: Option<Vec<Kind>>,
    pub format: Option<String>,
    pub summarize: Option<Interval>,
    /// The keys above as they were written, so that an error can name their file and line.
    pub shared: Settings,
    pub settings: Settings,
}

sections! {
    /// The keys that every emitter takes.
    #[derive(Default)]
    #[serde(default)]
    pub struct EmitterKeys {
        /// Names the emitter in diagnostics and metrics. Default: its type.
        pub name: String,
        /// Skip the emitter when this build does not know its type. Default: false.
        pub optional: bool,
        /// Deliver only these events. Default: all.
        pub events: Option<Vec<Kind>>,
        /// Default: `json`.
        pub format: Option<String>,
        /// Deliver one `AccessSummary` for each client and topic in each such period, in place of
        /// `Read` and `Write`. Default: deliver every event.
        pub summarize: Option<Interval>,
    }
}

const SHARED_KEYS: &[&str] = &["name", "optional", "events", "format", "summarize"];

impl EmitterConfig {
    /// Skips the list. Each emitter needs its own part of the tree, which serde cannot pass on, so
    /// `load.rs` fills the list in afterwards.
    pub(super) fn read_later<'de, D: serde::Deserializer<'de>>(
        from: D,
    ) -> Result<Vec<Self>, D::Error> {
        IgnoredAny::deserialize(from).map(|_| Vec::new())
    }

    pub(crate) fn from_node(item: &Node) -> Result<Self, Error> {
        let shape = || {
            item.error("an emitter is one type with its settings, such as `- log: {to: stdout}`")
        };
        let is_shared = |(key, _): &(String, Node)| SHARED_KEYS.contains(&key.as_str());
        let (mut shared, typed): (Vec<_>, Vec<_>) = match &item.value {
            Value::Map(entries) => entries.iter().cloned().partition(is_shared),
            Value::Text(kind) => {
                (Vec::new(), vec![(kind.clone(), Node { value: Value::Null, ..item.clone() })])
            }
            _ => return Err(shape()),
        };
        let [(kind, mut settings)] = <[_; 1]>::try_from(typed).map_err(|_| shape())?;
        if let Value::Map(entries) = &mut settings.value {
            shared.extend(entries.extract_if(.., |entry| is_shared(entry)));
        }
        let shared = Settings(Node { value: Value::Map(shared), ..item.clone() });
        let EmitterKeys { name, optional, events, format, summarize } = shared.parse()?;
        if summarize.is_some_and(|period| !(1..=86_400).contains(&period.0.as_secs())) {
            return Err(shared.error("summarize", "the period must be between 1s and 24h"));
        }
        if !name.is_empty() {
            crate::names::check_name(&name).map_err(|cause| shared.error("name", cause))?;
        }
        let format = format
            .map(|format| format.trim().to_lowercase())
            .filter(|format| format != kwitness_events::format::JSON);
        Ok(Self {
            kind,
            name,
            optional,
            events,
            format,
            summarize,
            shared,
            settings: Settings(settings),
        })
    }
}
