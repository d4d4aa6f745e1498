//! Reads who a relayed Kerberos ticket names.
//!
//! The proxy only decrypts the ticket, with the key that the broker uses too. The broker checks that
//! the client holds the ticket's session key, and the name counts once it has accepted the login.
//! Whatever cannot be read leaves the identity unknown.

mod cipher;
mod keytab;
mod ticket;

use std::sync::Arc;

use kwitness_config::Kerberos;
use kwitness_config::material::Fault;

pub use self::keytab::Keytab;
pub use self::ticket::client_of;
use crate::diagnostics::warn_rarely;
use crate::renewal::Renewable;

pub struct Tickets {
    pub keytab: Arc<Renewable<Keytab>>,
    config: Kerberos,
}

impl Tickets {
    pub fn new(config: &Kerberos, cluster: &str) -> Result<Self, Fault> {
        let keytab = Renewable::of_file(cluster, ("keytab", "keys"), &config.keytab.0, |path| {
            let bytes = std::fs::read(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            Keytab::parse(&bytes).map_err(|flaw| format!("{} {flaw}", path.display()))
        })?;
        Ok(Self { keytab, config: config.clone() })
    }

    /// The short name that a broker gives the client in the first token of a GSSAPI login.
    pub fn holder(&self, token: &[u8]) -> Option<String> {
        let read = self.keytab.current().read_ticket(token);
        let (client, service) = read
            .inspect_err(|cause| {
                warn_rarely(format!("a Kerberos client's name stays unknown: {cause}"))
            })
            .ok()?;
        let components: Vec<_> = client.components.iter().map(String::as_str).collect();
        let default_realm = self.config.default_realm.as_ref().unwrap_or(&service.realm);
        let name =
            self.config.principal_to_local_rules.apply(&components, &client.realm, default_realm);
        if name.is_none() {
            warn_rarely("a Kerberos client's name stays unknown: none of kerberos.principalToLocalRules gives it a short name".into());
        }
        name
    }
}
