//! The `audit` section.

use kwitness_events::{Kind, Op, ResourceType};

use super::EmitterConfig;
use super::declare::{choices, sections};
use crate::{FilePath, Glob, Interval, Network, Regex, Size};

sections! {
    #[serde(default)]
    pub struct Audit {
        /// With `false`, the proxy forwards traffic but emits no events. An `authorization` policy
        /// still applies. Default: true.
        pub enabled: bool,
        /// Which authorization decisions are recorded. Default: `ON_DENY_AND_ALLOW`.
        pub condition: Condition,
        /// Replaces principals and client addresses with pseudonyms in every event.
        pub pseudonyms: Option<PseudonymConfig>,
        /// The first rule that matches an event sets how much of it is recorded. If no rule
        /// matches, the level is `request`.
        pub rules: Vec<AuditRule>,
        /// How long repeated occurrences are merged into one event. With `0s`, each occurrence has
        /// its own event.
        pub coalesce: Coalesce,
        /// The audit topics that other kwitness proxies write to through this one. Traffic on them
        /// is recorded only once a minute, as on this proxy's own audit topic. Otherwise each audit
        /// event would cause another.
        pub trail_topics: Vec<String>,
        /// Keeps events on disk until every emitter has delivered them. Default: a queue in memory.
        pub journal: Option<Journal>,
        /// Whether requests and responses wait until their events are on disk. Default: `buffered`.
        pub delivery: DeliveryMode,
        /// A key from `kwitness keygen`. With it, `Checkpoint` events seal the trail.
        pub signing_key: Option<FilePath>,
        /// The longest time between `Checkpoint` events while there is traffic. Default: 10s.
        pub checkpoint_interval: Interval,
        /// The size of the in-memory queue of undelivered events. It applies only without a
        /// journal. Default: 64MiB.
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
        /// A regular expression that must match a part of the principal.
        pub principal_regex: Option<Regex>,
        /// The rule does not match these principals.
        pub exclude_principals: Option<Vec<Glob>>,
        /// The rule does not match if this regular expression matches a part of the principal.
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
        /// A folder that only this journal uses. It is created if it is missing.
        pub dir: FilePath,
        /// The size at which the journal is full and `whenFull` applies. Default: 10GiB.
        #[serde(default = "Journal::default_size")]
        pub max_size: Size,
    }

    pub struct PseudonymConfig {
        /// A file of at least 16 secret bytes. The same key gives the same pseudonyms.
        pub key_file: FilePath,
        /// Whether principals are replaced. Default: true.
        pub principals: Option<bool>,
        /// Whether client addresses are replaced. Default: true.
        pub addresses: Option<bool>,
    }

    #[serde(default)]
    pub struct Coalesce {
        /// The window for merging `Read` and `Write` events. Default: 1s, or 0s with strict delivery.
        pub offsets: Interval,
        /// The window for merging repeats of an authorization decision. A session's first is
        /// emitted at once. Default: 1m.
        pub decisions: Interval,
    }
}

choices! {
    #[derive(Default, PartialOrd, Ord)]
    pub enum Level {
        /// The event is not recorded.
        None,
        /// The event is recorded without the request and the response.
        Metadata,
        /// Adds the request.
        #[default]
        Request,
        /// Adds the response.
        Response,
        /// Adds the resource's configuration before and after a change.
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
        /// A request or response is forwarded only after it has been recorded and synced to the journal.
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
