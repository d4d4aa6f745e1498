//! The values of one row, before they are in a table.

use std::borrow::Cow;

use kwitness_events::chain::Digest;
use smallvec::SmallVec;

use super::column::Column;

#[derive(Debug, PartialEq)]
pub(crate) enum Cell<'a> {
    Int(i64),
    Text(Cow<'a, [u8]>),
    Ranges(SmallVec<[(i64, i64); 1]>),
    Digest(Digest),
}

/// The cells of one row that are not null.
#[derive(Debug)]
pub(crate) struct Cells<'a>(pub Vec<(Column, Cell<'a>)>);

impl<'a> Cells<'a> {
    pub fn get(&self, column: Column) -> Option<&Cell<'a>> {
        self.0.iter().find(|(own, _)| *own == column).map(|(_, cell)| cell)
    }

    pub fn int(&self, column: Column) -> Option<i64> {
        if let Cell::Int(value) = self.get(column)? { Some(*value) } else { None }
    }

    pub fn text(&self, column: Column) -> Option<&[u8]> {
        if let Cell::Text(text) = self.get(column)? { Some(text) } else { None }
    }

    /// Stores the whole line. The other cells stay, for engines to filter on.
    pub fn make_verbatim(&mut self, line: &'a [u8]) {
        self.0.retain(|(column, _)| !matches!(column, Column::FieldOrder | Column::Verbatim));
        self.0.push((Column::Verbatim, Cell::Text(line.into())));
    }
}
