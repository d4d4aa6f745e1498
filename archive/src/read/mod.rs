//! Selects events from a [`Snapshot`](crate::Snapshot).
//!
//! `plan` uses the index to choose row groups. `select` decodes one, first the columns that are
//! filtered on and then only the rows that are left. `merge` does that on all cores, and gives the
//! lines in the order of the trail.
//!
//! Every step may let through an event that does not match, but never drops one that does. The
//! caller applies its exact filter to the lines.

mod merge;
mod plan;
mod select;
mod wanted;

pub(crate) use self::merge::merge;
pub use self::merge::{LineSink, Order};
pub(crate) use self::plan::Unit;
pub use self::select::Selected;
pub use self::wanted::{TextTest, Wanted};
