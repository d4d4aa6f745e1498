//! Reduces the rights that were used to the fewest ACLs that allow them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use regex::Regex;

use super::right::{Pattern, Right, implying};
use super::usage::Usage;
use crate::rows::Totals;

static UUID: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}").expect("the pattern is valid")
});

/// How the names of Kafka Streams' internal topics end.
const STREAMS_ENDINGS: [&str; 4] = [
    "-changelog",
    "-repartition",
    "-subscription-registration-topic",
    "-subscription-response-topic",
];
/// Kafka's console tools put a random number after these.
const CONSOLE_GROUPS: [&str; 2] = ["console-consumer-", "perf-consumer-"];

/// Which names get a prefixed ACL.
#[derive(Default)]
pub struct Prefixes {
    pub given: Vec<String>,
    /// Whether the names that Kafka Streams and the console tools generate stay literal.
    pub only_given: bool,
}

pub struct Grants {
    pub rights: BTreeMap<Right, Totals>,
    /// What the reader should know, such as a prefix that may be wanted.
    pub notes: BTreeSet<String>,
}

pub fn grants(usage: &Usage, prefixes: &Prefixes) -> Grants {
    let (mut rights, mut notes) = (BTreeMap::<Right, Totals>::new(), BTreeSet::new());
    let mut groups = BTreeMap::<&str, BTreeSet<&str>>::new();
    for right in
        usage.rights.keys().filter(|right| right.resource_type == "Group" && right.op == "READ")
    {
        groups.entry(&right.principal).or_default().insert(&right.resource_name);
    }
    for (right, totals) in &usage.rights {
        let (name, mut right) = (&right.resource_name, right.clone());
        let given = prefixes
            .given
            .iter()
            .filter(|prefix| name.starts_with(*prefix))
            .min_by_key(|prefix| prefix.len());
        let generated = || {
            generated_prefix(&right, groups.get(&*right.principal)).filter(|_| !prefixes.only_given)
        };
        match given.cloned().or_else(generated).filter(|_| right.resource_type != "Cluster") {
            Some(prefix) => (right.resource_name, right.pattern_type) = (prefix, Pattern::Prefixed),
            None => notes.extend(UUID.find(name).filter(|found| found.start() > 0).map(|found| {
                format!("names that start with {0:?} seem to be generated; --prefix {0:?} covers those to come", &name[..found.start()])
            })),
        }
        rights.entry(right).and_modify(|sum| sum.add(totals)).or_insert(*totals);
    }
    let prefixed: Vec<_> =
        rights.keys().filter(|right| right.pattern_type == Pattern::Prefixed).cloned().collect();
    let is_implied = |right: &Right| {
        implying(&right.op).iter().any(|op| rights.contains_key(&right.with_op(op)))
    };
    let is_covered = |right: &Right| {
        let start = prefixed.partition_point(|wide| wide.principal < right.principal);
        prefixed[start..].iter().take_while(|wide| wide.principal == right.principal).any(|wide| {
            wide != right
                && wide.resource_type == right.resource_type
                && right.resource_name.starts_with(&wide.resource_name)
                && (wide.op == right.op || implying(&right.op).contains(&&*wide.op))
        })
    };
    let needed = rights.iter().filter(|(right, _)| !is_implied(right) && !is_covered(right));
    let listed = usage
        .listings
        .keys()
        .filter(|(_, kind)| matches!(&**kind, "Topic" | "Group" | "TransactionalId"));
    notes.extend(listed.map(|(principal, kind)| {
        format!(
            "{principal} listed every {kind}; with these rights it is shown only those that it used"
        )
    }));
    Grants { rights: needed.map(|(right, totals)| (right.clone(), *totals)).collect(), notes }
}

/// A Streams application's id is its group. Its internal topics and its transactional ids start with
/// that, and the latter go on with a UUID that changes.
fn generated_prefix(right: &Right, groups: Option<&BTreeSet<&str>>) -> Option<String> {
    let name = right.resource_name.as_str();
    let is_group = |start: &&str| groups.is_some_and(|groups| groups.contains(start));
    let application = match right.resource_type.as_str() {
        "Topic" if STREAMS_ENDINGS.iter().any(|ending| name.ends_with(ending)) => {
            name.rmatch_indices('-').map(|(at, _)| &name[..at]).find(is_group)
        }
        "TransactionalId" => UUID
            .find_iter(name)
            .filter_map(|found| name[..found.start()].strip_suffix('-'))
            .find(is_group),
        "Group" => CONSOLE_GROUPS
            .into_iter()
            .find(|start| name.strip_prefix(start).is_some_and(|rest| rest.parse::<u32>().is_ok()))
            .map(|start| start.trim_end_matches('-')),
        _ => None,
    };
    application.map(|application| format!("{application}-"))
}
