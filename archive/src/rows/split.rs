//! Splits a line into the cells of a row.
//!
//! Most lines have only fields that are columns, in the order of the columns, and are scanned by
//! hand. Any other line is parsed with serde, and is then rendered to see whether its cells give it
//! back.

use kwitness_events::chain;
use kwitness_events::{Timestamp, write_json};
use serde_json::{Map, Value};
use smallvec::SmallVec;

use super::cells::{Cell, Cells};
use super::column::{Column, Kind};
use super::render::{OTHER_FIELD, Prev, Renderer};
use super::table::{NULL, Table, TableBuilder};
use crate::time::{TIMES, TimeCodec};

#[derive(Default)]
pub(crate) struct Splitter {
    times: TimeCodec,
}

/// Gathers lines from any source in a table, so that one piece of code can add up all of them.
#[derive(Default)]
pub struct LineTable {
    splitter: Splitter,
    builder: TableBuilder,
}

impl LineTable {
    /// Keeps only `columns` of the line, and ignores a line that is not a JSON object.
    pub fn push(&mut self, line: &[u8], columns: &[Column]) {
        if let Some(mut cells) = self.splitter.split(line) {
            cells.0.retain(|(column, _)| columns.contains(column));
            self.builder.push(&cells);
        }
    }

    pub fn rows(&self) -> usize {
        self.builder.table.rows
    }

    pub fn take(&mut self) -> Table {
        std::mem::take(&mut self.builder).table
    }
}

impl Splitter {
    /// `None` if the line is not a JSON object.
    pub fn split<'a>(&mut self, line: &'a [u8]) -> Option<Cells<'a>> {
        self.scan(line).or_else(|| parse(line))
    }

    fn scan<'a>(&mut self, line: &'a [u8]) -> Option<Cells<'a>> {
        // The compiler vectorizes a fold, which it would not do for `all`.
        let is_plain = |plain, byte: &u8| plain & (b' '..=b'~').contains(byte) & (*byte != b'\\');
        line.iter().fold(true, is_plain).then_some(())?;
        let (time, mut rest) = self.time(line.strip_prefix(b"{\"timestamp\":")?)?;
        let mut cells = Vec::with_capacity(32);
        cells.push((Column::Timestamp, time));
        Column::unrolled(
            #[inline(always)]
            |column| {
                let Some(value) = rest
                    .strip_prefix(column.label())
                    .filter(|_| column > Column::Timestamp && column < Column::Other)
                else {
                    return Some(());
                };
                let cell;
                (cell, rest) = match column.kind() {
                    Kind::Time => self.time(value)?,
                    Kind::Int => int(value).map(|(number, rest)| (Cell::Int(number), rest))?,
                    Kind::Flag => (Cell::Int(1), value.strip_prefix(b"true")?),
                    Kind::Text => {
                        text(value).map(|(text, rest)| (Cell::Text(text.into()), rest))?
                    }
                    Kind::Json => strings(value)?,
                    Kind::Ranges => ranges(value)?,
                    Kind::Digest | Kind::Meta => return None,
                };
                cells.push((column, cell));
                Some(())
            },
        )?;
        if rest != b"}" {
            let digits = rest.strip_prefix(Column::Prev.label())?;
            (digits.len() == 64 + 3).then_some(())?;
            cells.push((Column::Prev, Cell::Digest(chain::prev_of(rest)?)));
        }
        Some(Cells(cells))
    }

    fn time<'a>(&mut self, value: &'a [u8]) -> Option<(Cell<'a>, &'a [u8])> {
        let (digits, rest) = value.strip_prefix(b"\"")?.split_first_chunk()?;
        Some((Cell::Int(self.times.parse(digits)?), rest.strip_prefix(b"\"")?))
    }
}

/// A number of at most 18 digits, without a sign or leading zeros.
fn int(value: &[u8]) -> Option<(i64, &[u8])> {
    let (mut number, mut length) = (0, 0);
    while let Some(digit @ b'0'..=b'9') = value.get(length).filter(|_| length < 18) {
        (number, length) = (number * 10 + i64::from(digit - b'0'), length + 1);
    }
    (length == 1 || length > 1 && value[0] != b'0').then(|| (number, &value[length..]))
}

fn text(value: &[u8]) -> Option<(&[u8], &[u8])> {
    let inner = value.strip_prefix(b"\"")?;
    let end = memchr::memchr(b'"', inner)?;
    Some((&inner[..end], &inner[end + 1..]))
}

