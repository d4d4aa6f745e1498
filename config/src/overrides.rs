//! `KWITNESS_*` variables and command-line flags, laid over the file.

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::Value as Json;

use crate::Error;
use crate::document::{self, Node, Origin, Value};

pub(crate) const PREFIX: &str = "KWITNESS_";

/// One value to set. `path` is dotted; in a list, `+` appends and `^` prepends.
#[derive(Clone, Debug)]
pub(crate) struct Override {
    pub origin: String,
    pub path: String,
    pub value: String,
}

impl Override {
    pub fn apply(&self, root: &mut Node) -> Result<(), Error> {
        let origin = Arc::new(Origin { name: self.origin.clone(), folder: PathBuf::new() });
        let blank = || Node::new(Value::Null, &origin, None);
        let mut node = root;
        for step in self.path.replace('[', ".").replace(']', "").split('.') {
            let is_index = matches!(step, "+" | "^") || step.parse::<usize>().is_ok();
            if node.value == Value::Null {
                node.value =
                    if is_index { Value::List(Vec::new()) } else { Value::Map(Vec::new()) };
            }
            node = match &mut node.value {
                Value::Map(entries) if !is_index => {
                    let index =
                        entries.iter().position(|(key, _)| key == step).unwrap_or_else(|| {
                            entries.push((step.to_owned(), blank()));
                            entries.len() - 1
                        });
                    &mut entries[index].1
                }
                Value::List(items) if is_index => {
                    let index = if step == "^" { 0 } else { step.parse().unwrap_or(items.len()) };
                    if index > items.len() {
                        return Err(Error::new(
                            &self.origin,
                            format!("the list has no item {index}"),
                        ));
                    }
                    if step == "^" || index == items.len() {
                        items.insert(index, blank());
                    }
                    &mut items[index]
                }
                _ => {
                    return Err(Error::new(
                        &self.origin,
                        format!("`{step}` does not fit the configuration there"),
                    ));
                }
            };
        }
        // `[::1]:9092` starts like a list but is none.
        let is_collection = self.value.starts_with('{')
            || (self.value.starts_with('[') && self.value.ends_with(']'));
        *node = match is_collection {
            true => document::parse(&self.value, &origin)?,
            false => Node::new(Value::Text(self.value.clone()), &origin, None),
        };
        Ok(())
    }
}

/// The key that a variable names: `AUDIT_WHEN_FULL` is `audit.whenFull`.
pub(crate) fn path_of_variable(name: &str, schema: &Json) -> Option<String> {
    let step = |spelled: &str, key: &str, schema: &Json| match name.strip_prefix(spelled)? {
        "" => Some(key.to_owned()),
        rest => Some(format!("{key}.{}", path_of_variable(rest.strip_prefix('_')?, schema)?)),
    };
    if let Some(items) = schema.get("items") {
        let index = name.split('_').next().filter(|index| index.parse::<usize>().is_ok())?;
        return step(index, index, items);
    }
    let properties = schema["properties"].as_object()?;
    properties.iter().find_map(|(key, schema)| step(&screaming_snake(key), key, schema))
}

pub(crate) fn screaming_snake(key: &str) -> String {
    let mut spelled = String::new();
    for c in key.chars() {
        if c.is_ascii_uppercase() {
            spelled.push('_');
        }
        spelled.push(c.to_ascii_uppercase());
    }
    spelled
}

/// Variables with the prefix that are not meant as overrides: the diagnostics filter, and those
/// that Kubernetes sets for a service whose name starts with `kwitness`.
pub(crate) fn is_foreign(name: &str) -> bool {
    name == "LOG" || name.split('_').any(|word| word == "SERVICE" || word == "PORT")
}
