//! The schemas, metrics and flags of version 0.1.0 must all still exist.
//!
//! Each interface is reduced to a set of facts, such as "query --format accepts csv". Descriptions
//! are left out, so they can be reworded. The current build passes if it has every old fact.

use std::collections::BTreeSet;

use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::kwitness;
use serde_json::{Value, json};

use super::{fixture, read};

type Facts = BTreeSet<String>;

fn lost(old: &Facts, new: &Facts) -> Vec<String> {
    old.difference(new).cloned().collect()
}

#[track_caller]
fn assert_only_additions(old: &Facts, new: &Facts) {
    assert!(!old.is_empty());
    let lost = lost(old, new);
    assert!(lost.is_empty(), "no longer true:\n{}", lost.join("\n"));
}

fn old(name: &str) -> String {
    read(fixture(&format!("interface/{name}")))
}

fn old_schema(name: &str) -> Value {
    serde_json::from_str(&old(&format!("{name}.json"))).unwrap()
}

fn schema_facts(schema: &Value) -> Facts {
    let mut facts = Facts::new();
    add_schema_facts("", schema, &mut facts);
    facts
}

fn add_schema_facts(path: &str, schema: &Value, facts: &mut Facts) {
    let list = |keyword: &str| schema[keyword].as_array().into_iter().flatten();
    facts.insert(format!("{path} exists"));
    for value in list("enum").chain(schema.get("const")) {
        facts.insert(format!("{path} can be {value}"));
    }
    for keyword in ["$ref", "default"] {
        facts.extend(schema.get(keyword).map(|value| format!("{path} has {keyword} {value}")));
    }
    // A new constraint on an old key breaks its users, so the lack of one is a fact too.
    if schema.get("type").is_some() {
        for keyword in ["type", "format", "pattern", "minimum", "maximum", "minItems", "maxItems"] {
            facts.insert(format!("{path} has {keyword} {}", schema[keyword]));
        }
        if schema.get("enum").or(schema.get("const")).is_none() {
            facts.insert(format!("{path} is not limited to listed values"));
        }
        if schema["additionalProperties"] != false {
            facts.insert(format!("{path} does not forbid unknown keys"));
        }
    }
    if schema.get("properties").is_some() {
        let required: BTreeSet<_> = list("required").filter_map(Value::as_str).collect();
        facts.insert(format!("{path} requires {required:?}"));
    }
    for keyword in ["properties", "$defs"] {
        for (name, child) in schema[keyword].as_object().into_iter().flatten() {
            add_schema_facts(&format!("{path}/{name}"), child, facts);
        }
    }
    for keyword in ["items", "additionalProperties"] {
        if schema[keyword].is_object() {
            add_schema_facts(&format!("{path}/*"), &schema[keyword], facts);
        }
    }
    for part in list("oneOf").chain(list("anyOf")).chain(list("allOf")) {
        add_schema_facts(path, part, facts);
    }
}

/// Reads the table in `docs/metrics.md`, which is generated from the metrics' declarations.
fn metric_facts(page: &str) -> Facts {
    let mut facts = Facts::new();
    for row in page.lines().filter(|line| line.starts_with("| `")) {
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim_matches([' ', '`'])).collect();
        let (name, kind, labels) = (cells[1], cells[2], cells[3]);
        facts.insert(format!("{name} is a {kind}"));
        let labels = labels.split(", ").filter(|label| !label.is_empty());
        facts.extend(labels.map(|label| format!("{name} has the label {label}")));
    }
    facts
}

/// Reads the output of `-h`.
fn flag_facts(help: &str) -> Facts {
    let mut facts = Facts::new();
    let (mut section, mut entry) = ("", "");
    for line in help.lines() {
        if let Some(usage) = line.strip_prefix("Usage: ") {
            let required = usage.split(' ').filter(|word| word.starts_with('<')).count();
            facts.insert(format!("{required} arguments are required"));
        }
        if !line.starts_with(' ') {
            section = if line.is_empty() { section } else { line };
            continue;
        }
        // An entry is its names and its value, then two spaces or a line break, then its description.
        let head = line.trim_start().split("  ").next().unwrap();
        let is_description = line.starts_with("        ");
        if section == "Commands:" && !is_description {
            facts.insert(format!("{head} is a command"));
        } else if section == "Arguments:" && !is_description {
            entry = "an argument";
        } else if head.starts_with('-') && !is_description {
            let (names, values): (Vec<_>, Vec<_>) =
                head.split([' ', ',']).filter(|w| !w.is_empty()).partition(|w| w.starts_with('-'));
            facts.extend(names.iter().map(|name| format!("{name} takes {} values", values.len())));
            entry = names[names.len() - 1];
        }
        if let Some((_, rest)) = line.split_once("[possible values: ") {
            let values = rest.split(']').next().unwrap().split(", ");
            facts.extend(values.map(|value| format!("{entry} accepts {value}")));
        }
    }
    facts
}

