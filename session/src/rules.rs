//! The parts of the configuration that sessions work by: the audit rules, the coalescing windows,
//! the pseudonym key and each cluster's policy. A reload replaces them all at once.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use kwitness_config::{Audit, AuditRule, Condition, Config, Error, Level, Regex, Settings};
use kwitness_events::{Event, Kind, Pseudonyms, Redaction};

use crate::api::Api;
use crate::policy::{Policy, any};

/// Traffic on an audit topic causes events, which are more traffic. Gathering it for this long
/// lets an idle system settle.
const TRAIL_WINDOW: Duration = Duration::from_secs(60);

/// The notes of all sessions stay on disk for as long as the oldest window is open.
const MAX_STRICT_WINDOW: Duration = Duration::from_secs(60);

/// How to recognize the traffic of `kafka` emitters, which must not feed the trail.
pub struct Emitters {
    /// The secret client id of this process's emitters.
    pub own_client_id: String,
    /// The topics that they write to.
    pub own_topics: Vec<String>,
    /// Whether a client id has the form that the emitters of any kwitness process use.
    pub is_client_id: fn(&[u8]) -> bool,
    /// What events show in place of such a client id.
    pub shown_client_id: &'static str,
}

pub struct Rules {
    config: Audit,
    /// One for each rule, then one for events that match none.
    redactions: Vec<Option<Arc<Redaction>>>,
    records_requests: bool,
    /// Strict delivery coalesces only if the configuration asks for it.
    sets_offsets_window: bool,
    /// By virtual cluster.
    pub policies: HashMap<String, Arc<Policy>>,
    emitters: Emitters,
}

impl Rules {
    pub fn load(
        config: &Config,
        document: &Settings,
        pseudonyms: Option<Pseudonyms>,
        emitters: Emitters,
    ) -> Result<Self, Error> {
        let audit = &config.audit;
        let apis: Vec<_> = Api::all().map(Api::name).collect();
        for (index, rule) in audit.rules.iter().enumerate() {
            if let Some(unknown) = rule
                .apis
                .iter()
                .flatten()
                .find(|name| !apis.iter().any(|api| api.eq_ignore_ascii_case(name)))
            {
                return Err(document.error(
                    &format!("audit.rules.{index}.apis"),
                    Error::unknown_name("API", unknown, &apis),
                ));
            }
        }
        let redaction = |omit: Vec<String>| {
            Some(Redaction { omit, pseudonyms: pseudonyms.clone() })
                .filter(|redaction| *redaction != Redaction::default())
                .map(Arc::new)
        };
        let policies = config.virtual_clusters.iter().filter_map(|cluster| {
            Some((
                cluster.name.clone(),
                Arc::new(Policy::new(cluster.authorization.as_ref()?, &cluster.name)),
            ))
        });
        Ok(Self {
            config: audit.clone(),
            redactions: audit
                .rules
                .iter()
                .map(|rule| rule.omit.clone())
                .chain([Vec::new()])
                .map(redaction)
                .collect(),
            records_requests: audit.rules.iter().any(names_request),
            sets_offsets_window: document.has("audit.coalesce.offsets"),
            policies: policies.collect(),
            emitters,
        })
    }

    /// Keeps what only a restart changes. A cluster that the new file lacks still runs, and must
    /// not lose its policy.
    pub fn carry_over(&mut self, running: &Self, config: &Config) {
        (self.config.enabled, self.config.delivery) =
            (running.config.enabled, running.config.delivery);
        let is_gone =
            |name: &String| config.virtual_clusters.iter().all(|cluster| cluster.name != *name);
        self.policies.extend(
            running
                .policies
                .iter()
                .filter(|(name, _)| is_gone(name))
                .map(|(name, policy)| (name.clone(), policy.clone())),
        );
    }

    pub fn is_enabled(&self) -> bool {
        self.config.enabled
    }

    pub fn records_decision(&self, is_allowed: bool) -> bool {
        let wanted = if is_allowed { Condition::OnAllow } else { Condition::OnDeny };
        self.config.enabled && [wanted, Condition::OnDenyAndAllow].contains(&self.config.condition)
    }

