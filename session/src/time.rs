//! The time, as a session is given it.

use std::time::Instant;

use kwitness_events::Timestamp;

/// A moment on both clocks. A session is handed the time with every call, and never reads a clock.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For deadlines.
    pub instant: Instant,
    /// For events only, since it can step backwards.
    pub wall: Timestamp,
}