#[test]
fn the_schemas_have_only_grown() {
    for name in ["config", "events"] {
        let new = serde_json::from_str(&run(&mut kwitness(&["schema", name]))).unwrap();
        let (mut old, new) = (schema_facts(&old_schema(name)), schema_facts(&new));
        // A configuration may come to require nothing where it required keys. An event may not.
        let is_relaxed = |fact: &str| {
            fact.split_once(" requires ")
                .is_some_and(|(path, _)| new.contains(&format!("{path} requires {{}}")))
        };
        old.retain(|fact| name != "config" || !is_relaxed(fact));
        assert_only_additions(&old, &new);
    }
}

#[test]
fn every_metric_keeps_its_name_type_and_labels() {
    let new = kwitness::emitters::telemetry::markdown();
    assert_only_additions(&metric_facts(&old("metrics.md")), &metric_facts(&new));
}

#[test]
fn every_command_keeps_its_flags() {
    let top = flag_facts(&old("kwitness.help"));
    assert_only_additions(&top, &flag_facts(&run(&mut kwitness(&["-h"]))));
    let commands: Vec<_> = top
        .iter()
        .filter_map(|fact| fact.strip_suffix(" is a command"))
        .filter(|command| *command != "help")
        .collect();
    assert_eq!(commands.len(), 8);
    for command in commands {
        let named = |help: String| -> Facts {
            flag_facts(&help).iter().map(|fact| format!("{command}: {fact}")).collect()
        };
        let new = run(&mut kwitness(&[command, "-h"]));
        assert_only_additions(&named(old(&format!("{command}.help"))), &named(new));
    }
}

#[test]
fn the_schema_comparison_passes_an_addition_and_fails_a_removal() {
    let lost_by = |name: &str, pointer: &str, edit: &dyn Fn(&mut Value)| {
        let (old, mut new) = (old_schema(name), old_schema(name));
        edit(new.pointer_mut(pointer).unwrap());
        lost(&schema_facts(&old), &schema_facts(&new))
    };
    let remove = |key: &'static str| {
        move |object: &mut Value| assert!(object.as_object_mut().unwrap().remove(key).is_some())
    };
    let added = lost_by("config", "/properties", &|keys| keys["new"] = json!({"type": "string"}));
    assert!(added.is_empty(), "{added:?}");

    let key = lost_by("config", "/properties/audit/properties", &remove("queueSize"));
    assert!(key.contains(&"/audit/queueSize exists".into()), "{key:?}");
    let field = lost_by("events", "/$defs/Write/properties", &remove("transactionalId"));
    assert!(field.contains(&"/Write/transactionalId exists".into()), "{field:?}");
    let value = lost_by("config", "/properties/audit/properties/condition/enum/0", &|value| {
        *value = json!("NEVER");
    });
    assert_eq!(value, [r#"/audit/condition can be "NONE""#]);
    let required = lost_by("config", "/properties/audit", &|audit| {
        audit["required"] = json!(["journal"]);
    });
    assert_eq!(required, ["/audit requires {}"]);
    let narrowed = lost_by("config", "/properties/instanceName", &|key| key["enum"] = json!(["a"]));
    assert_eq!(narrowed, ["/instanceName is not limited to listed values"]);
}

#[test]
fn the_comparisons_of_metrics_and_flags_fail_a_removal() {
    let lost_by = |facts: fn(&str) -> Facts, name: &str, from: &str, to: &str| {
        lost(&facts(&old(name)), &facts(&old(name).replace(from, to)))
    };
    assert_eq!(
        lost_by(metric_facts, "metrics.md", "kwitness_queue_bytes", "kwitness_queue_size"),
        ["kwitness_queue_bytes is a gauge"]
    );
    assert_eq!(
        lost_by(metric_facts, "metrics.md", "| event, virtual_cluster |", "| event |"),
        ["kwitness_audit_events_total has the label virtual_cluster"]
    );
    assert_eq!(lost_by(flag_facts, "verify.help", "--whole", "--all"), ["--whole takes 0 values"]);
    assert_eq!(lost_by(flag_facts, "query.help", ", csv]", "]"), ["--format accepts csv"]);
    assert_eq!(lost_by(flag_facts, "kwitness.help", "  keygen", "  keys"), ["keygen is a command"]);
}
