use kwitness_events::{Kind, Op, ResourceType};

use super::{EmitterConfig, choices, sections};
use crate::{FilePath, Glob, Interval, Network, Regex, Size};

sections! {
    #[serde(default)]
    pub struct Audit {
        /// `false` leaves a plain proxy: no events and no emitters. A policy still applies. Default: true.
        pub enabled: bool,
        /// Which decisions become events. Default: `ON_DENY_AND_ALLOW`.
        pub condition: Condition,
        /// Replaces principals and addresses in every event.
        pub pseudonyms: Option<PseudonymConfig>,
        /// The first rule that matches an event sets its level. Without one it is `request`.
        pub rules: Vec<AuditRule>,
        /// How long repeats are gathered into one event. `0s` gives one event for each occurrence.
        pub coalesce: Coalesce,
        /// Audit topics of other proxies that are reached through this one. Traffic on them is
        /// recorded once a minute, as on this proxy's own, so that the trail does not feed itself.
        pub trail_topics: Vec<String>,
        /// Keeps events on disk until every emitter has delivered them. Default: a queue in memory.
        pub journal: Option<Journal>,
        /// Whether traffic waits for its events to be on disk. Default: `buffered`.
        pub delivery: DeliveryMode,
        /// A key from `kwitness keygen`. With it, `Checkpoint` events seal the trail.
        pub signing_key: Option<FilePath>,
        /// The longest that an event stays unsealed under load. Default: 10s.
        pub checkpoint_interval: Interval,
        /// Without a journal, the memory for events that an emitter has not yet delivered. Default: 64MiB.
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
        /// Kafka APIs, such as `Fetch`.
        pub apis: Option<Vec<String>>,
        /// ACL operations.
        pub ops: Option<Vec<Op>>,
        /// Resource types.
        pub resource_types: Option<Vec<ResourceType>>,
        /// Patterns for the resource's name.
        pub resource_names: Option<Vec<Glob>>,
        /// Patterns for the principal.
        pub principals: Option<Vec<Glob>>,
        /// A regular expression that is found in the principal.
        pub principal_regex: Option<Regex>,
        /// The rule does not match these principals.
        pub exclude_principals: Option<Vec<Glob>>,
        /// The rule does not match a principal in which this is found.
        pub exclude_principal_regex: Option<Regex>,
        /// Patterns for the client id, which the client chooses.
        pub client_ids: Option<Vec<Glob>>,
        /// The client's networks.
        pub peers: Option<Vec<Network>>,
        /// Patterns for the virtual cluster.
        pub virtual_clusters: Option<Vec<Glob>>,
        /// How much is recorded. Default: `request`.
        #[serde(default)]
        pub level: Level,
        /// Fields to leave out, by dotted path, such as `request.configs.value`.
        #[serde(default)]
        pub omit: Vec<String>,
    }

    pub struct Journal {
        /// A folder of its own, created if it is missing.
        pub dir: FilePath,
        /// The size at which it is full. Default: 10GiB.
        #[serde(default = "Journal::default_size")]
        pub max_size: Size,
    }

    pub struct PseudonymConfig {
        /// A file of at least 16 secret bytes. The same key gives the same pseudonyms.
        pub key_file: FilePath,
        /// Default: true.
        pub principals: Option<bool>,
        /// Default: true.
        pub addresses: Option<bool>,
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
    #[derive(Default, PartialOrd, Ord)]
    pub enum Level {
        /// No event.
        None,
        /// The event without bodies.
        Metadata,
        /// Adds what was asked.
        #[default]
        Request,
        /// Adds what was answered.
        Response,
        /// Adds the configuration before and after.
        State,
    }

    pub enum Condition {
        #[serde(rename = "NONE")]
        None,
        #[serde(rename = "ON_DENY")]
        OnDeny,
        #[serde(rename = "ON_ALLOW")]
        OnAllow,
        #[serde(rename = "ON_DENY_AND_ALLOW")]
        OnDenyAndAllow,
    }

    pub enum DeliveryMode {
        /// Traffic does not wait for its events.
        Buffered,
        /// Nothing passes before its event is synced to the journal.
        Strict,
    }

    pub enum WhenFull {
        /// Traffic waits until there is room.
        Block,
        /// The emitter that is behind loses its oldest events, and `EventsDropped` says which.
        Drop,
    }
}

impl Journal {
    fn default_size() -> Size {
        Size::mib(10 << 10)
    }
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            enabled: true,
            condition: Condition::OnDenyAndAllow,
            pseudonyms: None,
            rules: Vec::new(),
            coalesce: Coalesce::default(),
            trail_topics: Vec::new(),
            journal: None,
            delivery: DeliveryMode::Buffered,
            signing_key: None,
            checkpoint_interval: Interval::seconds(10),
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
