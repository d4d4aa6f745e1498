//! Events as columns.
//!
//! `split` turns a line into cells, and `render` turns a row into the same bytes again. A line that
//! the columns cannot reproduce is stored whole in `verbatim`, beside the cells that could be read.

mod cells;
mod column;
mod render;
mod split;
mod table;

pub(crate) use self::cells::{Cell, Cells};
pub use self::column::Column;
pub(crate) use self::column::Kind;
pub(crate) use self::render::{Prev, Renderer, walk_chain};
pub use self::split::LineTable;
pub(crate) use self::split::Splitter;
pub use self::table::Table;
pub(crate) use self::table::{NULL, Ranges, TableBuilder, Texts, Values};
