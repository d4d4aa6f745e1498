//! The identity that one broker connection gets.

use std::sync::Arc;

use rustls::ClientConfig;

use crate::login::Login;

pub const ANONYMOUS: &str = "User:ANONYMOUS";

/// How the proxy connects to a broker for one client.
#[derive(Clone, Default)]
pub struct Badge {
    /// In place of the one for the proxy's own connections.
    pub tls: Option<Arc<ClientConfig>>,
    /// The subject of the certificate in `tls`.
    pub subject: Option<String>,
    pub login: Option<Arc<Login>>,
    pub principal: Option<String>,
}