    /// For `mayOmit` in the events of the process.
    pub fn may_omit(&self) -> Vec<String> {
        const NEEDED: [&str; 9] = [
            "principal",
            "op",
            "resourceType",
            "resourceName",
            "topicName",
            "partition",
            "offsets",
            "outcome",
            "decidedBy",
        ];
        let is_needed =
            |path: &String| NEEDED.contains(&path.split('.').next().unwrap_or_default());
        let hides = |rule: &AuditRule| rule.level == Level::None || rule.omit.iter().any(is_needed);
        let is_omitted = |kind: &Kind| {
            *kind == Kind::OperationAllowed && !self.records_decision(true)
                || self
                    .config
                    .rules
                    .iter()
                    .any(|rule| hides(rule) && any(&rule.events, |own| own == kind))
        };
        [Kind::OperationAllowed, Kind::Write]
            .into_iter()
            .filter(is_omitted)
            .map(|kind| kind.name().into())
            .collect()
    }

    pub fn offsets_window(&self) -> Duration {
        match self.is_strict() {
            true if !self.sets_offsets_window => Duration::ZERO,
            true => self.config.coalesce.offsets.0.min(MAX_STRICT_WINDOW),
            false => self.config.coalesce.offsets.0,
        }
    }

    pub fn is_strict(&self) -> bool {
        self.config.enabled && self.config.delivery == kwitness_config::DeliveryMode::Strict
    }

    pub fn decisions_window(&self) -> Duration {
        self.config.coalesce.decisions.0
    }

    pub fn trail_window(&self) -> Duration {
        TRAIL_WINDOW.max(self.offsets_window())
    }

    pub fn emitters(&self) -> &Emitters {
        &self.emitters
    }

    pub fn is_own_emitter(&self, client_id: &[u8]) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(
            client_id,
            self.emitters.own_client_id.as_bytes(),
        )
        .is_ok()
    }

    pub fn is_own_topic(&self, topic: &str) -> bool {
        self.emitters.own_topics.iter().any(|own| own == topic)
    }

    pub fn is_trail_topic(&self, topic: &str) -> bool {
        self.is_own_topic(topic) || self.config.trail_topics.iter().any(|other| other == topic)
    }

    pub fn default_redaction(&self) -> Option<Arc<Redaction>> {
        self.redactions.last().cloned().flatten()
    }

    pub fn pseudonyms(&self) -> Option<&Pseudonyms> {
        self.redactions.last()?.as_ref()?.pseudonyms.as_ref()
    }

    /// Whether any rule turns `Request` events on.
    pub fn records_requests(&self) -> bool {
        self.config.enabled && self.records_requests
    }

    /// How much of an event is recorded, and what of that is hidden.
    pub fn treatment(&self, event: &Event, peer: IpAddr) -> (Level, &Option<Arc<Redaction>>) {
        let (rules, is_opt_in) = (&self.config.rules, event.body.kind() == Kind::Request);
        // Any rule can turn `Request` off, but only one that names it turns it on.
        let applies = |rule: &AuditRule| {
            (!is_opt_in || rule.level == Level::None || names_request(rule))
                && matches(rule, event, peer)
        };
        let index = rules.iter().position(applies).unwrap_or(rules.len());
        let default = if is_opt_in { Level::None } else { Level::Request };
        let level = rules.get(index).map_or(default, |rule| rule.level);
        (if self.config.enabled { level } else { Level::None }, &self.redactions[index])
    }
}

fn names_request(rule: &AuditRule) -> bool {
    rule.events.iter().flatten().any(|kind| *kind == Kind::Request)
}

fn matches(rule: &AuditRule, event: &Event, peer: IpAddr) -> bool {
    let Some(session) = &event.session else { return false };
    let (resource, principal) = (event.body.resource(), session.principal.as_deref());
    let is_like = |glob: &kwitness_config::Glob, text: Option<&str>| {
        text.is_some_and(|text| glob.matches(text))
    };
    let finds = |regex: &Regex| principal.is_some_and(|principal| regex.0.is_match(principal));
    any(&rule.events, |kind| *kind == event.body.kind())
        && any(&rule.apis, |api| {
            event.request.as_ref().is_some_and(|request| request.api.eq_ignore_ascii_case(api))
        })
        && any(&rule.ops, |op| Some(*op) == event.body.op())
        && any(&rule.resource_types, |kind| resource.is_some_and(|(other, _)| other == *kind))
        && any(&rule.resource_names, |glob| is_like(glob, resource.map(|(_, name)| name)))
        && any(&rule.principals, |glob| is_like(glob, principal))
        && rule.principal_regex.as_ref().is_none_or(finds)
        && !rule.exclude_principals.iter().flatten().any(|glob| is_like(glob, principal))
        && !rule.exclude_principal_regex.as_ref().is_some_and(finds)
        && any(&rule.client_ids, |glob| is_like(glob, session.client_id.as_deref()))
        && any(&rule.peers, |network| network.contains(peer))
        && any(&rule.virtual_clusters, |glob| is_like(glob, session.virtual_cluster.as_deref()))
}
