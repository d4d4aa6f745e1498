//! Keeps `kwitness_cluster_reachable` true.
//!
//! Anything that looks like an outage requests a check. The check probes the servers on the proxy's
//! own connections, and it alone moves the gauge, so no client can. While no server answers it is
//! repeated, so the gauge recovers even if no client comes back.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kwitness_emitters::telemetry;
use tokio::sync::Notify;

use super::dialer::{Dialer, Failure};
use super::probe::Answers;
use crate::diagnostics::warn_rarely;

/// The time between two checks, however many are requested.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Health {
    /// Wakes the task that checks, which the first request starts.
    requests: OnceLock<Arc<Notify>>,
    is_down: Arc<AtomicBool>,
}

impl Health {
    pub fn is_reachable(&self) -> bool {
        !self.is_down.load(Relaxed)
    }

    pub fn request_check(&self, dialer: &Arc<Dialer>) {
        let start = || {
            let requests = Arc::new(Notify::new());
            tokio::spawn(check_on_request(dialer.clone(), requests.clone(), self.is_down.clone()));
            requests
        };
        self.requests.get_or_init(start).notify_one();
    }
}

async fn check_on_request(dialer: Arc<Dialer>, requests: Arc<Notify>, is_down: Arc<AtomicBool>) {
    let cluster = &dialer.cluster;
    loop {
        let was_reachable = !is_down.load(Relaxed);
        if was_reachable {
            requests.notified().await;
        }
        let mut failures = Vec::new();
        let is_reachable = dialer.any_server(Answers, &mut failures).await.is_some();
        if !is_reachable {
            let causes = Failure::describe_all(&failures);
            warn_rarely(format!("{cluster}: no broker can be reached: {causes}"));
        } else if !was_reachable {
            tracing::info!("{cluster}: the brokers can be reached again");
        }
        is_down.store(!is_reachable, Relaxed);
        telemetry::cluster_reachable(cluster).set(u8::from(is_reachable));
        tokio::time::sleep(PAUSE).await;
    }
}
