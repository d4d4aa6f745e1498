//! Messages for the operator, on stderr. Audit events never go through here.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing_subscriber::EnvFilter;

/// `KWITNESS_LOG` or `RUST_LOG` sets the level. Libraries that use the `log` crate are not
/// connected, since at trace level some print the bytes they send.
pub fn install(default: &str) {
    let filter =
        EnvFilter::try_from_env("KWITNESS_LOG").or_else(|_| EnvFilter::try_from_default_env());
    let _ = tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|_| EnvFilter::new(default)))
        .with_target(false)
        .with_writer(std::io::stderr)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false)
        .try_init();
}

/// For a fault that every connection runs into: each message appears at most once a minute.
pub fn warn_rarely(message: String) {
    static RECENT: LazyLock<Mutex<HashMap<String, Instant>>> = LazyLock::new(Mutex::default);
    let mut recent = RECENT.lock();
    recent.retain(|_, printed| printed.elapsed() < Duration::from_secs(60));
    if recent.len() < 100 && !recent.contains_key(&message) {
        tracing::warn!("{}", kwitness_events::text::printable(&message));
        recent.insert(message, Instant::now());
    }
}
