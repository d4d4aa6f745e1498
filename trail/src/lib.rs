//! Reads a trail back, from files, a journal, standard input or the audit topic.

pub mod query;
pub mod source;
pub mod verify;
