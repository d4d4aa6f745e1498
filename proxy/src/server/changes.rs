//! Which parts of the configuration a reload takes, and the names of those that differ.

use kwitness_config::{Config, VirtualCluster};

/// `running`, with all that a reload takes from `new`, except for TLS and the signing key.
pub(super) fn with_reloadable(mut running: Config, new: &Config) -> Config {
    running.drain_delay = new.drain_delay;
    running.management.ready_while_held = new.management.ready_while_held;
    let (audit, wanted) = (&mut running.audit, new.audit.clone());
    (audit.condition, audit.pseudonyms, audit.rules) =
        (wanted.condition, wanted.pseudonyms, wanted.rules);
    (audit.coalesce, audit.trail_topics, audit.emitters) =
        (wanted.coalesce, wanted.trail_topics, wanted.emitters);
    for cluster in &mut running.virtual_clusters {
        if let Some(wanted) = new.virtual_clusters.iter().find(|other| other.name == cluster.name) {
            cluster.authorization = wanted.authorization.clone();
        }
    }
    running
}

/// The names that `ConfigReload` gives. The signing key is left out: the caller compares the keys.
pub(super) fn sections_that_differ(a: &Config, b: &Config) -> Vec<String> {
    let without_policies = |config: &Config| {
        config
            .virtual_clusters
            .iter()
            .map(|cluster| VirtualCluster { authorization: None, ..cluster.clone() })
            .collect::<Vec<_>>()
    };
    let policy_differs = |one: &VirtualCluster| {
        b.virtual_clusters
            .iter()
            .any(|other| other.name == one.name && other.authorization != one.authorization)
    };
    let (x, y) = (&a.audit, &b.audit);
    let sections = [
        ("instanceName", a.instance_name != b.instance_name),
        ("management", a.management.listen != b.management.listen),
        ("management.tls", a.management.tls != b.management.tls),
        ("management.token", a.management.token != b.management.token),
        (
            "management.readyWhileHeld",
            a.management.ready_while_held != b.management.ready_while_held,
        ),
        ("virtualClusters", without_policies(a) != without_policies(b)),
        ("authorization", a.virtual_clusters.iter().any(policy_differs)),
        ("audit.enabled", x.enabled != y.enabled),
        ("audit.condition", x.condition != y.condition),
        ("audit.pseudonyms", x.pseudonyms != y.pseudonyms),
        ("audit.rules", x.rules != y.rules),
        ("audit.coalesce", x.coalesce != y.coalesce),
        ("audit.trailTopics", x.trail_topics != y.trail_topics),
        ("audit.journal", x.journal != y.journal),
        ("audit.delivery", x.delivery != y.delivery),
        ("audit.checkpointInterval", x.checkpoint_interval != y.checkpoint_interval),
        ("audit.queueSize", x.queue_size != y.queue_size),
        ("audit.whenFull", x.when_full != y.when_full),
        ("audit.emitters", x.emitters != y.emitters),
        ("limits", a.limits != b.limits),
        ("threads", a.threads != b.threads),
        ("drainDelay", a.drain_delay != b.drain_delay),
        ("shutdownTimeout", a.shutdown_timeout != b.shutdown_timeout),
    ];
    sections.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name.into()).collect()
}
