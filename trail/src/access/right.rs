//! One operation of one principal on a resource, or on all that start with a prefix.

use serde::Serialize;

/// Operations and resource types are spelled as in events, such as `READ` and `TransactionalId`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Right {
    pub principal: String,
    pub resource_type: String,
    pub resource_name: String,
    pub pattern_type: Pattern,
    pub op: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Pattern {
    Literal,
    Prefixed,
}

impl Right {
    pub fn literal(principal: &str, op: &str, resource_type: &str, name: &str) -> Self {
        Self {
            principal: principal.into(),
            resource_type: resource_type.into(),
            resource_name: name.into(),
            pattern_type: Pattern::Literal,
            op: op.into(),
        }
    }

    pub fn with_op(&self, op: &str) -> Self {
        Self { op: op.into(), ..self.clone() }
    }
}

/// The other operations that Kafka takes as allowing `op`.
pub fn implying(op: &str) -> &'static [&'static str] {
    match op {
        "DESCRIBE" => &["READ", "WRITE", "DELETE", "ALTER"],
        "DESCRIBE_CONFIGS" => &["ALTER_CONFIGS"],
        _ => &[],
    }
}
