//! Rows in memory, stored by column.

use bytes::Bytes;

use super::cells::{Cell, Cells};
use super::column::{Column, Kind};

/// Stands for null in a column of numbers. A field with this value is stored in `verbatim`.
pub(crate) const NULL: i64 = i64::MIN;

/// Some rows of a row group. A column may be shorter than the table, and is null after its end.
#[derive(Clone, Default)]
pub struct Table {
    pub(crate) rows: usize,
    pub(crate) columns: Vec<Values>,
}

#[derive(Clone, Default)]
pub(crate) enum Values {
    #[default]
    Null,
    Ints(Vec<i64>),
    Texts(Texts),
    Ranges(Ranges),
}

#[derive(Clone, Default)]
pub(crate) struct Texts {
    /// 0 is null. Any other code is one more than an index into `dictionary`.
    pub codes: Vec<u32>,
    pub dictionary: Vec<Bytes>,
}

#[derive(Clone, Default)]
pub(crate) struct Ranges {
    /// Where each row's list starts and ends in `ranges`.
    pub lists: Vec<Option<(u32, u32)>>,
    pub ranges: Vec<(i64, i64)>,
}

impl Table {
    pub(crate) fn with_rows(rows: usize) -> Self {
        Self { rows, columns: vec![Values::Null; Column::ALL.len()] }
    }

    /// A number, or a time in microseconds since 1970.
    #[inline]
    pub fn int(&self, column: Column, row: usize) -> Option<i64> {
        let Values::Ints(values) = &self.columns[column as usize] else { return None };
        values.get(row).copied().filter(|value| *value != NULL)
    }

    /// A number that stands for the row's text within this table, or 0 for null.
    #[inline]
    pub fn code(&self, column: Column, row: usize) -> u32 {
        let Values::Texts(texts) = &self.columns[column as usize] else { return 0 };
        texts.codes.get(row).copied().unwrap_or(0)
    }

    /// The texts of the codes 1, 2 and so on.
    pub(crate) fn dictionary(&self, column: Column) -> &[Bytes] {
        let Values::Texts(texts) = &self.columns[column as usize] else { return &[] };
        &texts.dictionary
    }

    #[inline]
    pub(crate) fn bytes(&self, column: Column, row: usize) -> Option<&[u8]> {
        self.dictionary(column).get(self.code(column, row).checked_sub(1)? as usize).map(|b| &**b)
    }

    pub fn text(&self, column: Column, row: usize) -> Option<&str> {
        str::from_utf8(self.bytes(column, row)?).ok()
    }

    #[inline]
    pub fn ranges(&self, column: Column, row: usize) -> Option<&[(i64, i64)]> {
        let Values::Ranges(ranges) = &self.columns[column as usize] else { return None };
        let (start, end) = (*ranges.lists.get(row)?)?;
        ranges.ranges.get(start as usize..end as usize)
    }

    pub fn seq(&self, row: usize) -> u64 {
        self.int(Column::Seq, row).unwrap_or(0) as u64
    }

    pub(crate) fn age(&self, row: usize) -> u64 {
        self.int(Column::ProcessAgeMicros, row).unwrap_or(0) as u64
    }

    pub fn time(&self, row: usize) -> i64 {
        self.int(Column::Timestamp, row).unwrap_or(0)
    }

    /// When the first occurrence of a coalesced event happened.
    pub fn first_time(&self, row: usize) -> i64 {
        self.int(Column::FirstTimestamp, row).unwrap_or_else(|| self.time(row))
    }

    /// The column that names the row's topic, as [`kwitness_events::Fields::topic`] chooses it.
    pub fn topic_column(&self, row: usize) -> Option<Column> {
        let is_topic = self.bytes(Column::ResourceType, row) == Some(b"Topic");
        [if is_topic { Column::ResourceName } else { Column::TopicName }, Column::TopicId]
            .into_iter()
            .find(|column| self.bytes(*column, row).is_some_and(|name| !name.is_empty()))
    }

