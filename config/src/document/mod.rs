//! A parsed configuration file, as a tree in which every node knows where it was written.
//!
//! Scalars stay text until a type asks for them. So `"9092"` is accepted where a number is
//! expected, and `0123` keeps its leading zero where text is expected.

mod de;
mod encoding;
mod expand;
mod node;
mod parse;
mod secrets;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;

pub(crate) use encoding::decode_text;
pub(crate) use node::{Node, Origin, Value};
pub(crate) use parse::{parse, parse_file};

use crate::Error;

/// A part of the configuration that has no type yet. The code that owns it, such as an emitter's
/// factory, gives it one with [`Self::parse`].
#[derive(Clone, PartialEq)]
pub struct Settings(pub(crate) Node);

impl Settings {
    /// Reads a YAML file other than the configuration, such as a list of users. With `variables`,
    /// its `${...}` references are expanded.
    pub fn read(path: &Path, variables: Option<&BTreeMap<String, String>>) -> Result<Self, Error> {
        let name = path.display().to_string();
        let bytes = std::fs::read(path)
            .map_err(|error| Error::new(&name, format!("cannot read the file: {error}")))?;
        let folder = path.parent().unwrap_or(Path::new("")).to_owned();
        let (_, mut root) = parse_file(&bytes, &Arc::new(Origin { name, folder }))?;
        root.name_paths(String::new());
        if variables.is_some() {
            root.expand(variables)?;
        }
        Ok(Self(root))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        de::from_node(&self.0)
    }

    /// Whether the key with this dotted path is written, and not left to its default.
    pub fn has(&self, key: &str) -> bool {
        key.split('.').try_fold(&self.0, Node::child).is_some()
    }

    /// An error that points at `key`, or at these settings when the key is not written.
    pub fn error(&self, key: &str, cause: impl fmt::Display) -> Error {
        self.0.nearest(key).error(cause)
    }
}

impl fmt::Debug for Settings {
    /// Prints only the location, because settings can contain passwords.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Settings({})", self.0.place())
    }
}
