//! Where a listening port leads.

use std::sync::Arc;

use super::virtual_cluster::Gateway;

pub(super) struct Port {
    /// More than one only where gateways are told apart by TLS server name.
    pub gateways: Vec<Arc<Gateway>>,
    /// `None` for the bootstrap port.
    pub broker_port: Option<u16>,
}
