//! Reads an audit trail back from files, a journal, standard input, the audit topic or an archive.
//!
//! The crate has layers, each of which uses only those before it:
//! - [`filter`] describes which events are wanted.
//! - [`source`] extracts JSON lines from a source, and may skip those that cannot match.
//! - [`rows`] turns lines into typed rows that are filtered, de-duplicated and optionally ordered.
//! - [`query`] prints rows as a table, CSV or JSON, and [`import`] adds them to an archive.
//! - [`access`] and [`reconcile`] draw conclusions: which rights were used, and which records are unexplained.
//!
//! [`verify`] reads the lines of a source directly, because it checks their exact bytes.

pub mod access;
pub mod filter;
mod header;
pub mod import;
pub mod query;
pub mod reconcile;
pub mod rows;
pub mod source;
pub mod verify;
