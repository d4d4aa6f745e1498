//! A configuration as a tree of text in which every node knows where it was written.
//!
//! Scalars stay text until a type asks for them, so `"9092"` is a number where one is wanted and
//! `0123` keeps its zero where text is.

mod de;
mod expand;
mod parse;
mod secrets;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;

pub(crate) use parse::{decode_text, parse, parse_file};

use crate::Error;

/// A file, a variable or a flag.
#[derive(Debug)]
pub(crate) struct Origin {
    pub name: String,
    /// What relative paths start from.
    pub folder: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Node {
    pub value: Value,
    pub origin: Arc<Origin>,
    pub line: Option<usize>,
    /// Such as `virtualClusters[0].name`.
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

    /// Gives an error from serde this node's place, unless it has a more exact one.
    fn locate(&self, error: Error) -> Error {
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
}

/// A part of the configuration that its owner, such as an emitter's factory, gives a type.
#[derive(Clone, PartialEq)]
pub struct Settings(pub(crate) Node);

impl Settings {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        de::from_node(&self.0)
    }

    /// An error that points at `key`, or at these settings when the key is not written.
    pub fn error(&self, key: &str, cause: impl fmt::Display) -> Error {
        self.0.nearest(key).error(cause)
    }
}

impl fmt::Debug for Settings {
    /// Settings can hold passwords.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Settings({})", self.0.place())
    }
}
