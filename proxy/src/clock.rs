use std::time::Instant;

use kwitness_events::Timestamp;

/// A moment on both clocks. The session core is given the time and never asks for it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For deadlines.
    pub instant: Instant,
    /// For events only, since it can step backwards.
    pub wall: Timestamp,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall: Timestamp::now() }
    }
}
