//! Prints a list of JSON objects as lines of JSON, as CSV or as a table.

use kwitness_events::format::write_word;
use kwitness_events::write_json;
use serde_json::Value;

use super::event_output::{Style, csv_cell};

/// JSON has all members of a row that are not null. CSV and a table have those in `columns`.
pub fn sheet<const N: usize>(
    style: Style,
    columns: [&str; N],
    rows: impl Iterator<Item = Value>,
) -> Vec<u8> {
    let (mut out, cells) = (Vec::new(), |row: Value| columns.map(|column| cell(&row[column])));
    match style {
        Style::Json => {
            for mut row in rows {
                row.as_object_mut()
                    .into_iter()
                    .for_each(|members| members.retain(|_, value| !value.is_null()));
                write_json(&row, &mut out);
                out.push(b'\n');
            }
        }
        Style::Csv => {
            for row in [columns.map(String::from)].into_iter().chain(rows.map(cells)) {
                row.iter().for_each(|cell| csv_cell(cell, &mut out));
                out.pop();
                out.push(b'\n');
            }
        }
        Style::Table => {
            let rows: Vec<_> = [columns.map(title)].into_iter().chain(rows.map(cells)).collect();
            if rows.len() > 1 {
                write_table(rows, &mut out);
            }
        }
    }
    out
}

fn title(column: &str) -> String {
    let letters =
        column.chars().flat_map(|c| c.is_uppercase().then_some('-').into_iter().chain([c]));
    letters.collect::<String>().to_uppercase()
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::Object(_) if value["first"] == value["last"] => cell(&value["first"]),
        Value::Object(_) => format!("{}-{}", value["first"], value["last"]),
        other => other.to_string(),
    }
}

/// Columns that are empty in every row are left out.
pub(super) fn write_table<const COLUMNS: usize>(rows: Vec<[String; COLUMNS]>, out: &mut Vec<u8>) {
    let shown: Vec<_> = (0..COLUMNS)
        .filter(|&column| rows.len() == 1 || rows[1..].iter().any(|row| !row[column].is_empty()))
        .collect();
    let word = |text: &str| {
        let mut word = Vec::new();
        write_word(text, &mut word);
        String::from_utf8_lossy(&word).into_owned()
    };
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| shown.iter().map(|&column| word(&row[column])).collect()).collect();
    let widths: Vec<_> = (0..shown.len())
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60))
        .collect();
    for row in rows {
        let line: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        out.extend_from_slice(line.trim_end().as_bytes());
        out.push(b'\n');
    }
}
