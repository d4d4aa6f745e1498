//! One Parquet file.
//!
//! ```text
//! PAR1 | row group | chunk table | row group | chunk table | … | index segment | footer
//! ```
//!
//! Parquet readers find everything through the footer, and so never see the chunk tables and the
//! index. kwitness finds a row group through the index and its columns through the chunk table, and
//! so can read it with one request.

mod decode;
mod encode;
mod footer;
mod inspection;
mod schema;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::decode::GroupReader;
pub(crate) use self::footer::read_own_index;
pub use self::inspection::{Inspection, SealedLine, inspect};
pub(crate) use self::writer::{FileWriter, Finished, MAX_FILE_BYTES, MAX_FILE_ROWS};
