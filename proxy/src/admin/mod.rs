//! Reads a cluster for `access --cluster` and `reconcile`. No request here changes anything.
//!
//! It speaks the protocol itself, because the `rdkafka` crate cannot describe ACLs or the newer
//! groups, and shows neither batch headers nor transaction markers.

mod acls;
mod client;
mod groups;
mod partitions;
mod properties;

pub use self::client::Admin;
pub use self::partitions::{Log, TopicInfo};
