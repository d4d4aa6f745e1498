use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::{Builder, Handle};

/// The threads that carry traffic. Each has a runtime of its own and a session stays on one, so a
/// frame wakes one thread and no other.
pub struct Workers {
    runtimes: Vec<Handle>,
    next: AtomicUsize,
}

impl Workers {
    pub fn start(threads: usize) -> std::io::Result<Self> {
        let start = |number| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let thread = std::thread::Builder::new().name(format!("relay-{number}"));
            thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(handle)
        };
        Ok(Self {
            runtimes: (0..threads).map(start).collect::<std::io::Result<_>>()?,
            next: AtomicUsize::new(0),
        })
    }

    /// Runs `session` on the thread that has the fewest. Ties go round.
    pub fn spawn(&self, session: impl Future<Output = ()> + Send + 'static) {
        let first = self.next.fetch_add(1, Ordering::Relaxed) % self.runtimes.len();
        let in_turn = self.runtimes[first..].iter().chain(&self.runtimes[..first]);
        if let Some(runtime) = in_turn.min_by_key(|runtime| runtime.metrics().num_alive_tasks()) {
            runtime.spawn(session);
        }
    }
}
