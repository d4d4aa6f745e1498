//! Remembers the API versions of each broker for a moment, so that a crowd of clients that have yet
//! to log in costs the brokers few connections.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kwitness_session::VersionRange;

/// Short, because a broker that restarts may offer other versions.
const KEPT_FOR: Duration = Duration::from_secs(2);
const FAILURE_KEPT_FOR: Duration = Duration::from_millis(200);

/// An error is why the broker could not be asked.
pub type Outcome = Result<Arc<[VersionRange]>, String>;

/// Locked while its broker is being asked.
type Slot = Arc<tokio::sync::Mutex<Option<(Outcome, Instant)>>>;

#[derive(Default)]
pub struct OfferedVersions(parking_lot::Mutex<HashMap<(Option<i32>, bool), Slot>>);

impl OfferedVersions {
    /// Addresses that no known broker belongs to share one entry, apart from the bootstrap address.
    pub async fn of(
        &self,
        node_id: Option<i32>,
        is_bootstrap: bool,
        ask: impl Future<Output = Outcome>,
    ) -> Outcome {
        let slot = self.0.lock().entry((node_id, is_bootstrap)).or_default().clone();
        let mut kept = slot.lock().await;
        if let Some((outcome, _)) = kept.as_ref().filter(|(_, stale_at)| Instant::now() < *stale_at)
        {
            return outcome.clone();
        }
        let outcome = ask.await;
        let kept_for = if outcome.is_ok() { KEPT_FOR } else { FAILURE_KEPT_FOR };
        kept.insert((outcome, Instant::now() + kept_for)).0.clone()
    }
}
