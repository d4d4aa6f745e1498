use kwitness_events::{Kind, Op, ResourceType};

use super::{EmitterConfig, choices, sections};
use crate::{Glob, Interval, Size};

sections! {
    #[serde(default)]
    pub struct Audit {
        /// The first rule that matches an event sets its level. Without one it is `request`.
        pub rules: Vec<AuditRule>,
        /// How long repeats are gathered into one event. `0s` gives one event for each occurrence.
        pub coalesce: Coalesce,
        /// Audit topics of other proxies that are reached through this one. Traffic on them is
        /// recorded once a minute, as on this proxy's own, so that the trail does not feed itself.
        pub trail_topics: Vec<String>,
        /// The memory for events that an emitter has not yet delivered. Default: 64MiB.
        pub queue_size: Size,
        /// What happens when the queue is full. Default: `block`.
        pub when_full: WhenFull,
        /// Where events go. Default: `log` to stdout, and `metrics`.
        #[serde(deserialize_with = "EmitterConfig::read_later")]
        #[schemars(with = "Vec<serde_json::Value>")]
        pub emitters: Vec<EmitterConfig>,
    }

    /// Matches an event when every key that is given matches.
    pub struct AuditRule {
        /// Event names.
        pub events: Option<Vec<Kind>>,
        /// ACL operations.
        pub ops: Option<Vec<Op>>,
        /// Resource types.
        pub resource_types: Option<Vec<ResourceType>>,
        /// Patterns for the resource's name.
        pub resource_names: Option<Vec<Glob>>,
        /// How much is recorded.
        pub level: Level,
    }

    #[serde(default)]
    pub struct Coalesce {
        /// For `Read` and `Write`. Default: 1s.
        pub offsets: Interval,
        /// For repeats of a decision. The first in a session is emitted at once. Default: 1m.
        pub decisions: Interval,
    }
}

choices! {
    #[derive(PartialOrd, Ord)]
    pub enum Level {
        /// No event.
        None,
        /// The event without bodies.
        Metadata,
        /// Adds what was asked.
        Request,
    }

    pub enum WhenFull {
        /// Traffic waits until there is room.
        Block,
        /// The emitter that is behind loses its oldest events, and `EventsDropped` says which.
        Drop,
    }
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            rules: Vec::new(),
            coalesce: Coalesce::default(),
            trail_topics: Vec::new(),
            queue_size: Size::mib(64),
            when_full: WhenFull::Block,
            emitters: Vec::new(),
        }
    }
}

impl Default for Coalesce {
    fn default() -> Self {
        Self { offsets: Interval::seconds(1), decisions: Interval::seconds(60) }
    }
}
