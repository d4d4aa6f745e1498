//! Reads from a trail what the brokers allowed each principal.
//!
//! The evidence is `OperationAllowed` by the broker. A `Read` or a `Write` also proves its right, for
//! a trail that lacks the decisions.

use std::collections::{BTreeMap, BTreeSet};

use kwitness_archive::Column;
use kwitness_events::{Kind, Pseudonyms, Timestamp};

use super::right::Right;
use crate::filter::Filter;
use crate::rows::{By, Survey, Totals, Watch, totals_by, without_port};
use crate::source::Source;

const EVENTS: [Kind; 8] = [
    Kind::OperationAllowed,
    Kind::OperationDenied,
    Kind::Read,
    Kind::Write,
    Kind::AccessSummary,
    Kind::AdminChange,
    Kind::ResourcesListed,
    Kind::ClientAccept,
];

/// Within this time, a session that goes on reading or writing repeats its decision.
const DECISION_REPEAT_MICROS: i64 = 600_000_000;

/// Whose names the principals have.
#[derive(Clone, Copy, PartialEq)]
pub enum Viewpoint {
    Proxy,
    /// `brokerPrincipal`, where the events have one.
    Broker,
}

#[derive(Default)]
pub struct Usage {
    /// All of them literal, and with those that others imply.
    pub rights: BTreeMap<Right, Totals>,
    /// Rights that a broker would have accepted in place of those. The trail cannot tell which it did.
    pub alternatives: BTreeMap<Right, Totals>,
    /// Each principal and resource type of which all were listed. A listing leaves no decisions.
    pub listings: BTreeMap<(String, String), Totals>,
    /// The addresses on which the proxies took connections.
    pub proxy_addresses: BTreeSet<String>,
    pub virtual_clusters: BTreeSet<String>,
    /// The part of the period that the trail has.
    pub period: Option<(Timestamp, Timestamp)>,
    pub warnings: Vec<String>,
    pub has_unread_part: bool,
}

/// What is known before denials and missing decisions are taken into account.
#[derive(Default)]
struct Evidence {
    transfers: BTreeMap<Right, Totals>,
    creations: BTreeMap<Right, Totals>,
    allowed_by_policy: BTreeSet<Right>,
    denied_by_policy: BTreeSet<Right>,
    denied_by_broker: BTreeSet<Right>,
    without_principal: u64,
    without_name: u64,
}

fn count<K: Ord>(all: &mut BTreeMap<K, Totals>, key: K, totals: &Totals) {
    all.entry(key).and_modify(|sum| sum.add(totals)).or_insert(*totals);
}

impl Usage {
    /// Of `filter`, the principals and the period count.
    pub fn read(
        sources: &[Source],
        filter: &Filter,
        (virtual_cluster, viewpoint): (Option<&str>, Viewpoint),
        watch: Watch,
    ) -> anyhow::Result<Self> {
        use Column::*;
        let filter =
            Filter { events: EVENTS.map(|kind| kind.name().into()).into(), ..filter.clone() };
        let texts = [
            Event,
            VirtualCluster,
            Principal,
            BrokerPrincipal,
            Op,
            ResourceType,
            ResourceName,
            TopicName,
            DecidedBy,
            Action,
            Outcome,
        ];
        let members = ["dryRun", "validateOnly", "orClusterOp", "localAddress"];
        let by = std::array::from_fn(|index| {
            texts
                .get(index)
                .map_or_else(|| By::Member(members[index - texts.len()]), |text| By::Text(*text))
        });
        let (groups, survey) = totals_by::<15>(sources, &filter, by, watch)?;
        let (mut usage, mut evidence) = (Self::default(), Evidence::default());
        for (key, totals) in &groups {
            let [
                event,
                cluster,
                principal,
                at_broker,
                op,
                kind,
                name,
                topic,
                by,
                action,
                outcome,
                dry_run,
                validate_only,
                or_op,
                local,
            ] = key.each_ref().map(String::as_str);
            usage.virtual_clusters.extend((!cluster.is_empty()).then(|| cluster.into()));
            if virtual_cluster.is_some_and(|wanted| wanted != cluster) {
                continue;
            }
            let principal = if viewpoint == Viewpoint::Broker && !at_broker.is_empty() {
                at_broker
            } else {
                principal
            };
            let right = match event {
                "Read" | "Write" => {
                    Right::literal(principal, &event.to_uppercase(), "Topic", topic)
                }
                "AccessSummary" => Right::literal(principal, op, "Topic", topic),
                _ => Right::literal(principal, op, kind, name),
            };
            match (event, by) {
                ("ClientAccept", _) => {
                    usage.proxy_addresses.insert(without_port(local).into());
                }
                ("OperationDenied", "broker") => {
                    evidence.denied_by_broker.insert(right);
                }
                ("OperationDenied", _) => {
                    evidence.denied_by_policy.extend(dry_run.is_empty().then_some(right))
                }
                ("OperationAllowed", "proxy") => {
                    evidence.allowed_by_policy.insert(right);
                }
                ("AdminChange", _)
                    if (action, outcome, validate_only) != ("createTopic", "success", "") => {}
                _ if principal.is_empty() => evidence.without_principal += totals.count,
                ("ResourcesListed", _) => {
                    count(&mut usage.listings, (principal.into(), kind.into()), totals)
                }
                _ if right.resource_name.is_empty() || right.op.is_empty() => {
                    evidence.without_name += totals.count
                }
                ("AdminChange", _) => {
                    count(&mut evidence.creations, right.with_op("DESCRIBE_CONFIGS"), totals)
                }
                ("OperationAllowed", _) => {
                    if !or_op.is_empty() {
                        count(
                            &mut usage.alternatives,
                            Right::literal(principal, or_op, "Cluster", "kafka-cluster"),
                            totals,
                        );
                    }
                    count(&mut usage.rights, right, totals);
                }
                _ => count(&mut evidence.transfers, right, totals),
            }
        }
        if let Some(wanted) =
            virtual_cluster.filter(|wanted| !usage.virtual_clusters.contains(*wanted))
        {
            anyhow::bail!(
                "the period has no event of the virtual cluster {wanted:?}; it has {:?}",
                usage.virtual_clusters
            );
        }
        usage.conclude(evidence, survey, &filter);
        Ok(usage)
    }