/// Calls `item` for each item of an array. Both take the bytes at a value, and return those after.
fn array<'a>(
    value: &'a [u8],
    mut item: impl FnMut(&'a [u8]) -> Option<&'a [u8]>,
) -> Option<&'a [u8]> {
    let mut rest = value.strip_prefix(b"[")?;
    if let Some(rest) = rest.strip_prefix(b"]") {
        return Some(rest);
    }
    loop {
        match item(rest)?.split_first()? {
            (b',', more) => rest = more,
            (b']', after) => return Some(after),
            _ => return None,
        }
    }
}

fn strings(value: &[u8]) -> Option<(Cell<'_>, &[u8])> {
    let rest = array(value, |item| Some(text(item)?.1))?;
    Some((Cell::Text(value[..value.len() - rest.len()].into()), rest))
}

fn ranges(value: &[u8]) -> Option<(Cell<'_>, &[u8])> {
    let mut ranges = SmallVec::new();
    let rest = array(value, |item| {
        let (first, rest) = int(item.strip_prefix(b"{\"first\":")?)?;
        let (last, rest) = int(rest.strip_prefix(b",\"last\":")?)?;
        ranges.push((first, last));
        rest.strip_prefix(b"}")
    })?;
    Some((Cell::Ranges(ranges), rest))
}

fn parse(line: &[u8]) -> Option<Cells<'_>> {
    let members: Map<String, Value> = serde_json::from_slice(line).ok()?;
    let (mut cells, mut other, mut order) = (Cells(Vec::with_capacity(32)), Map::new(), Vec::new());
    let mut is_exact = true;
    for (name, value) in members {
        let column = Column::of_field(&name);
        match column.and_then(|column| Some((column, cell(column.kind(), &value)?))) {
            Some((column, cell)) => {
                cells.0.push((column, cell));
                order.push(column);
            }
            None => {
                // A reader that trusts the columns would miss this field.
                is_exact &= column.is_none();
                other.insert(name, value);
                order.push(Column::Other);
            }
        }
    }
    if !other.is_empty() {
        cells.0.push((Column::Other, json(&other)));
    }
    if !order.is_sorted() {
        let name =
            |column: &Column| if *column == Column::Other { OTHER_FIELD } else { column.name() };
        let names: Vec<_> = order.iter().map(name).collect();
        cells.0.push((Column::FieldOrder, Cell::Text(names.join(",").into_bytes().into())));
    }
    if !is_exact || rendered(&cells) != line {
        cells.make_verbatim(line);
    }
    Some(cells)
}

fn rendered(cells: &Cells) -> Vec<u8> {
    let (mut row, mut line) = (TableBuilder::default(), Vec::with_capacity(1024));
    row.push(cells);
    let prev = match cells.get(Column::Prev) {
        Some(Cell::Digest(digest)) => Prev::Digest(*digest),
        _ => Prev::Absent,
    };
    Renderer::new(&row.table).write(&row.table, 0, prev, &mut line);
    line
}

fn json(value: &impl serde::Serialize) -> Cell<'static> {
    let mut text = Vec::new();
    write_json(value, &mut text);
    Cell::Text(text.into())
}

fn cell(kind: Kind, value: &Value) -> Option<Cell<'static>> {
    let int = |value: &Value| value.as_i64().filter(|number| *number != NULL);
    match kind {
        Kind::Time => {
            let micros = value.as_str()?.parse::<Timestamp>().ok()?.micros();
            TIMES.contains(&micros).then_some(Cell::Int(micros))
        }
        Kind::Int => int(value).map(Cell::Int),
        Kind::Flag => value.as_bool().map(|flag| Cell::Int(flag.into())),
        Kind::Text => Some(Cell::Text(value.as_str()?.as_bytes().to_vec().into())),
        Kind::Json => value.as_array()?.iter().all(Value::is_string).then(|| json(value)),
        Kind::Ranges => {
            let range = |range: &Value| Some((int(range.get("first")?)?, int(range.get("last")?)?));
            value.as_array()?.iter().map(range).collect::<Option<_>>().map(Cell::Ranges)
        }
        Kind::Digest => hex::FromHex::from_hex(value.as_str()?).ok().map(Cell::Digest),
        Kind::Meta => None,
    }
}
