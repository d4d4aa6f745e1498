//! Turns sources into typed rows: the events that match a [`Filter`](crate::filter::Filter), each
//! of them once.
//!
//! A [`Scan`] reads any number of sources and calls a [`RowSink`] with each matching [`Row`]. It
//! formats nothing. [`crate::query`] is the layer that prints rows as a table, CSV or JSON.
//!
//! ```no_run
//! use std::ops::ControlFlow;
//!
//! use kwitness_trail::filter::Filter;
//! use kwitness_trail::rows::{Row, Scan};
//! use kwitness_trail::source::Source;
//!
//! // The first ten events about the topic `payments`.
//! let filter = Filter { topics: vec!["payments".into()], ..Filter::default() };
//! let mut principals = Vec::new();
//! let mut scan = Scan::new(filter, |row: &Row| {
//!     principals.push(row.fields().principal.to_string());
//!     if principals.len() < 10 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
//! })
//! .in_trail_order();
//! scan.read(&Source::Path("/var/log/kwitness".into()))?;
//! let (_, outcome) = scan.finish()?;
//! outcome.warnings.iter().for_each(|warning| eprintln!("{warning}"));
//! # anyhow::Ok(())
//! ```

mod coverage;
mod pseudonym_check;
mod row;
mod scan;
mod sorter;
mod summary;
mod tables;
#[cfg(test)]
mod tests;
mod timeline;
mod topic_ids;
mod totals;

pub use self::row::{Row, RowSink};
pub use self::scan::{Outcome, Remarks, Scan};
pub(crate) use self::sorter::Sorter;
pub use self::summary::{Summary, SummaryRow};
pub use self::tables::{Survey, Tables, Watch};
pub use self::timeline::{Lapse, LapseKind, Timeline};
pub use self::totals::{By, Groups, Totals, totals_by, without_port};