    /// The offsets that `--offset` finds the row by.
    pub(crate) fn touched_offsets(&self, row: usize) -> impl Iterator<Item = (i64, i64)> {
        let list = |column| self.ranges(column, row).unwrap_or_default().iter().copied();
        let deleted = self.int(Column::BeforeOffset, row);
        let deleted =
            deleted.map(|before| (i64::MIN, if before < 0 { i64::MAX } else { before - 1 }));
        list(Column::Offsets).chain(list(Column::PartialOffsets)).chain(deleted)
    }

    /// `rows` in the order of their `seq`.
    pub(crate) fn by_seq(&self, rows: impl Iterator<Item = u32>) -> Vec<u32> {
        let mut keyed: Vec<_> = rows.map(|row| (self.seq(row as usize), row)).collect();
        // The rows come in ascending runs, which the stable sort makes use of.
        keyed.sort_by_key(|(seq, _)| *seq);
        keyed.into_iter().map(|(_, row)| row).collect()
    }

    /// Whether the row has exactly these cells, apart from `prev`.
    pub(crate) fn row_is(&self, row: usize, cells: &Cells) -> bool {
        Column::ALL.iter().filter(|column| **column != Column::Prev).all(|&column| {
            match cells.get(column) {
                Some(Cell::Int(value)) => self.int(column, row) == Some(*value),
                Some(Cell::Text(text)) => self.bytes(column, row) == Some(text),
                Some(Cell::Ranges(ranges)) => self.ranges(column, row) == Some(ranges),
                Some(Cell::Digest(_)) => false,
                None => {
                    self.int(column, row).is_none()
                        && self.code(column, row) == 0
                        && self.ranges(column, row).is_none()
                }
            }
        })
    }
}

pub(crate) struct TableBuilder {
    pub table: Table,
    codes: Vec<foldhash::HashMap<Bytes, u32>>,
    /// The memory that texts and offset ranges take, which the number of rows does not bound.
    pub variable_bytes: usize,
}

impl Default for TableBuilder {
    fn default() -> Self {
        let empty = |column: &Column| match column.kind() {
            Kind::Time | Kind::Int | Kind::Flag => Values::Ints(Vec::new()),
            Kind::Ranges => Values::Ranges(Ranges::default()),
            Kind::Text | Kind::Json | Kind::Digest | Kind::Meta => Values::Texts(Texts::default()),
        };
        Self {
            table: Table { rows: 0, columns: Column::ALL.iter().map(empty).collect() },
            codes: vec![Default::default(); Column::ALL.len()],
            variable_bytes: 0,
        }
    }
}

impl TableBuilder {
    pub fn push(&mut self, cells: &Cells) {
        let row = self.table.rows;
        for (column, cell) in &cells.0 {
            let (texts, text): (_, &[u8]) = match (&mut self.table.columns[*column as usize], cell)
            {
                (Values::Ints(values), Cell::Int(value)) => {
                    values.resize(row, NULL);
                    values.push(*value);
                    continue;
                }
                (Values::Ranges(all), Cell::Ranges(ranges)) => {
                    let start = all.ranges.len() as u32;
                    all.ranges.extend_from_slice(ranges);
                    all.lists.resize(row, None);
                    all.lists.push(Some((start, all.ranges.len() as u32)));
                    self.variable_bytes += size_of_val(&ranges[..]);
                    continue;
                }
                (Values::Texts(texts), Cell::Text(text)) => (texts, text),
                (Values::Texts(texts), Cell::Digest(digest)) => (texts, digest),
                _ => unreachable!("a cell has the kind of its column"),
            };
            let codes = &mut self.codes[*column as usize];
            let last =
                texts.codes.last().filter(|code| texts.dictionary[**code as usize - 1] == text);
            let code = last.or_else(|| codes.get(text)).copied().unwrap_or_else(|| {
                let text = Bytes::copy_from_slice(text);
                self.variable_bytes += text.len() + 2 * size_of::<Bytes>();
                texts.dictionary.push(text.clone());
                codes.insert(text, texts.dictionary.len() as u32);
                texts.dictionary.len() as u32
            });
            texts.codes.resize(row, 0);
            texts.codes.push(code);
        }
        self.table.rows += 1;
    }
}
