//! Writes rights as a script for `kafka-acls`, as Strimzi `KafkaUser` resources, or as a policy.
//!
//! Every name comes from a client. A right that a format cannot state exactly is left out with a
//! warning, and is never stated more widely.

use std::collections::BTreeMap;
use std::fmt::Write;

use kwitness_events::text::is_unsafe;
use kwitness_events::write_json;

use super::right::{Pattern, Right};

#[derive(Clone, Copy, PartialEq)]
pub enum Export {
    KafkaAcls,
    Strimzi,
    Policy,
}

/// For each principal: each resource, as a right without an operation, with its operations.
type ByPrincipal<'a> = BTreeMap<&'a str, BTreeMap<Right, Vec<&'a str>>>;

/// Returns the text, and a warning for each right that it lacks.
pub fn export<'a>(
    format: Export,
    rights: impl Iterator<Item = &'a Right>,
    cluster: &str,
) -> (String, Vec<String>) {
    let (mut all, mut warnings) = (ByPrincipal::new(), Vec::new());
    for right in rights {
        match obstacle(format, right) {
            None => all
                .entry(&right.principal)
                .or_default()
                .entry(right.with_op(""))
                .or_default()
                .push(&right.op),
            Some(why) => {
                let Right { principal, resource_type, resource_name, op, .. } = right;
                warnings.push(format!(
                    "{op} on {resource_type} {resource_name:?} for {principal:?} is left out: {why}"
                ));
            }
        }
    }
    let text = match format {
        Export::KafkaAcls => script(&all),
        Export::Strimzi => kafka_users(&all, cluster),
        Export::Policy => policy(&all),
    };
    (text, warnings)
}

fn obstacle(format: Export, right: &Right) -> Option<&'static str> {
    let names = [right.principal.as_str(), &right.resource_name];
    let is_word = |text: &str| text.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    let is_ordinary =
        matches!(&*right.resource_type, "Topic" | "Group" | "Cluster" | "TransactionalId");
    let user = right.principal.strip_prefix("User:");
    Some(match format {
        _ if !is_word(&right.op) || !is_ordinary && right.resource_type != "User" => {
            "no ACL has this form"
        }
        Export::Policy if names.iter().any(|name| name.contains(['*', '?'])) => {
            "a policy would take `*` or `?` for a wildcard"
        }
        Export::Policy if names.iter().any(|name| name.trim() != *name) => {
            "a policy cannot hold a name with a space at one end"
        }
        Export::Policy => return None,
        _ if user.is_none() => "the brokers know this client by a name that the trail lacks",
        _ if user == Some("*") || (names[1], right.pattern_type) == ("*", Pattern::Literal) => {
            "an ACL would take `*` for a wildcard"
        }
        Export::KafkaAcls
            if names.iter().any(|name| name.trim() != *name || name.contains(is_unsafe)) =>
        {
            "kafka-acls cannot be given a name with a control character, or a space at one end"
        }
        Export::Strimzi if !is_ordinary || right.op == "TWO_PHASE_COMMIT" => {
            "a KafkaUser has no such rule"
        }
        Export::Strimzi if kubernetes_name(&right.principal).is_none() => {
            "a KafkaUser cannot have this name"
        }
        Export::KafkaAcls | Export::Strimzi => return None,
    })
}

fn script(all: &ByPrincipal) -> String {
    let mut text = String::from(
        "#!/bin/sh\n# Run it with the options that reach your cluster: sh FILE --bootstrap-server HOST:PORT\n\
         set -eu\nacls=${KAFKA_ACLS:-kafka-acls.sh}\n\n",
    );
    let quoted = |name: &str| format!("'{}'", name.replace('\'', r"'\''"));
    for (right, ops) in all.values().flatten() {
        let _ =
            write!(text, "\"$acls\" \"$@\" --add --allow-principal={}", quoted(&right.principal));
        ops.iter().for_each(|op| text += &format!(" --operation={}", pascal_case(op)));
        let name = quoted(&right.resource_name);
        text += &match right.resource_type.as_str() {
            "Cluster" => " --cluster".into(),
            "Topic" => format!(" --topic={name}"),
            "Group" => format!(" --group={name}"),
            "User" => format!(" --user-principal={name}"),
            _ => format!(" --transactional-id={name}"),
        };
        text += if right.pattern_type == Pattern::Prefixed {
            " --resource-pattern-type=prefixed\n"
        } else {
            "\n"
        };
    }
    text
}

fn kafka_users(all: &ByPrincipal, cluster: &str) -> String {
    let mut text = String::new();
    for (principal, resources) in all {
        let _ = write!(
            text,
            "---\napiVersion: kafka.strimzi.io/v1\nkind: KafkaUser\nmetadata:\n  name: {}\n  labels:\n    strimzi.io/cluster: {}\nspec:\n",
            yaml(kubernetes_name(principal).unwrap_or_default()),
            yaml(cluster)
        );
        if principal.starts_with("User:CN=") {
            text += "  authentication:\n    type: tls\n";
        }
        text += "  authorization:\n    type: simple\n    acls:\n";
        for (right, ops) in resources {
            let pattern =
                if right.pattern_type == Pattern::Prefixed { "prefix" } else { "literal" };
            let named = format!(", name: {}, patternType: {pattern}", yaml(&right.resource_name));
            let resource = match right.resource_type.as_str() {
                "Cluster" => "cluster".into(),
                "TransactionalId" => format!("transactionalId{named}"),
                other => other.to_lowercase() + &named,
            };
            let ops: Vec<_> = ops.iter().map(|op| pascal_case(op)).collect();
            let _ = writeln!(
                text,
                "      - resource: {{type: {resource}}}\n        operations: [{}]",
                ops.join(", ")
            );
        }
    }
    text
}

fn policy(all: &ByPrincipal) -> String {
    let mut text =
        format!("authorization:\n  allowRules:{}\n", if all.is_empty() { " []" } else { "" });
    let unexpanded = |name: &str| yaml(&name.replace("${", "$${"));
    for (right, ops) in all.values().flatten() {
        let wildcard = if right.pattern_type == Pattern::Prefixed { "*" } else { "" };
        let _ = writeln!(
            text,
            "    - {{principals: [{}], ops: [{}], resourceTypes: [{}], resourceNames: [{}]}}",
            unexpanded(&right.principal),
            ops.join(", "),
            right.resource_type,
            unexpanded(&format!("{}{wildcard}", right.resource_name))
        );
    }
    text
}

/// Strimzi calls a user with a certificate `CN=` and the resource's name.
fn kubernetes_name(principal: &str) -> Option<&str> {
    let name = principal.strip_prefix("User:CN=").or(principal.strip_prefix("User:"))?;
    let is_label = |label: &str| {
        let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        !label.is_empty() && label.trim_matches('-') == label && label.chars().all(is_allowed)
    };
    (name.len() <= 253 && name.split('.').all(is_label)).then_some(name)
}

/// A JSON string is a YAML string too.
fn yaml(text: &str) -> String {
    let mut quoted = Vec::new();
    write_json(&text, &mut quoted);
    String::from_utf8_lossy(&quoted).into()
}

fn pascal_case(op: &str) -> String {
    let word = |word: &str| {
        word.split_at_checked(1).map(|(first, rest)| first.to_owned() + &rest.to_lowercase())
    };
    op.split('_').filter_map(word).collect()
}
