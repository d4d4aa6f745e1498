//! The async runtime and the signal handling of the commands that run a proxy.

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Runs `task` on the runtime that accepts connections and serves the management port.
pub(super) fn block_on<T>(task: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(task);
    // A name lookup that hangs must not hold the exit.
    runtime.shutdown_background();
    outcome
}

/// SIGTERM and SIGINT. They are caught before the proxy starts, so an early one is not fatal.
pub(super) struct StopSignals(Signal, Signal);

impl StopSignals {
    pub fn listen() -> std::io::Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    pub async fn received(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}
