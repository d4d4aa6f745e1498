//! Hand-written JSON for `Read` and `Write`, which are most of a trail. With serde, these two
//! events would limit the throughput of the proxy and of `kwitness query`.
//!
//! The fast path must give exactly what serde gives, and `tests.rs` compares the two in both
//! directions. The writer destructures each struct, so a new field does not compile until it is
//! written here. The reader falls back to serde for any line that it does not fully understand.

pub(crate) mod scanner;
#[cfg(test)]
mod tests;
pub(crate) mod write;
