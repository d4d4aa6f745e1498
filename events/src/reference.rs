//! The event reference, `docs/events.md`, generated from the schema.

use std::fmt::Write;

use serde_json::Value;

use crate::{Kind, schema};

const INTRODUCTION: &str = "\
# Events

<!-- Generated from the event types by `UPDATE_GENERATED=1 cargo test`. Do not edit. -->

Each event is one JSON object on one line, and can be read without the others. A field whose value is unknown is
omitted, and is never null. New fields and events can appear in any release; any other change raises the event's `v`.
`kwitness schema events` prints the JSON Schema. A field in **bold** is always present in its group.
";

pub fn markdown() -> String {
    let schema = schema::events();
    let mut page = INTRODUCTION.to_owned();
    for (definition, title, text) in [
        ("Event", "Fields of every event", "`event` holds the event's name."),
        ("Session", "Fields of session events", "All events of a client connection have these."),
        ("Request", "Fields of events caused by a request", ""),
        (
            "Coalesced",
            "Fields of coalesced events",
            "Repeated occurrences are merged into one event, which keeps all their offsets and their count.",
        ),
    ] {
        section(&mut page, title, text, &schema["$defs"][definition]);
    }
    for kind in Kind::ALL {
        section(
            &mut page,
            kind.name(),
            kind.description(),
            &schema["$defs"][schema::definition_name(*kind)],
        );
    }
    page
}

fn section(page: &mut String, title: &str, text: &str, schema: &Value) {
    let _ = write!(page, "\n## {title}\n");
    if !text.is_empty() {
        let _ = write!(page, "\n{text}\n");
    }
    *page += &table("Field", schema);
}

/// The properties of a schema without references, nested ones included, as a Markdown table.
pub fn table(heading: &str, schema: &Value) -> String {
    let rows = rows("", schema);
    if rows.is_empty() {
        rows
    } else {
        format!("\n| {heading} | Type | Meaning |\n|---|---|---|\n{rows}")
    }
}

fn rows(prefix: &str, schema: &Value) -> String {
    let mut table = String::new();
    let required = schema["required"].as_array().map_or(&[][..], Vec::as_slice);
    let fields = schema["properties"].as_object().into_iter().flatten();
    for (name, field) in fields.filter(|(_, field)| field.get("const").is_none()) {
        let bold = if required.iter().any(|other| other == name) { "**" } else { "" };
        let meaning = field["description"].as_str().unwrap_or_default();
        let (kind, values) = (type_name(field), values(field) + &values(&field["items"]));
        let _ = writeln!(table, "| {bold}`{prefix}{name}`{bold} | {kind} | {meaning}{values} |");
        table += &rows(&format!("{prefix}{name}."), field);
        if !is_offsets(field) {
            table += &rows(&format!("{prefix}{name}[]."), &field["items"]);
        }
    }
    table
}

fn is_offsets(field: &Value) -> bool {
    field["items"]["properties"].get("first").is_some()
}

fn type_name(field: &Value) -> String {
    match field["type"].as_str().or(field["type"][0].as_str()) {
        Some("array") if is_offsets(field) => "list of `{first, last}`".into(),
        Some("array") => format!("list of {}", type_name(&field["items"])),
        Some(name) => name.into(),
        None if field.get("oneOf").is_some() => "string".into(),
        None => "any".into(),
    }
}

fn values(field: &Value) -> String {
    let word = |value: &Value| format!("`{}`", value.as_str().unwrap_or_default());
    let mut text = String::new();
    if let Some(plain) = field["enum"].as_array() {
        text += &format!(" One of {}.", plain.iter().map(word).collect::<Vec<_>>().join(", "));
    }
    for choice in field["oneOf"].as_array().into_iter().flatten() {
        text += &match choice["description"].as_str() {
            Some(meaning) => format!("<br>{}: {meaning}", word(&choice["const"])),
            None => values(choice),
        };
    }
    text
}
