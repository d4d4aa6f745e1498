//! What the proxy knows of each Kafka API: the resources that a broker checks for it, what it changes
//! or lists, and the broker addresses that it carries. The auditors and the policy are generic, and
//! work from this table. To add an API, add its row to `table.rs`.

mod check;
mod path;
mod reference;
mod row;
mod table;
#[cfg(test)]
mod tests;

pub use self::check::{Alternative, Check, Scope, config_resource, config_type};
pub(crate) use self::path::path;
pub use self::path::{CLUSTER_NAME, Entry, Path, all_entries, entries, entry, split};
pub use self::reference::markdown;
pub use self::row::{Api, Change, Listing};
pub use self::table::{is_from_replica, may_auto_create, principal_type};
