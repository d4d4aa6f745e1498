//! Applies the `tls` sections of a reloaded configuration to the running gateways and targets.

use kwitness_config::{ClientTls, Config, GatewayTls};

use super::VirtualClusters;

/// The names of the keys whose values differ between two sections.
macro_rules! keys_that_differ {
    ($old:ident, $new:ident: $($field:ident = $key:literal),+) => {
        [$(($key, $old.$field != $new.$field)),+]
            .into_iter()
            .filter_map(|(key, differs)| differs.then_some(key))
            .collect()
    };
}

impl VirtualClusters {
    /// Switches to the certificates of `loaded_clusters`, which was loaded from `new`, and updates
    /// `running` to match. Returns the paths, in the new file, of the keys that changed.
    ///
    /// Clusters are matched by name and gateways by address, since the file may list them in
    /// another order. Turning TLS on or off is left for a restart.
    pub fn reload_tls(
        &self,
        running: &mut Config,
        loaded_clusters: &Self,
        new: &Config,
    ) -> Vec<String> {
        let mut changed = Vec::new();
        for (cluster, config) in self.clusters.iter().zip(&mut running.virtual_clusters) {
            let Some(index) = new.virtual_clusters.iter().position(|new| new.name == config.name)
            else {
                continue;
            };
            let (path, wanted) = (format!("virtualClusters.{index}"), &new.virtual_clusters[index]);
            if let (Some(old), Some(new)) = (&mut config.target.tls, &wanted.target.tls)
                && let (Some(served), Some(loaded)) = (
                    &cluster.identities.target_tls,
                    &loaded_clusters.clusters[index].identities.target_tls,
                )
                && old != new
            {
                served.take_over(loaded);
                let keys = target_changes(old, new);
                changed.extend(keys.iter().map(|key| format!("{path}.target.tls.{key}")));
                *old = new.clone();
            }

            let gateways =
                self.gateways.iter().filter(|gateway| gateway.cluster.name == cluster.name);
            for (gateway, section) in gateways.zip(&mut config.gateways) {
                let successor = (loaded_clusters.gateways.iter())
                    .filter(|new| new.cluster.name == cluster.name)
                    .enumerate()
                    .find(|(_, new)| {
                        new.config.listen == section.listen && new.config.sni == section.sni
                    });
                if let Some((index, successor)) = successor
                    && let (Some(old), Some(new)) = (&mut section.tls, &successor.config.tls)
                    && let (Some(served), Some(loaded)) = (&gateway.tls, &successor.tls)
                    && old != new
                    && names_clients_alike(old, new)
                {
                    served.take_over(loaded);
                    let keys = gateway_changes(old, new);
                    changed.extend(
                        keys.iter().map(|key| format!("{path}.gateways.{index}.tls.{key}")),
                    );
                    *old = new.clone();
                }
            }
        }
        changed
    }
}

/// How a certificate becomes a principal is fixed at start-up. Trusting a new CA while the old
/// mapping stays could give its clients the wrong names, so such a section is not taken in part.
fn names_clients_alike(old: &GatewayTls, new: &GatewayTls) -> bool {
    old.principal_from == new.principal_from
        && old.principal_mapping_rules == new.principal_mapping_rules
}

fn target_changes(old: &ClientTls, new: &ClientTls) -> Vec<&'static str> {
    keys_that_differ!(old, new:
        ca = "ca", ca_password = "caPassword", cert = "cert", key = "key", keystore = "keystore",
        password = "password", min_version = "minVersion")
}

fn gateway_changes(old: &GatewayTls, new: &GatewayTls) -> Vec<&'static str> {
    keys_that_differ!(old, new:
        cert = "cert", key = "key", keystore = "keystore", password = "password",
        min_version = "minVersion", client_ca = "clientCa",
        client_ca_password = "clientCaPassword", client_auth = "clientAuth", crl = "crl")
}
