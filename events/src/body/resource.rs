//! Which Kafka resource and ACL operation an event is about. Audit rules match on both.

use crate::{Op, ResourceType};

/// Every struct in the event table implements this, next to its definition. The methods have no
/// defaults, so that a new event cannot escape the rules' `resourceNames` and `ops` by accident.
pub(super) trait HasResource {
    fn resource(&self) -> Option<(ResourceType, &str)>;
    fn op(&self) -> Option<Op>;
}

/// Declares that these events are about no Kafka resource and no ACL operation.
macro_rules! no_resource {
    ($($name:ty),+) => {$(
        impl $crate::body::resource::HasResource for $name {
            fn resource(&self) -> Option<($crate::ResourceType, &str)> {
                None
            }

            fn op(&self) -> Option<$crate::Op> {
                None
            }
        }
    )+};
}

pub(super) use no_resource;
