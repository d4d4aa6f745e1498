//! The memory that frames in transit may take, across all sessions.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Frames beyond this size share half the budget, so that they cannot crowd out the others.
pub(super) const HUGE: usize = 4 << 20;
const UNIT: usize = 1 << 10;

pub struct Budget {
    all: Arc<Semaphore>,
    huge: Arc<Semaphore>,
    huge_units: usize,
}

/// Memory that is set aside until this is dropped.
pub(super) struct Lease {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Budget {
    pub fn new(bytes: usize) -> Arc<Self> {
        let units = (bytes / UNIT).clamp(2, u32::MAX as usize);
        Arc::new(Self {
            all: Arc::new(Semaphore::new(units)),
            huge: Arc::new(Semaphore::new(units / 2)),
            huge_units: units / 2,
        })
    }

    /// Whether huge frames are waiting, or soon will be.
    pub fn is_tight(&self) -> bool {
        self.huge.available_permits() < self.huge_units / 4
    }

    /// Waiters are served in turn. A frame larger than half the budget passes alone.
    pub(super) async fn lease(self: Arc<Self>, bytes: usize) -> Lease {
        let units = bytes.div_ceil(UNIT).min(self.huge_units) as u32;
        let huge = if bytes > HUGE {
            self.huge.clone().acquire_many_owned(units).await.ok()
        } else {
            None
        };
        Lease { _permits: [huge, self.all.clone().acquire_many_owned(units).await.ok()] }
    }
}
