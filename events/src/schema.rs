//! The JSON Schema of the events, generated from their types.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use crate::{Coalesced, Kind, Line, RequestRef, Scope, Session};

/// What `kwitness schema events` prints.
pub fn events() -> Value {
    let mut definitions = Map::new();
    definitions.insert("Event".into(), fields_of::<Line>());
    definitions.insert("Session".into(), fields_of::<Session>());
    definitions.insert("Request".into(), optional(fields_of::<RequestRef>()));
    definitions.insert("Coalesced".into(), optional(fields_of::<Coalesced>()));
    for &kind in Kind::ALL {
        let shared: &[&str] = match kind.scope() {
            Scope::Process => &["Event"],
            Scope::Session => &["Event", "Session", "Request", "Coalesced"],
        };
        let own = tidy(kind.fields_schema(&mut generator()));
        let mut properties =
            json!({"event": {"const": kind.name()}, "v": {"const": kind.version()}});
        for (name, field) in own["properties"].as_object().into_iter().flatten() {
            properties[name] = field.clone();
        }
        let mut required = vec![json!("event")];
        required.extend(own["required"].as_array().into_iter().flatten().cloned());
        let definition = json!({
            "description": kind.description(),
            "allOf": shared.iter().map(|name| reference(name)).collect::<Vec<_>>(),
            "properties": properties,
            "required": required,
        });
        definitions.insert(definition_name(kind).into(), definition);
    }
    json!({
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "kwitness audit event",
        "oneOf": Kind::ALL.iter().map(|kind| reference(definition_name(*kind))).collect::<Vec<_>>(),
        "$defs": definitions,
    })
}

/// The key of an event's definition in `$defs`. The `Request` event needs another key, because
/// `Request` holds the fields that all events caused by a request share.
pub(crate) fn definition_name(kind: Kind) -> &'static str {
    if kind == Kind::Request { "RequestEvent" } else { kind.name() }
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/$defs/{name}")})
}

fn generator() -> SchemaGenerator {
    SchemaSettings::draft2020_12()
        .with(|settings| settings.inline_subschemas = true)
        .into_generator()
}

/// The schema of one type, with no references and no nulls.
pub fn fields_of<T: JsonSchema>() -> Value {
    tidy(T::json_schema(&mut generator()))
}

fn optional(mut schema: Value) -> Value {
    schema["required"] = json!([]);
    schema
}

fn tidy(schema: Schema) -> Value {
    let mut value = schema.to_value();
    forbid_null(&mut value);
    value
}

/// Removes `null` from every type. schemars makes each `Option` nullable, but kwitness omits an
/// absent field instead.
fn forbid_null(schema: &mut Value) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(forbid_null),
        Value::Object(members) => {
            if let Some(Value::Array(types)) = members.get_mut("type") {
                types.retain(|name| name != "null");
                if let [only] = types.as_slice() {
                    members["type"] = only.clone();
                }
            }
            if let Some(Value::Array(values)) = members.get_mut("enum") {
                values.retain(|value| !value.is_null());
            }
            if let Some(Value::Array(mut choices)) = members.shift_remove("anyOf")
                && let Value::Object(first) = choices.swap_remove(0)
            {
                for (name, value) in first {
                    members.entry(name).or_insert(value);
                }
            }
            if let Some(Value::String(description)) = members.get_mut("description") {
                *description = description.replace('\n', " ");
            }
            members.values_mut().for_each(forbid_null);
        }
        _ => {}
    }
}