    fn conclude(&mut self, evidence: Evidence, survey: Survey, filter: &Filter) {
        // The broker answers a Fetch before the policy judges it.
        self.rights.retain(|right, _| {
            !evidence.denied_by_policy.contains(right) || evidence.allowed_by_policy.contains(right)
        });
        // The answer to CreateTopics has the new topic's configuration, unless that was denied.
        let described = evidence.creations.iter().filter(|(right, _)| {
            !evidence.denied_by_broker.contains(right) && !evidence.denied_by_policy.contains(right)
        });
        described.for_each(|(right, totals)| count(&mut self.rights, right.clone(), totals));
        let mut lacks_decisions =
            survey.timeline.may_omit(Kind::OperationAllowed, filter.since, filter.until);
        for (right, totals) in evidence.transfers {
            let is_long = filter.since.is_none()
                || totals.last.micros() - totals.first.micros() > DECISION_REPEAT_MICROS;
            // A write with acks=0 has no answer, and so no decision.
            lacks_decisions |= is_long && right.op == "READ" && !self.rights.contains_key(&right);
            self.rights.entry(right).or_insert(totals);
        }
        self.period = survey.timeline.span().and_then(|(first, last)| {
            let [first, last] = [first, last].map(Timestamp::from_micros);
            let period = (
                filter.since.map_or(first, |since| since.max(first)),
                filter.until.map_or(last, |until| until.min(last)),
            );
            (period.0 <= period.1).then_some(period)
        });
        (self.warnings, self.has_unread_part) = (survey.warnings, survey.has_unread_part);
        let has_pseudonyms =
            self.rights.keys().any(|right| Pseudonyms::hides_principal(&right.principal));
        let warnings = [
            (lacks_decisions, "audit.condition or audit.rules left decisions out of the trail, so some rights may be missing".into()),
            (evidence.without_principal > 0, format!("{} uses by clients of unknown identity are left out", evidence.without_principal)),
            (evidence.without_name > 0, format!("{} uses of resources whose names the trail lacks are left out", evidence.without_name)),
            (has_pseudonyms, "the trail has pseudonyms in place of principals, and no cluster knows those".into()),
        ];
        self.warnings.extend(
            warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)),
        );
    }

    /// A sentence about how long a time the answer rests on.
    pub fn basis(&self) -> String {
        let Some((first, last)) = self.period else {
            return "the trail has no event in the period".into();
        };
        let seconds = (last.micros() - first.micros()) / 1_000_000;
        let units = [(86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds")];
        let (size, unit) =
            units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or(units[3]);
        format!(
            "this rests on {} {unit} of trail, from {first} to {last}; a right that is needed more rarely does not show",
            seconds / size
        )
    }
}
