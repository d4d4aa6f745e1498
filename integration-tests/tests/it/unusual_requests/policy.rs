//! The proxy's policy as one table, which gives both its configuration and the expected answers.

use serde_json::{Value as Json, json};

/// Starts the names that nobody may use or see.
pub const HIDDEN: &str = "secret-";

/// Principal, operation, resource type and the start of the name. All else is allowed.
const DENIED: [(&str, &str, &str, &str); 8] = [
    ("*", "ALL", "Topic", HIDDEN),
    ("*", "ALL", "Group", HIDDEN),
    ("*", "ALL", "TransactionalId", HIDDEN),
    ("User:alice", "WRITE", "Topic", "open-b"),
    ("User:alice", "DELETE", "Group", "open-"),
    ("User:admin", "READ", "Topic", "closed-a"),
    ("User:carol", "ALTER", "Cluster", ""),
    ("User:carol", "ALTER_CONFIGS", "Cluster", ""),
];

pub fn configuration(mode: &str) -> String {
    let rule = |(principal, op, resource_type, start): (&str, &str, &str, &str)| {
        json!({
            "principals": [principal],
            "ops": [op],
            "resourceTypes": [resource_type],
            "resourceNames": [format!("{start}*")],
        })
    };
    let deny_rules: Json = DENIED.into_iter().map(rule).collect();
    json!({"mode": mode, "denyRules": deny_rules, "allowRules": [{"principals": ["User:*"]}]})
        .to_string()
}

/// With `op` as `None`, whether any operation is denied.
pub fn denies(principal: &str, op: Option<&str>, resource_type: &str, name: &str) -> bool {
    DENIED.iter().any(|rule| {
        ["*", principal].contains(&rule.0)
            && op.is_none_or(|op| ["ALL", op].contains(&rule.1))
            && rule.2 == resource_type
            && name.starts_with(rule.3)
    })
}
