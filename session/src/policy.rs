//! The proxy's own policy: deny rules first, then allow rules, else deny.

use std::net::IpAddr;
use std::sync::Arc;

use kwitness_config::{Authorization, Glob, PolicyMode, PolicyRule};
use kwitness_events::{Op, ResourceType};

use crate::api::{Alternative, CLUSTER_NAME};

pub struct Policy {
    pub name: Arc<str>,
    pub is_enforced: bool,
    deny: Vec<Rule>,
    allow: Vec<Rule>,
}

struct Rule {
    name: Arc<str>,
    config: PolicyRule,
}

#[derive(Clone, Copy)]
pub struct Subject<'a> {
    /// `None` when the identity is unknown.
    pub principal: Option<&'a str>,
    pub groups: &'a [String],
    pub peer: IpAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub is_allowed: bool,
    pub rule: Option<Arc<str>>,
}

impl Policy {
    pub fn new(config: &Authorization, cluster: &str) -> Self {
        let rules = |list: &str, rules: &[PolicyRule]| {
            let name = |index, rule: &PolicyRule| {
                rule.name.clone().unwrap_or_else(|| format!("{list}[{index}]")).into()
            };
            rules
                .iter()
                .enumerate()
                .map(|(index, rule)| Rule { name: name(index, rule), config: rule.clone() })
                .collect()
        };
        Self {
            name: config.name.as_deref().unwrap_or(cluster).into(),
            is_enforced: config.mode == PolicyMode::Enforce,
            deny: rules("denyRules", &config.deny_rules),
            allow: rules("allowRules", &config.allow_rules),
        }
    }

    /// Unlike on a broker, a deny rule for the resource also beats a right on the cluster.
    pub fn evaluate(
        &self,
        subject: Subject,
        op: Op,
        resource: ResourceType,
        name: &str,
        or: Option<Alternative>,
    ) -> Verdict {
        let covers = |rule: &&Rule| any(&rule.config.resource_names, |glob| glob.matches(name));
        let is_for_all = matches!(or, Some(Alternative::OnClusterForAll(_)));
        if let Some(rule) =
            self.denying(subject, op, resource).find(|rule| is_for_all || covers(rule))
        {
            return Verdict { is_allowed: false, rule: Some(rule.name.clone()) };
        }
        let granting = self
            .allowing(subject, op, resource)
            .find(covers)
            .map(|rule| rule.name.clone())
            .or_else(|| match or? {
                Alternative::OnCluster(op) | Alternative::OnClusterForAll(op) => {
                    let verdict =
                        self.evaluate(subject, op, ResourceType::Cluster, CLUSTER_NAME, None);
                    verdict.rule.filter(|_| verdict.is_allowed)
                }
                Alternative::WriteOnAnyTopic => {
                    let covers_all = |rule: &Rule| {
                        any(&rule.config.resource_names, |glob| {
                            "*".parse::<Glob>().as_ref() == Ok(glob)
                        })
                    };
                    let is_barred =
                        self.denying(subject, Op::Write, ResourceType::Topic).any(covers_all);
                    self.allowing(subject, Op::Write, ResourceType::Topic)
                        .find(|_| !is_barred)
                        .map(|rule| rule.name.clone())
                }
            });
        Verdict { is_allowed: granting.is_some(), rule: granting }
    }

    /// A rule that names people denies whoever might be one of them: an unknown identity, or the
    /// holder of a delegation token, whose owner is not on the wire.
    fn denying(
        &self,
        subject: Subject,
        op: Op,
        resource: ResourceType,
    ) -> impl Iterator<Item = &Rule> {
        let could_be_anyone =
            subject.principal.is_none_or(|principal| principal.starts_with("DelegationToken:"));
        self.deny.iter().filter(move |rule| {
            rule.is_about(subject, resource, |own| own == op)
                && (could_be_anyone || rule.names(subject))
        })
    }

    fn allowing(
        &self,
        subject: Subject,
        op: Op,
        resource: ResourceType,
    ) -> impl Iterator<Item = &Rule> {
        self.allow.iter().filter(move |rule| {
            rule.is_about(subject, resource, |own| implies(own, op)) && rule.names(subject)
        })
    }
}

impl Rule {
    fn is_about(
        &self,
        subject: Subject,
        resource: ResourceType,
        fits: impl Fn(Op) -> bool,
    ) -> bool {
        any(&self.config.ops, |ops| ops.0.is_none_or(&fits))
            && any(&self.config.resource_types, |own| *own == resource)
            && any(&self.config.peers, |network| network.contains(subject.peer))
    }

    fn names(&self, subject: Subject) -> bool {
        any(&self.config.principals, |glob| {
            subject.principal.is_some_and(|principal| glob.matches(principal))
        }) && any(&self.config.groups, |glob| {
            subject.groups.iter().any(|group| glob.matches(group))
        })
    }
}

fn implies(granted: Op, wanted: Op) -> bool {
    granted == wanted
        || matches!(
            (granted, wanted),
            (Op::Read | Op::Write | Op::Delete | Op::Alter, Op::Describe)
                | (Op::AlterConfigs, Op::DescribeConfigs)
        )
}

/// A key that is not given matches everything.
pub fn any<T>(choices: &Option<Vec<T>>, is_match: impl Fn(&T) -> bool) -> bool {
    choices.as_ref().is_none_or(|choices| choices.iter().any(is_match))
}

#[cfg(test)]
mod tests;
