//! Compares a cluster's ACLs with the rights that were used, matching them as Kafka does.

use serde::Serialize;

use super::grants::Grants;
use super::right::{Pattern, Right, implying};
use super::usage::Usage;
use crate::rows::Totals;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Acl {
    /// Its operation can be `ALL`, its principal `User:*`, and its literal name `*`.
    pub right: Right,
    pub host: String,
    pub is_allow: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Status {
    Used,
    Unused,
    Wider,
}

pub struct Review {
    pub status: Status,
    pub reason: Option<String>,
    /// Of the uses that it allows.
    pub totals: Option<Totals>,
}

/// The brokers see a proxy's address, so an ACL for any other host has allowed nothing in the trail.
pub fn review(acl: &Acl, usage: &Usage, grants: &Grants) -> Review {
    let right = &acl.right;
    let verdict =
        |status, reason: &str, totals| Review { status, reason: Some(reason.into()), totals };
    if !acl.is_allow {
        return verdict(Status::Used, "a DENY rule does its work even if nobody tries", None);
    } else if acl.host != "*"
        && !usage.proxy_addresses.iter().any(|address| is_same_host(address, &acl.host))
    {
        return verdict(
            Status::Unused,
            "its host is not a proxy's, so the trail cannot show its use",
            None,
        );
    }
    let own = |all| of_principal(all, &right.principal);
    let uses: Vec<_> = own(&usage.rights)
        .chain(own(&usage.alternatives))
        .filter(|(used, _)| allows(right, used))
        .collect();
    let unseen = possible_use(right, usage);
    let Some(totals) =
        sum(uses.iter().map(|(_, totals)| *totals)).or(unseen.map(|(totals, _)| totals))
    else {
        return Review { status: Status::Unused, reason: None, totals: None };
    };
    let is_needed_prefix = || {
        let as_granted = |(used, _): &(&Right, &Totals)| Right {
            principal: used.principal.clone(),
            op: used.op.clone(),
            ..right.clone()
        };
        uses.iter().map(as_granted).any(|wanted| {
            grants.rights.contains_key(&wanted)
                || implying(&wanted.op)
                    .iter()
                    .any(|op| grants.rights.contains_key(&wanted.with_op(op)))
        })
    };
    let covers_more_names = match right.pattern_type {
        Pattern::Literal => right.resource_name == "*",
        Pattern::Prefixed => !is_needed_prefix(),
    };
    let allows_more_ops =
        right.op == "ALL" || !uses.is_empty() && uses.iter().all(|(used, _)| used.op != right.op);
    let excess = [
        (right.principal == "User:*", "principals", used(&uses, |used| &used.principal)),
        (allows_more_ops, "operations", used(&uses, |used| &used.op)),
        (covers_more_names && unseen.is_none(), "names", used(&uses, |used| &used.resource_name)),
    ];
    let excess: Vec<_> = excess
        .into_iter()
        .filter(|(applies, ..)| *applies)
        .map(|(_, what, used)| match used.as_str() {
            "" => format!("it covers more {what} than were used"),
            used => format!("of its {what}, only {used}"),
        })
        .collect();
    match excess.is_empty() {
        true => Review {
            status: Status::Used,
            reason: unseen.map(|(_, why)| why.into()),
            totals: Some(totals),
        },
        false => verdict(Status::Wider, &excess.join("; "), Some(totals)),
    }
}

fn of_principal<'a>(
    all: &'a std::collections::BTreeMap<Right, Totals>,
    principal: &str,
) -> impl Iterator<Item = (&'a Right, &'a Totals)> {
    let start = Right::literal(if principal == "User:*" { "" } else { principal }, "", "", "");
    all.range(start..)
        .take_while(move |(used, _)| principal == "User:*" || used.principal == principal)
}

fn allows(acl: &Right, used: &Right) -> bool {
    let has_name = match acl.pattern_type {
        Pattern::Literal => acl.resource_name == "*" || acl.resource_name == used.resource_name,
        Pattern::Prefixed => used.resource_name.starts_with(&acl.resource_name),
    };
    acl.resource_type == used.resource_type
        && has_name
        && (acl.op == "ALL" || acl.op == used.op || implying(&used.op).contains(&&*acl.op))
}

/// Some checks leave no trace in a response. An ACL that one of them may have used is not unused.
fn possible_use(acl: &Right, usage: &Usage) -> Option<(Totals, &'static str)> {
    let listed = |kind: &str| {
        let is_own = |principal: &str| acl.principal == "User:*" || acl.principal == principal;
        let listings = usage
            .listings
            .iter()
            .filter(|((principal, listed), _)| is_own(principal) && listed == kind);
        Some((sum(listings.map(|(_, totals)| totals))?, "it may have served a listing"))
    };
    let did = |op: &str| {
        sum(of_principal(&usage.rights, &acl.principal)
            .filter(|(used, _)| used.op == op && used.resource_type == "Topic")
            .map(|(_, totals)| totals))
    };
    match (acl.resource_type.as_str(), acl.op.as_str()) {
        ("Cluster", "IDEMPOTENT_WRITE") => {
            Some((did("WRITE")?, "it may have served an idempotent producer"))
        }
        ("Cluster", "DESCRIBE") => listed("Group"),
        (kind, "DESCRIBE") => listed(kind),
        ("User", "DESCRIBE_TOKENS") => listed("DelegationToken"),
        _ => None,
    }
}

fn sum<'a>(all: impl Iterator<Item = &'a Totals>) -> Option<Totals> {
    all.copied().reduce(|mut sum, other| {
        sum.add(&other);
        sum
    })
}

/// Names the first few different values.
fn used(uses: &[(&Right, &Totals)], part: fn(&Right) -> &str) -> String {
    let values: std::collections::BTreeSet<_> = uses.iter().map(|(used, _)| part(used)).collect();
    let shown = values.iter().take(3).copied().collect::<Vec<_>>().join(", ");
    match values.len() {
        0 => String::new(),
        1 => format!("{shown} was used"),
        2 | 3 => format!("{shown} were used"),
        all => format!("{shown} and {} more were used", all - 3),
    }
}

/// Java spells an IPv6 address without `::`.
fn is_same_host(one: &str, other: &str) -> bool {
    one == other || one.parse::<std::net::IpAddr>().is_ok_and(|one| other.parse() == Ok(one))
}
