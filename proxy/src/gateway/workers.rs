//! The threads that carry traffic, and how many sessions the limit on open files allows.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, getrlimit};
use tokio::runtime::{Builder, Handle};

/// The proxy reserves this many file descriptors for the journal, the emitters and the management
/// port. When only those remain, it stops accepting connections.
const RESERVED_DESCRIPTORS: u64 = 128;

/// The threads that carry traffic. Each has a runtime of its own and a session stays on one, so a
/// frame wakes one thread and no other.
pub struct Workers {
    runtimes: Vec<Handle>,
    next: AtomicUsize,
    max_sessions: u64,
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
        let runtimes = (0..threads).map(start).collect::<std::io::Result<_>>()?;
        let free = free_descriptors()?;
        let max_sessions = (free - RESERVED_DESCRIPTORS.min(free / 2)) / 2;
        Ok(Self { runtimes, next: AtomicUsize::new(0), max_sessions })
    }

    /// Fails while one more session would take descriptors that the trail may need.
    pub fn check_room(&self) -> std::io::Result<()> {
        let tasks = self.runtimes.iter().map(|runtime| runtime.metrics().num_alive_tasks());
        match tasks.sum::<usize>() as u64 {
            open if open < self.max_sessions => Ok(()),
            _ => Err(std::io::Error::other(format!(
                "the limit on open files allows {} sessions; raise it with ulimit -n",
                self.max_sessions
            ))),
        }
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

/// A new descriptor gets the lowest free number, which so counts those in use.
fn free_descriptors() -> std::io::Result<u64> {
    let in_use = std::io::stderr().as_fd().try_clone_to_owned()?.as_raw_fd().unsigned_abs();
    Ok(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).saturating_sub(in_use.into()))
}
