//! The `authorization` section of a virtual cluster.

use kwitness_events::{Op, ResourceType};
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::declare::{choices, sections};
use crate::{Glob, Network};

sections! {
    pub struct Authorization {
        /// Names the policy in events. Default: the name of the virtual cluster.
        pub name: Option<String>,
        /// Whether denials are enforced or only recorded. Default: `enforce`.
        #[serde(default)]
        pub mode: PolicyMode,
        /// These rules are checked first. An operation that matches one is denied.
        #[serde(default)]
        pub deny_rules: Vec<PolicyRule>,
        /// These rules are checked next. An operation that matches one is allowed, and any other is
        /// denied.
        #[serde(default)]
        pub allow_rules: Vec<PolicyRule>,
    }

    /// Matches when every key that is given matches.
    pub struct PolicyRule {
        /// Names the rule in events. Default: its place, such as `allowRules[0]`.
        pub name: Option<String>,
        /// Patterns for the principal, such as `User:svc-*`.
        pub principals: Option<Vec<Glob>>,
        /// Patterns for one of the groups in the client's OAuth token.
        pub groups: Option<Vec<Glob>>,
        /// The client's networks.
        pub peers: Option<Vec<Network>>,
        /// ACL operations, or `ALL`.
        pub ops: Option<Vec<Ops>>,
        /// Resource types.
        pub resource_types: Option<Vec<ResourceType>>,
        /// Patterns for the resource's name. The Cluster resource is named `kafka-cluster`.
        pub resource_names: Option<Vec<Glob>>,
    }
}

choices! {
    #[derive(Default)]
    pub enum PolicyMode {
        /// Denials take effect.
        #[default]
        Enforce,
        /// Decisions are recorded, and nothing is blocked.
        DryRun,
    }
}

/// One operation, or `None` for Kafka's `ALL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "String")]
pub struct Ops(pub Option<Op>);

impl TryFrom<String> for Ops {
    type Error = crate::Error;

    fn try_from(text: String) -> Result<Self, crate::Error> {
        // Kafka's tools also write `DescribeConfigs`.
        let is_camel_case = text.contains(char::is_lowercase) && !text.contains(['_', '-']);
        let name = if is_camel_case {
            crate::names::screaming_snake(text.trim())
        } else {
            text.trim().to_uppercase().replace('-', "_")
        };
        match name.trim_start_matches('_') {
            "ALL" | "*" => Ok(Self(None)),
            name => Op::deserialize(name.into_deserializer()).map(|op| Self(Some(op))),
        }
    }
}
