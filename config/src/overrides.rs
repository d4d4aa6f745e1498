//! Applies one value from an environment variable or a flag to the configuration tree.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use serde_json::Value as Json;

use crate::Error;
use crate::document::{self, Node, Origin, Value};

pub(crate) static SCHEMA: LazyLock<Json> = LazyLock::new(crate::schema);

/// The nested sections in the settings of the built-in emitters, which the schema does not
/// describe. They contain only single values. If the user chooses a section's keys, as with Kafka
/// properties, the second item is the character between the words of such a key.
pub(crate) const EMITTER_SECTIONS: &[(&str, Option<&str>)] = &[
    ("properties", Some(".")),
    ("topicConfig", Some(".")),
    ("headers", Some("-")),
    ("rotate", None),
    ("tls", None),
];

/// One value to set. `path` is dotted; in a list, `+` appends and `^` prepends.
#[derive(Clone)]
pub(crate) struct Override {
    pub origin: String,
    pub path: String,
    pub value: String,
}

impl Override {
    pub fn apply(&self, root: &mut Node) -> Result<(), Error> {
        let origin = Arc::new(Origin { name: self.origin.clone(), folder: PathBuf::new() });
        let path = self.path.replace('[', ".").replace(']', "");
        let steps = steps(&path);
        let mut node = root;
        for (depth, step) in steps.iter().enumerate() {
            // `- log` is short for `- log: {}`.
            if let (["audit", "emitters", _], Value::Text(kind)) = (&steps[..depth], &node.value) {
                let settings = Node { value: Value::Null, ..node.clone() };
                node.value = Value::Map(vec![(kind.clone(), settings)]);
            }
            node = descend(node, step, &origin)?;
        }
        *node = self.node(&steps, &origin)?;
        node.expand(None)
    }

    /// What goes into the configuration's digest. Events publish that digest, and whoever has the
    /// file could test guesses of a password against it, so a secret's value is left out.
    pub fn digest_input(&self) -> String {
        let is_secret = is_secret_key(&self.path) || self.path.contains(".headers.");
        format!("\n{}={}", self.path, if is_secret { "" } else { &self.value })
    }

    /// Converts the value to a node. It is parsed as YAML only if the key expects a list or a
    /// section, so a password that starts with `{` stays text.
    fn node(&self, steps: &[&str], origin: &Arc<Origin>) -> Result<Node, Error> {
        let value = &self.value;
        // `[::1]:9092` starts like a list but is none.
        let looks_like_yaml =
            value.starts_with('{') || (value.starts_with('[') && value.ends_with(']'));
        match looks_like_yaml && !takes_single_value(steps) {
            true => document::parse(value, origin),
            false => Ok(Node::new(Value::Text(value.clone()), origin, None)),
        }
    }
}

/// Splits a path at its dots, except for the dots inside a key such as the Kafka property
/// `sasl.password`.
fn steps(path: &str) -> Vec<&str> {
    let steps: Vec<_> = path.splitn(6, '.').collect();
    match steps[..] {
        ["audit", "emitters", _, _, section, _]
            if EMITTER_SECTIONS
                .iter()
                .any(|(name, joiner)| *name == section && joiner.is_some()) =>
        {
            steps
        }
        _ => path.split('.').collect(),
    }
}

fn is_index(step: &str) -> bool {
    matches!(step, "+" | "^") || step.parse::<usize>().is_ok()
}

/// The child of `node` that `step` names. It is made if it is missing.
fn descend<'a>(
    node: &'a mut Node,
    step: &str,
    origin: &Arc<Origin>,
) -> Result<&'a mut Node, Error> {
    let blank = || Node::new(Value::Null, origin, None);
    match (&node.value, is_index(step)) {
        (Value::Null, true) => node.value = Value::List(Vec::new()),
        (Value::Null, false) => node.value = Value::Map(Vec::new()),
        // A single value stands for a list of one.
        (Value::Text(_), true) => node.value = Value::List(vec![node.clone()]),
        _ => {}
    }
    match &mut node.value {
        Value::Map(entries) if !is_index(step) => {
            let index = entries.iter().position(|(key, _)| key == step).unwrap_or_else(|| {
                entries.push((step.to_owned(), blank()));
                entries.len() - 1
            });
            Ok(&mut entries[index].1)
        }
        Value::List(items) if is_index(step) => {
            let index = if step == "^" { 0 } else { step.parse().unwrap_or(items.len()) };
            if index > items.len() {
                let cause = format!(
                    "the list has no item {index}; the next new one is item {}",
                    items.len()
                );
                return Err(Error::new(&origin.name, cause));
            }
            if step == "^" || index == items.len() {
                items.insert(index, blank());
            }
            Ok(&mut items[index])
        }
        _ => Err(Error::new(
            &origin.name,
            format!(
                "`{step}` cannot be set here: a list takes an index, a section takes a key, and a single value takes neither"
            ),
        )),
    }
}

fn is_secret_key(key: &str) -> bool {
    let key = key.to_lowercase();
    ["password", "passphrase", "secret", "token", "apikey", "key.pem"]
        .iter()
        .any(|end| key.ends_with(end))
}

fn takes_single_value(steps: &[&str]) -> bool {
    match steps {
        ["audit", "emitters", _, _, section, _]
            if EMITTER_SECTIONS.iter().any(|(name, _)| name == section) =>
        {
            true
        }
        // The schema does not describe an emitter's keys, so a secret is recognized by its name.
        ["audit", "emitters", _, _, .., key] => is_secret_key(key),
        _ => {
            let schema = steps.iter().fold(&*SCHEMA, |schema, step| match is_index(step) {
                true => &schema["items"],
                false => &schema["properties"][step],
            });
            let types = schema["type"]
                .as_array()
                .map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice);
            types
                .iter()
                .all(|name| name.as_str().is_some_and(|name| !matches!(name, "object" | "array")))
        }
    }
}
