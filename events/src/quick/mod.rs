//! JSON by hand for the events that come by the million, at a third of the cost of serde. The tests
//! here hold both directions to what serde does.

pub(crate) mod read;
#[cfg(test)]
mod tests;
pub(crate) mod write;
