//! Maps `KWITNESS_*` environment variables to keys. For example, `KWITNESS_AUDIT_WHEN_FULL` sets
//! `audit.whenFull`.
//!
//! An underscore separates both the steps of a path and the words of a key, so a name is ambiguous
//! and has to be matched against the keys that exist. The schema lists most of them. It does not
//! describe an emitter's settings, so those are matched against the keys in the file, and otherwise
//! converted to camel case.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use crate::Error;
use crate::document::{Node, Value};
use crate::names::screaming_snake;
use crate::overrides::{EMITTER_SECTIONS, Override, SCHEMA};

const PREFIX: &str = "KWITNESS_";

/// Applies every variable that names a key, and returns the overrides in the order applied. Any
/// other variable causes a warning, unless `file_text` refers to it as `${VAR}`.
pub(crate) fn apply(
    variables: &BTreeMap<String, String>,
    file_text: &str,
    root: &mut Node,
    warnings: &mut Vec<String>,
) -> Result<Vec<Override>, Error> {
    let mut ours: Vec<_> = variables
        .iter()
        .filter_map(|(variable, value)| Some((variable.strip_prefix(PREFIX)?, variable, value)))
        .collect();
    // A list grows one item at a time, so item 10 must come after item 9, not before item 1.
    ours.sort_by_cached_key(|(name, ..)| {
        Vec::from_iter(name.split('_').map(|word| (word.parse::<usize>().ok(), word)))
    });
    let mut applied = Vec::new();
    for (name, variable, value) in ours {
        let is_used_in_file =
            ["}", ":-"].iter().any(|end| file_text.contains(&format!("${{{variable}{end}")));
        // A variable that the file refers to may resemble an emitter's setting by accident.
        let of_emitter = || emitter_path(name, root).filter(|_| !is_used_in_file);
        match schema_path(name, &SCHEMA).or_else(of_emitter) {
            Some(path) => {
                let change = Override { origin: variable.clone(), path, value: value.clone() };
                change.apply(root)?;
                applied.push(change);
            }
            None if is_used_in_file || name == "LOG" || is_from_kubernetes(name, value) => {}
            None => warnings.push(format!("{variable} names no configuration key and is ignored")),
        }
    }
    Ok(applied)
}

/// What follows `key` in a variable's name, if the name starts with that key.
fn after_key<'a>(name: &'a str, key: &str) -> Option<&'a str> {
    match name.strip_prefix(&screaming_snake(key).replace('-', "_"))? {
        "" => Some(""),
        rest => rest.strip_prefix('_').filter(|rest| !rest.is_empty()),
    }
}

fn schema_path(name: &str, schema: &Json) -> Option<String> {
    let step = |key: &str, schema: &Json| match after_key(name, key)? {
        "" => Some(key.to_owned()),
        rest => Some(format!("{key}.{}", schema_path(rest, schema)?)),
    };
    if let Some(items) = schema.get("items") {
        return step(name.split('_').next().filter(|index| index.parse::<usize>().is_ok())?, items);
    }
    schema["properties"].as_object()?.iter().find_map(|(key, schema)| step(key, schema))
}

fn keys_of(node: Option<&Node>) -> Vec<&str> {
    match node.map(|node| &node.value) {
        Some(Value::Map(entries)) => entries.iter().map(|(key, _)| key.as_str()).collect(),
        _ => Vec::new(),
    }
}

/// `AUDIT_EMITTERS_0_KAFKA_TOPIC` is `audit.emitters.0.kafka.topic`. It names no key if emitter 0 is
/// of another type.
fn emitter_path(name: &str, root: &Node) -> Option<String> {
    const SHARED_KEYS: [&str; 4] = ["name", "optional", "events", "format"];
    let (index, name) = name.strip_prefix("AUDIT_EMITTERS_")?.split_once('_')?;
    let list = root.child("audit").and_then(|audit| audit.child("emitters"));
    let item = match (list.map(|list| &list.value), index.parse::<usize>().ok()?) {
        (Some(Value::Text(_)), 0) => list,
        _ => list.and_then(|list| list.child(index)),
    };
    let written_kind = match item.map(|item| &item.value) {
        Some(Value::Text(kind)) => Some(kind.as_str()),
        _ => keys_of(item).into_iter().find(|key| !SHARED_KEYS.contains(key)),
    };
    let kind = written_kind
        .map_or_else(|| name.split('_').next().map(str::to_lowercase), |kind| Some(kind.into()))?;
    let settings = item.and_then(|item| item.child(&kind));

    // A shared key can stand beside the type or among its settings, and must not end up in both.
    let shared = |name| SHARED_KEYS.into_iter().find(|key| after_key(name, key) == Some(""));
    let path = match shared(name).or_else(|| shared(after_key(name, &kind)?)) {
        Some(key) if keys_of(settings).contains(&key) => format!("{kind}.{key}"),
        Some(key) if shared(name).is_some() || keys_of(item).contains(&key) => key.into(),
        _ => match after_key(name, &kind)? {
            "" => kind,
            rest => format!("{kind}.{}", setting_path(rest, settings)),
        },
    };
    Some(format!("audit.emitters.{index}.{path}"))
}

fn setting_path(name: &str, settings: Option<&Node>) -> String {
    let keys = keys_of(settings);
    let child = |key| settings.and_then(|settings| settings.child(key));
    // `HEADERS_FILE` is the key `headersFile`, and not a header named `file`.
    if name == "HEADERS_FILE" {
        return camel_case(name);
    }
    let written_sections =
        keys.iter().filter(|key| !keys_of(child(key)).is_empty()).map(|key| (*key, None));
    for (section, joiner) in EMITTER_SECTIONS.iter().copied().chain(written_sections) {
        let Some(rest) = after_key(name, section).filter(|rest| !rest.is_empty()) else { continue };
        let key = match joiner {
            Some(joiner) => {
                let is_meant = |key: &&str| key.replace(['.', '-'], "_").eq_ignore_ascii_case(rest);
                let written = keys_of(child(section)).into_iter().find(is_meant);
                written.map_or_else(|| rest.to_lowercase().replace('_', joiner), String::from)
            }
            None => setting_path(rest, child(section)),
        };
        return format!("{section}.{key}");
    }
    let written = keys.into_iter().find(|key| after_key(name, key) == Some(""));
    written.map_or_else(|| camel_case(name), String::from)
}

fn camel_case(name: &str) -> String {
    let (mut key, mut starts_word) = (String::new(), false);
    for c in name.chars() {
        if c != '_' {
            key.push(if starts_word { c.to_ascii_uppercase() } else { c.to_ascii_lowercase() });
        }
        starts_word = c == '_';
    }
    key
}

/// Kubernetes gives each pod these variables for every Service, also for one whose name starts with
/// `kwitness`: `_SERVICE_HOST`, `_SERVICE_PORT`, `_SERVICE_PORT_NAME`, `_PORT=tcp://...`,
/// `_PORT_9192_TCP`, and that with `_PROTO`, `_PORT` or `_ADDR`.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let words: Vec<_> = name.split('_').collect();
    let is_protocol = |word: &str| ["TCP", "UDP", "SCTP"].contains(&word);
    words.ends_with(&["SERVICE", "HOST"])
        || words.windows(2).any(|pair| pair == ["SERVICE", "PORT"])
        || words.ends_with(&["PORT"])
            && value
                .split_once("://")
                .is_some_and(|(scheme, _)| is_protocol(&scheme.to_uppercase()))
        || words.windows(3).any(|three| {
            three[0] == "PORT" && three[1].parse::<u16>().is_ok() && is_protocol(three[2])
        })
}
