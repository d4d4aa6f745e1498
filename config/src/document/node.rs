//! The nodes of the configuration tree, each with the file, line and key where it was written.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::secrets;
use crate::Error;

/// Where a value came from: a file, an environment variable or a command-line flag.
#[derive(Debug)]
pub(crate) struct Origin {
    pub name: String,
    /// The folder against which relative paths are resolved.
    pub folder: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Node {
    pub value: Value,
    pub origin: Arc<Origin>,
    pub line: Option<usize>,
    /// The node's key, such as `virtualClusters[0].name`.
    pub path: String,
    /// The parts of the text that `${file:...}` supplied. No error may repeat them.
    pub secrets: Vec<String>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Node {
    pub fn new(value: Value, origin: &Arc<Origin>, line: Option<usize>) -> Self {
        Self { value, origin: origin.clone(), line, path: String::new(), secrets: Vec::new() }
    }

    pub fn place(&self) -> String {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let separator = if self.path.is_empty() { "" } else { ": " };
        format!("{}{line}{separator}{}", self.origin.name, self.path)
    }

    pub fn error(&self, cause: impl fmt::Display) -> Error {
        Error::new(self.place(), self.without_secrets(cause.to_string()))
    }

    /// Adds this node's location to an error from serde, unless it already has a more exact one.
    pub(super) fn locate(&self, error: Error) -> Error {
        error.or_else_at(|cause| self.error(cause))
    }

    pub fn child(&self, step: &str) -> Option<&Self> {
        match &self.value {
            Value::Map(entries) => {
                entries.iter().find(|(key, _)| key == step).map(|(_, node)| node)
            }
            Value::List(items) => items.get(step.parse::<usize>().ok()?),
            _ => None,
        }
    }

    /// The node at a dotted path, or the nearest one above it that was written.
    pub fn nearest(&self, path: &str) -> &Self {
        // A key may hold dots itself, as producer properties do.
        let (step, rest) = path.split_once('.').unwrap_or((path, ""));
        self.child(path).or_else(|| Some(self.child(step)?.nearest(rest))).unwrap_or(self)
    }

    pub fn name_paths(&mut self, path: String) {
        match &mut self.value {
            Value::List(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    item.name_paths(format!("{path}[{index}]"));
                }
            }
            Value::Map(entries) => {
                let dot = if path.is_empty() { "" } else { "." };
                for (key, node) in entries {
                    node.name_paths(format!("{path}{dot}{key}"));
                }
            }
            _ => {}
        }
        self.path = path;
    }

    /// The message without the secrets of this node and of those below it.
    fn without_secrets(&self, message: String) -> String {
        match &self.value {
            Value::Null => message,
            Value::List(items) => {
                items.iter().fold(message, |text, node| node.without_secrets(text))
            }
            Value::Map(entries) => {
                entries.iter().fold(message, |text, (_, node)| node.without_secrets(text))
            }
            Value::Text(_) => {
                self.secrets.iter().fold(message, |text, secret| secrets::hide(text, secret.trim()))
            }
        }
    }
}
