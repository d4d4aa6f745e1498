//! Turns a row into its line.

use kwitness_events::chain::{self, Digest};
use kwitness_events::write_json;

use super::column::{Column, Kind};
use super::table::{Table, Values};
use crate::time::TimeCodec;

/// Stands in `fieldOrder` for the next member of `other`.
pub(super) const OTHER_FIELD: &str = "*";

/// What to write as the line's `prev`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Prev {
    Absent,
    Digest(Digest),
    /// An empty string, for a reader that has no use for the digest.
    Blank,
}

/// Writes the rows of the table that it was made for.
pub(crate) struct Renderer {
    /// For each column, whether some row has a value.
    is_used: [bool; Column::ALL.len()],
    /// For each column, whether none of its texts needs escaping.
    is_plain: [bool; Column::ALL.len()],
    times: TimeCodec,
}

impl Renderer {
    pub fn new(table: &Table) -> Self {
        let is_used = |column: &Column| match &table.columns[*column as usize] {
            _ if *column == Column::Prev => true,
            Values::Null => false,
            Values::Ints(values) => !values.is_empty(),
            Values::Texts(texts) => !texts.codes.is_empty(),
            Values::Ranges(ranges) => !ranges.lists.is_empty(),
        };
        let is_plain = |column: Column| {
            let plain = |plain, byte: &u8| {
                plain & (b' '..=b'~').contains(byte) & (*byte != b'\\') & (*byte != b'"')
            };
            column.kind() == Kind::Text
                && table.dictionary(column).iter().all(|text| text.iter().fold(true, plain))
        };
        Self {
            is_used: std::array::from_fn(|index| is_used(&Column::ALL[index])),
            is_plain: std::array::from_fn(|index| is_plain(Column::ALL[index])),
            times: TimeCodec::default(),
        }
    }

    /// Appends the line, without a line break.
    pub fn write(&mut self, table: &Table, row: usize, prev: Prev, out: &mut Vec<u8>) {
        if let Some(line) = table.bytes(Column::Verbatim, row) {
            return out.extend_from_slice(line);
        }
        let start = out.len();
        match table.text(Column::FieldOrder, row) {
            None => {
                Column::unrolled(
                    #[inline(always)]
                    |column| {
                        if self.is_used[column as usize] {
                            self.write_field(table, column, row, &prev, out);
                        }
                        (column < Column::Prev).then_some(())
                    },
                );
            }
            Some(order) => {
                let mut others = members(table.bytes(Column::Other, row).unwrap_or_default());
                for name in order.split(',') {
                    match Column::of_field(name) {
                        Some(column) => self.write_field(table, column, row, &prev, out),
                        None => {
                            out.push(b',');
                            out.extend_from_slice(others.next().unwrap_or_default());
                        }
                    }
                }
            }
        }
        match out.get_mut(start) {
            Some(comma) => *comma = b'{',
            None => out.push(b'{'),
        }
        out.push(b'}');
    }

    #[inline(always)]
    fn write_field(
        &mut self,
        table: &Table,
        column: Column,
        row: usize,
        prev: &Prev,
        out: &mut Vec<u8>,
    ) {
        let number = |number: i64, out: &mut Vec<u8>| {
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        };
        match column.kind() {
            kind @ (Kind::Int | Kind::Time | Kind::Flag) => {
                let Some(value) = table.int(column, row) else { return };
                out.extend_from_slice(column.label());
                match kind {
                    Kind::Time => self.times.write(value, out),
                    Kind::Flag => {
                        out.extend_from_slice(if value == 0 { b"false" } else { b"true" })
                    }
                    _ => number(value, out),
                }
            }
            kind @ (Kind::Text | Kind::Json) => {
                let Some(text) = table.bytes(column, row) else { return };
                out.extend_from_slice(column.label());
                if self.is_plain[column as usize] {
                    out.push(b'"');
                    out.extend_from_slice(text);
                    out.push(b'"');
                } else if kind == Kind::Json {
                    out.extend_from_slice(text);
                } else {
                    write_json(&String::from_utf8_lossy(text), out);
                }
            }
            Kind::Ranges => {
                let Some(ranges) = table.ranges(column, row) else { return };
                out.extend_from_slice(column.label());
                out.push(b'[');
                for (first, last) in ranges {
                    out.extend_from_slice(b"{\"first\":");
                    number(*first, out);
                    out.extend_from_slice(b",\"last\":");
                    number(*last, out);
                    out.extend_from_slice(b"},");
                }
                out.pop_if(|byte| *byte == b',');
                out.push(b']');
            }
            Kind::Digest => match prev {
                Prev::Absent => {}
                Prev::Digest(digest) => chain::append_prev(digest, out),
                Prev::Blank => out.extend_from_slice(b",\"prev\":\"\""),
            },
            Kind::Meta => {
                if let Some([b'{', members @ .., b'}']) = table.bytes(column, row) {
                    out.push(b',');
                    out.extend_from_slice(members);
                }
            }
        }
    }
}

/// The members of a JSON object, as they are spelled.
fn members(object: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut depth, mut is_in_text, mut is_escaped) = (0i64, false, false);
    object.get(1..object.len().saturating_sub(1)).unwrap_or_default().split(move |byte| {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => is_in_text = !is_in_text,
            _ if is_in_text => {}
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            b',' => return depth == 0,
            _ => {}
        }
        false
    })
}

/// Renders `rows`, which are in the order of their `seq`, and gives `each` the row, its `prev`, its
/// line and that line's digest. A null `prev` is the digest of the row before, if that row has the
/// `seq` before.
pub(crate) fn walk_chain(
    table: &Table,
    rows: &[u32],
    mut each: impl FnMut(usize, Prev, &[u8], &Digest),
) {
    let (mut renderer, mut line) = (Renderer::new(table), Vec::new());
    let mut last = None::<(u64, Digest)>;
    for row in rows.iter().map(|row| *row as usize) {
        let seq = table.seq(row);
        let stored = table.bytes(Column::Prev, row).and_then(|digest| digest.try_into().ok());
        let computed = last.filter(|(before, _)| before.wrapping_add(1) == seq).map(|last| last.1);
        let prev = stored.or(computed).map_or(Prev::Absent, Prev::Digest);
        line.clear();
        renderer.write(table, row, prev, &mut line);
        let digest = chain::digest(&line);
        each(row, prev, &line, &digest);
        last = Some((seq, digest));
    }
}
