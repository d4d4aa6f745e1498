//! JSON by hand for the events that come by the million, where serde's cost would set the pace. The
//! tests here hold both directions to what serde does.

pub(crate) mod read;
#[cfg(test)]
mod tests;
pub(crate) mod write;
