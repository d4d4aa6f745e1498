//! `kwitness reconcile`: which of a cluster's records and consumers the trail does not explain.
//!
//! `ledger` reads the trail. `partition` knows the written offsets of one partition, and so the holes
//! between them. The caller fetches the batch headers in those holes, and `judge` says what they are.
//!
//! A record's timestamp is whatever its producer says. The recorded writes on either side of a hole
//! tell when it was really filled, so a timestamp counts only as far as they leave that open.

mod judge;
mod ledger;
mod partition;
#[cfg(test)]
mod tests;

pub use self::judge::{Judge, Member, Stored, Verdict};
pub use self::ledger::{Ledger, Scope};
pub use self::partition::{Hole, Partition};
