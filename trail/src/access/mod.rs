//! `kwitness access`: the rights that were really used.
//!
//! `usage` reads what the brokers allowed. `grants` reduces that to the fewest ACLs, which `export`
//! writes for Kafka, Strimzi or the proxy's policy. `review` compares it with a cluster's ACLs.

mod export;
mod grants;
mod review;
mod right;
#[cfg(test)]
mod tests;
mod usage;

pub use self::export::{Export, export};
pub use self::grants::{Grants, Prefixes, grants};
pub use self::review::{Acl, Review, Status, review};
pub use self::right::{Pattern, Right};
pub use self::usage::{Usage, Viewpoint};
