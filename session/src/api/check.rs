//! One authorization check that a broker makes, and where its traces lie in the messages.

use kwitness_events::{Op, ResourceType};
use kwitness_protocol::{Field, Value, View, code};

use super::path::{CLUSTER_NAME, Entry, Path};

#[derive(Clone, Copy)]
pub struct Check {
    pub op: Op,
    pub resource: ResourceType,
    pub scope: Scope,
    /// What else grants it.
    pub or: Option<Alternative>,
    /// The error code of a denial.
    pub denial: i16,
    /// Whether a request undergoes this check.
    pub applies: fn(&View) -> bool,
    /// Codes that can be raised ahead of the check, beyond those that can in any API.
    pub before: &'static [i16],
    /// When set, only these codes show that the check passed.
    pub proof: Option<&'static [i16]>,
    /// The broker does not make this check, and the proxy's policy makes it only to let a deny
    /// rule for the resource beat the right on the cluster.
    pub is_deny_rule_only: bool,
    /// Gives the operations that a denial may have been about, when the answer does not say.
    pub ambiguity: fn(&View) -> Option<Vec<Op>>,
}

#[derive(Clone, Copy)]
pub enum Scope {
    /// A denial refuses the whole request. The path leads to the resources in the request.
    Whole(Path),
    /// Each entry of the request is decided by itself, and answered by an entry of the response.
    Each { asked: Path, answered: Path },
    /// Entries of the response are left out, without a word, unless the check passes.
    Listed(Path),
    /// An entry of the response is refused if the check fails for any resource `inside` it.
    Embedded { answered: Path, inside: Path },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Alternative {
    OnCluster(Op),
    /// The same, for a request about all resources at once: a deny rule for any of them applies.
    OnClusterForAll(Op),
    WriteOnAnyTopic,
}

fn denial_code(resource: ResourceType) -> i16 {
    match resource {
        ResourceType::Topic => code::TOPIC_AUTHORIZATION_FAILED,
        ResourceType::Group => code::GROUP_AUTHORIZATION_FAILED,
        ResourceType::TransactionalId => code::TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
        ResourceType::DelegationToken | ResourceType::User => {
            code::DELEGATION_TOKEN_AUTHORIZATION_FAILED
        }
        _ => code::CLUSTER_AUTHORIZATION_FAILED,
    }
}

/// The type of a configuration resource, whose numbers are not those of ACLs.
pub fn config_resource(entry: &View) -> Option<ResourceType> {
    entry.int(Field::ResourceType).map(config_type)
}

pub fn config_type(number: i64) -> ResourceType {
    match number {
        2 => ResourceType::Topic,
        4 => ResourceType::Broker,
        8 => ResourceType::BrokerLogger,
        16 => ResourceType::ClientMetrics,
        32 => ResourceType::Group,
        _ => ResourceType::Cluster,
    }
}

impl Check {
    pub fn new(op: Op, resource: ResourceType, scope: Scope) -> Self {
        let denial = denial_code(resource);
        Self {
            op,
            resource,
            scope,
            or: None,
            denial,
            applies: |_| true,
            before: &[],
            proof: None,
            is_deny_rule_only: false,
            ambiguity: |_| None,
        }
    }

    pub fn when(self, applies: fn(&View) -> bool) -> Self {
        Self { applies, ..self }
    }

    pub fn or(self, alternative: Alternative) -> Self {
        Self { or: Some(alternative), ..self }
    }

    /// For a resource that the broker touches on the strength of `cluster_op` alone.
    pub fn beating(self, cluster_op: Op) -> Self {
        Self { is_deny_rule_only: true, ..self.or(Alternative::OnCluster(cluster_op)) }
    }

    pub fn denied_with(self, denial: i16) -> Self {
        Self { denial, ..self }
    }

    pub fn after(self, before: &'static [i16]) -> Self {
        Self { before, ..self }
    }

    pub fn proven_by(self, codes: &'static [i16]) -> Self {
        Self { proof: Some(codes), ..self }
    }

    pub fn ambiguous(self, ambiguity: fn(&View) -> Option<Vec<Op>>) -> Self {
        Self { ambiguity, ..self }
    }

    /// Where the request names the resources.
    pub fn asked(&self) -> Option<Path> {
        match self.scope {
            Scope::Whole(asked) | Scope::Each { asked, .. } => Some(asked),
            Scope::Listed(_) | Scope::Embedded { .. } => None,
        }
    }

    /// The resource that an entry names, unless the entry is none of this check's business.
    pub fn entry<'a>(&self, value: Value<'a>) -> Option<Entry<'a>> {
        if matches!(self.or, Some(Alternative::OnClusterForAll(_))) {
            return Some(Entry::Name("*"));
        }
        let Some((view, kind)) =
            value.structure().and_then(|view| Some((view, config_resource(&view)?)))
        else {
            return super::path::entry(self.resource, value);
        };
        match (kind, self.resource) {
            (ResourceType::Topic | ResourceType::Group, _) => {
                view.text(Field::ResourceName).filter(|_| kind == self.resource).map(Entry::Name)
            }
            (_, ResourceType::Cluster) => Some(Entry::Name(CLUSTER_NAME)),
            _ => None,
        }
    }
}
