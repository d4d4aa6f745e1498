//! Loads a configuration from its file, environment variables and command-line flags.
//!
//! The file is parsed into a tree and its `${...}` references are expanded. `KWITNESS_*` variables
//! are applied to that tree, and then flags, so a flag wins. Only then is the tree deserialized and
//! validated. A value therefore gets the same checks wherever it came from, and an error names its
//! origin.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest;

use crate::document::{self, Node, Origin, Settings, Value};
use crate::overrides::Override;
use crate::{Config, EmitterConfig, Error, validate, variables};

/// Where a configuration comes from. It can be loaded again, for a reload.
#[derive(Clone, Default)]
pub struct Source {
    file: Option<PathBuf>,
    text: String,
    variables: BTreeMap<String, String>,
    flags: Vec<Override>,
    /// Emitters from the command line. They replace the default log, but nothing in the file.
    outputs: Vec<Override>,
}

impl std::fmt::Debug for Source {
    /// The text, the variables and the flags can all hold passwords.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Source").field("file", &self.file).finish_non_exhaustive()
    }
}

/// A valid configuration.
#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// The SHA-256 digest of the file, followed by its overrides if there are any. It does not
    /// cover the values of `${VAR}` and `${file:...}`, or a password that an override sets.
    pub digest: String,
    /// Settings that are valid, but probably not intended.
    pub warnings: Vec<String>,
    /// The parsed tree, so that an error found later can name its file and line.
    pub document: Settings,
}

impl Source {
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self { file: Some(path.into()), ..Self::default() }
    }

    pub fn text(yaml: impl Into<String>) -> Self {
        Self { text: yaml.into(), ..Self::default() }
    }

    /// The environment, for `${VAR}` and for `KWITNESS_*` overrides.
    pub fn with_variables(self, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        Self { variables: variables.into_iter().collect(), ..self }
    }

    /// Sets the key at a dotted `path`. In a list, the step `+` appends and `^` prepends.
    pub fn with_flag(mut self, flag: &str, path: &str, value: &str) -> Self {
        self.flags.push(Override { origin: flag.into(), path: path.into(), value: value.into() });
        self
    }

    /// Adds one entry to `audit.emitters`.
    pub fn with_emitter(mut self, flag: &str, yaml: &str) -> Self {
        self.outputs.push(Override {
            origin: flag.into(),
            path: "audit.emitters.+".into(),
            value: yaml.into(),
        });
        self
    }

    pub fn path(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    pub fn load(&self) -> Result<Loaded, Error> {
        let name =
            self.file.as_ref().map_or("configuration".into(), |path| path.display().to_string());
        let bytes = match &self.file {
            Some(path) => std::fs::read(path)
                .map_err(|error| Error::new(&name, format!("cannot read the file: {error}")))?,
            None => self.text.clone().into_bytes(),
        };
        let folder =
            self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).to_owned();
        let (text, mut root) = document::parse_file(&bytes, &Arc::new(Origin { name, folder }))?;
        root.name_paths(String::new());
        root.expand(Some(&self.variables))?;

        let mut digest = digest::Context::new(&digest::SHA256);
        digest.update(&bytes);
        let mut warnings = Vec::new();
        let from_variables = variables::apply(&self.variables, &text, &mut root, &mut warnings)?;
        self.flags.iter().try_for_each(|flag| flag.apply(&mut root))?;
        if root.child("audit").and_then(|audit| audit.child("emitters")).is_none() {
            let value = if self.outputs.is_empty() { "[log, metrics]" } else { "[metrics]" }.into();
            Override { origin: "default".into(), path: "audit.emitters".into(), value }
                .apply(&mut root)?;
        }
        self.outputs.iter().try_for_each(|output| output.apply(&mut root))?;
        for change in from_variables.iter().chain(&self.flags).chain(&self.outputs) {
            digest.update(change.digest_input().as_bytes());
        }
        root.name_paths(String::new());

        let document = Settings(root);
        let mut config: Config = document.parse()?;
        config.audit.emitters = emitters(document.0.nearest("audit.emitters"))?;
        warnings.extend(validate::validate(&config, &document)?);
        Ok(Loaded { config, digest: hex::encode(digest.finish()), warnings, document })
    }
}

fn emitters(list: &Node) -> Result<Vec<EmitterConfig>, Error> {
    let items = match &list.value {
        Value::List(items) => items.as_slice(),
        Value::Null => &[],
        _ => std::slice::from_ref(list),
    };
    let mut emitters: Vec<EmitterConfig> = Vec::new();
    for item in items {
        let mut emitter = EmitterConfig::from_node(item)?;
        let is_taken = |name: &str| emitters.iter().any(|other| other.name == name);
        if emitter.name.is_empty() {
            let numbered = (2..).map(|number| format!("{}-{number}", emitter.kind));
            let mut names = std::iter::once(emitter.kind.clone()).chain(numbered);
            emitter.name = names.find(|name| !is_taken(name)).unwrap_or_default();
        } else if is_taken(&emitter.name) {
            return Err(item.error(format!("two emitters are named `{}`", emitter.name)));
        }
        emitters.push(emitter);
    }
    Ok(emitters)
}
